# The account that Spark's driver runs as, in the namespace `default`. Change that name throughout for another.
apiVersion: v1
kind: ServiceAccount
metadata: {name: spark, namespace: default}
---
# What any Spark driver needs.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: spark, namespace: default}
rules:
  - apiGroups: [""]
    resources: [configmaps, persistentvolumeclaims, pods, services]
    verbs: [create, delete, deletecollection, get, list, patch, update, watch]
  - apiGroups: [apps]  # Only the allocators of these names need this.
    resources: [deployments, deployments/scale, statefulsets, statefulsets/scale]
    verbs: [create, delete, get, patch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: spark, namespace: default}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: spark}
subjects: [{kind: ServiceAccount, name: spark, namespace: default}]
---
# What coding needs beside that: to read the zone in a node's labels.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: codedmr-zones}
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: codedmr-zones-default}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: codedmr-zones}
subjects: [{kind: ServiceAccount, name: spark, namespace: default}]
