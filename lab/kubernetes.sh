#!/usr/bin/env bash
# Run one command beside a real Kubernetes cluster on this machine, then remove the cluster. Needs root and cgroups v1.
#
#   kubernetes.sh COMMAND...          e.g. LAB_IMAGES=spark.tar kubernetes.sh kubectl get nodes --show-labels
#
# Nodes node1, node2, ... each have their own namespaces, containerd and kubelet, and lie in zone-a, zone-b and zone-c
# in turn. Node N is 10.78.0.N, and its pods are 10.78.N.0/24. The control plane and the command run on 10.78.0.254,
# which pods can reach. Nothing is linked to the outside. Every node sees this machine's files, so a hostPath volume is
# a shared disk. The command gets kubectl, $KUBECONFIG, the API's URL in $LAB_API, and the daemons' logs in $LAB_LOGS.
# /proc/net/dev counts what each node sends and receives, on the links to-node1, to-node2, ...
#
# LAB_IMAGES="a.tar b.tar"   archives, as from `docker save`, whose images every node has. None can be pulled
# LAB_NODES=3                how many nodes
# LAB_NETWORK=routed         `routed` passes no multicast between nodes; `flat` puts all pods on one segment, which does
# LAB_KUBERNETES=1.34        the release
# LAB_FEATURES=A=true,B=true the API server's feature gates. PodTopologyLabelsAdmission gives pods their zone's label
# LAB_CACHE                  where the programs and the unpacked images are kept
#
# There is no kube-proxy, so the only services that work are headless ones and the API's own. Nothing enforces a
# network policy.
set -euo pipefail

die() { echo "labk8s: $*" >&2; exit 1; }
(($#)) || { sed -n 2,19p "$0" >&2; exit 2; }

self=$(readlink -f "$0")
nodes=${LAB_NODES:-3} network=${LAB_NETWORK:-routed} release=${LAB_KUBERNETES:-1.34}
cache=$(readlink -m "${LAB_CACHE:-${TMPDIR:-/tmp}/labk8s}")
kubernetes=$cache/kubernetes-$release debian=$cache/debian scratch=${LAB_SCRATCH:-}
net=10.78 control=10.78.0.254 api_service=10.79.0.1 zones=(zone-a zone-b zone-c)

# await WHAT COMMAND...: repeat the command until it succeeds.
await() {
    local what=$1 deadline=$((SECONDS + 180))
    shift
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || { tail -n 8 "$scratch"/logs/* >&2; die "gave up waiting for $what"; }
        sleep 1
    done
}

# daemon LOG COMMAND...
daemon() { "${@:2}" >"$scratch/logs/$1.log" 2>&1 </dev/null & }

# cover PATH TEXT: make a file read so in this mount namespace only.
cover() {
    local file
    file=$(mktemp -p /run)
    chmod 644 "$file"
    echo "$2" >"$file"
    mount --bind -o ro "$file" "$1"
}

# ---- On this machine: programs, cgroups and cleaning up

install_programs() {
    local missing=() pair deb
    for pair in containerd:containerd runc:runc ip:iproute2 iptables:iptables openssl:openssl; do
        command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    ((${#missing[@]} == 0)) || { apt-get update -qq && apt-get install -qqy --no-install-recommends "${missing[@]}"; }
    if [[ ! -x $debian/usr/sbin/dnsmasq ]]; then
        mkdir -p "$cache/debs"
        local wanted=(catatonit containernetworking-plugins dnsmasq-base)
        (cd "$cache/debs" && { apt-get download -qq "${wanted[@]}" || { apt-get update -qq && apt-get download -qq "${wanted[@]}"; }; })
        for deb in "$cache"/debs/*.deb; do dpkg-deb --extract "$deb" "$debian"; done
    fi
    # Installing it brings any library that it lacks.
    "$debian/usr/sbin/dnsmasq" --version >/dev/null 2>&1 || apt-get install -qqy --no-install-recommends dnsmasq-base
    [[ -x $kubernetes/bin/kubelet ]] || micromamba create -qy -r "$cache/mamba" -p "$kubernetes" -c conda-forge \
        etcd kubernetes-{server,node,client}="$release"
}

# The lab's cgroup in each hierarchy. It lies beneath the caller's, whose limits therefore hold for the pods too.
lab_cgroups() {
    local controllers path
    while IFS=: read -r _ controllers path; do
        [[ -z $controllers ]] || echo "/sys/fs/cgroup/${controllers#name=}${path%/}/${scratch##*/}"
    done </proc/self/cgroup
}

make_cgroup() {
    mkdir "$1"
    if [[ -e $1/cpuset.cpus ]]; then
        cat "$1/../cpuset.cpus" >"$1/cpuset.cpus"
        cat "$1/../cpuset.mems" >"$1/cpuset.mems"
    fi
    # By default all the nodes together would weigh no more than one busy thread beside them.
    [[ ! -e $1/cpu.shares ]] || echo $((2048 * nodes)) >"$1/cpu.shares"
}

# The lab is one PID namespace, so all its processes, mounts and links end with its first process.
clean_up() {
    local cgroup
    trap '' TERM INT
    [[ -z ${lab:-} ]] || { kill -KILL "$lab" && wait "$lab"; } 2>/dev/null || true
    for cgroup in $(lab_cgroups); do
        for _ in $(seq 100); do
            [[ -d $cgroup ]] || break
            find "$cgroup" -depth -type d -exec rmdir {} + 2>/dev/null || sleep 0.3
        done
        [[ ! -d $cgroup ]] || echo "labk8s: could not remove $cgroup" >&2
    done
    rm -rf --one-file-system "$scratch"
}

run_lab() {
    local cgroup
    ((EUID == 0)) || die "needs root"
    [[ -d /sys/fs/cgroup/memory ]] || die "needs cgroups v1"
    [[ $network == routed || $network == flat ]] || die "LAB_NETWORK must be routed or flat"
    [[ $nodes =~ ^[1-9]$ ]] || die "LAB_NODES must be from 1 to 9"
    mkdir -p "$cache"
    (flock 8 && install_programs >&2) 8>"$cache/lock"
    scratch=$(mktemp -d "$cache/labk8s-XXXXXX")
    trap clean_up EXIT
    trap 'exit 143' TERM INT
    for cgroup in $(lab_cgroups); do make_cgroup "$cgroup"; done
    LAB_SCRATCH=$scratch setpriv --pdeathsig KILL \
        unshare --net --mount --uts --ipc --pid --fork --kill-child --mount-proc "$self" --control "$@" <&0 &
    lab=$!
    local status=0
    wait "$lab" || status=$?
    lab=
    return "$status"
}

# ---- On the control host: images, the network, the control plane and the command

# The image whose one process holds a pod's namespaces.
pause_image() {
    local folder=$scratch/pause
    mkdir "$folder"
    tar -C "$debian/usr/bin" -cf "$folder/layer.tar" catatonit
    cat >"$folder/config.json" <<JSON
{"architecture": "$(dpkg --print-architecture)", "os": "linux", "config": {"Entrypoint": ["/catatonit", "-P"]},
 "rootfs": {"type": "layers", "diff_ids": ["sha256:$(sha256sum <"$folder/layer.tar" | cut -c1-64)"]}}
JSON
    echo '[{"Config": "config.json", "RepoTags": ["localhost/pause:1"], "Layers": ["layer.tar"]}]' >"$folder/manifest.json"
    tar -C "$folder" -cf "$folder.tar" manifest.json config.json layer.tar
    echo "$folder.tar"
}

# Unpack the images once, into $store. Each node starts from hard links to it.
unpack_images() {
    local archives archive ctr=(ctr --address /run/unpack/socket --namespace k8s.io)
    read -ra archives <<<"${LAB_IMAGES:-}"
    store=$cache/images-$(stat -Lc '%i %s %Y' "$debian/usr/bin/catatonit" "${archives[@]}" | sha256sum | cut -c1-12)
    [[ ! -d $store ]] || return 0
    printf '%s\n' 'version = 2' 'disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]' >/run/unpack.toml
    daemon unpack containerd --config /run/unpack.toml --root "$scratch/images" --state /run/unpack --address /run/unpack/socket
    local unpacker=$!
    await containerd "${ctr[@]}" version
    for archive in "$(pause_image)" "${archives[@]}"; do "${ctr[@]}" images import "$archive" >/dev/null; done
    kill "$unpacker"
    wait "$unpacker" || true
    mv -T "$scratch/images" "$store"
}

make_network() {
    local n other bits=24
    [[ $network == routed ]] || bits=16
    ip link set lo up
    ip link add br0 type bridge mcast_snooping 0
    ip address add "$control/$bits" dev br0
    ip address add "$api_service/32" dev lo
    ip link set br0 up
    for n in $(seq "$nodes"); do
        local link=eth0 node=(ip -n "node$n")
        ip netns add "node$n"
        ip link add "to-node$n" type veth peer name eth0 netns "node$n"
        ip link set "to-node$n" master br0 up
        "${node[@]}" link set lo up
        "${node[@]}" link set eth0 up
        "${node[@]}" link add cni0 up type bridge mcast_snooping 0
        [[ $network == routed ]] || { link=cni0 && "${node[@]}" link set eth0 master cni0; }
        "${node[@]}" address add "$net.0.$n/$bits" dev "$link"
        "${node[@]}" route add default via "$control"
        [[ $network == routed ]] || continue
        ip route add "$net.$n.0/24" via "$net.0.$n"
        for other in $(seq "$nodes"); do
            ((other == n)) || "${node[@]}" route add "$net.$other.0/24" via "$net.0.$other"
        done
    done
}

start_control_plane() {
    local key=$scratch/key.pem certificate=$scratch/certificate.pem token
    token=$(openssl rand -hex 16)
    echo "$token,admin,admin,system:masters" >"$scratch/tokens.csv"
    openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=labk8s -keyout "$key" -out "$certificate" 2>/dev/null \
        -addext "subjectAltName=IP:$control,IP:$api_service,DNS:kubernetes.default.svc,DNS:kubernetes.default.svc.cluster.local"
    cat >"$KUBECONFIG" <<YAML
apiVersion: v1
kind: Config
current-context: lab
clusters: [{name: lab, cluster: {server: "$LAB_API", certificate-authority: "$certificate"}}]
users: [{name: admin, user: {token: "$token"}}]
contexts: [{name: lab, context: {cluster: lab, user: admin, namespace: default}}]
YAML
    daemon etcd etcd --data-dir /run/etcd --unsafe-no-fsync
    # With WatchList on, this old etcd would fail the watches of Java clients.
    daemon apiserver kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address "$control" --secure-port 443 \
        --tls-cert-file "$certificate" --tls-private-key-file "$key" --token-auth-file "$scratch/tokens.csv" \
        --authorization-mode RBAC --service-cluster-ip-range "${api_service%.*}.0/24" \
        --service-account-issuer https://kubernetes.default.svc --service-account-key-file "$key" \
        --service-account-signing-key-file "$key" --kubelet-preferred-address-types InternalIP \
        --feature-gates "WatchList=false,${LAB_FEATURES:-}"
    await "the API server" kubectl get --raw /readyz
    local common=(--kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0)
    daemon scheduler kube-scheduler "${common[@]}"
    daemon controllers kube-controller-manager "${common[@]}" --service-account-private-key-file "$key" \
        --root-ca-file "$certificate" --flex-volume-plugin-dir /run/flex --node-monitor-grace-period 5m
}

# Give each service's name the addresses behind it, as a cluster's DNS does for a headless one.
list_services() {
    local name namespace addresses address
    kubectl get endpointslices --all-namespaces --watch -o jsonpath='{.metadata.labels.kubernetes\.io/service-name} {.metadata.namespace} {.endpoints[*].addresses[0]}{"\n"}' |
        while read -r name namespace addresses; do
            for address in $addresses; do echo "$address $name.$namespace.svc.cluster.local"; done >"/run/names/$name.$namespace"
        done
}

start_dns() {
    mkdir /run/names
    echo "$control control" >/run/names/control
    daemon dns "$debian/usr/sbin/dnsmasq" --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --hostsdir=/run/names \
        --local=/#/ --listen-address="$control" --bind-interfaces
    daemon services list_services
}

start_node() {
    local cgroup
    for cgroup in $(lab_cgroups); do
        make_cgroup "$cgroup/node$1"
        echo 0 >"$cgroup/node$1/cgroup.procs"
    done
    exec nsenter --net="/run/netns/node$1" \
        unshare --mount --uts --ipc --cgroup --pid --fork --mount-proc "$self" --node "$1" "$store"
}

nodes_are_ready() {
    local taints
    taints=$(kubectl get nodes -o jsonpath='{.items[*].spec.taints}')
    [[ -z $taints && $(kubectl get nodes --no-headers | grep -cw Ready) == "$nodes" ]]
}

run_control() {
    local n
    export PATH=$kubernetes/bin:$PATH KUBECONFIG=$scratch/kubeconfig KUBECACHEDIR=$scratch/kubectl
    export LAB_API=https://$control:443 LAB_LOGS=$scratch/logs
    unset {http,https,all}_proxy {HTTP,HTTPS,ALL}_PROXY
    mkdir "$LAB_LOGS"
    mount -n -t tmpfs -o mode=755 tmpfs /run
    hostname control
    cover /etc/hosts "127.0.0.1 localhost"$'\n'"$control control"
    cover /etc/resolv.conf "nameserver $control"
    make_network
    unpack_images
    start_control_plane
    start_dns
    for n in $(seq "$nodes"); do daemon "node$n" start_node "$n"; done
    await "the nodes" nodes_are_ready
    await "the default service account" kubectl get serviceaccount/default configmap/kube-root-ca.crt
    "$@"
}

# ---- On a node

# Show the node only its own cgroups, sockets and state.
isolate_node() {
    local folder=$1 controllers path setting
    umount --lazy /sys
    mount -t sysfs -o ro sysfs /sys
    mount -t tmpfs -o mode=755 tmpfs /sys/fs/cgroup
    for controllers in $(cut -d: -f2 /proc/self/cgroup); do
        path=/sys/fs/cgroup/${controllers#name=}
        mkdir "$path"
        mount -t cgroup -o "${controllers/#name=/none,name=}" cgroup "$path"
    done
    mount -t tmpfs -o mode=755 tmpfs /run
    mount --bind "$folder/lib" /var/lib
    mount --bind "$folder/log" /var/log
    # A kubelet would set these for the whole machine. It is shown the values that it wants, and can write none.
    for path in /proc/sys/{fs,kernel,vm}; do mount --bind -o ro "$path" "$path"; done
    for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
        kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
        cover "/proc/sys/${setting%=*}" "${setting#*=}"
    done
    mount --make-rshared /
}

run_node() {
    local n=$1 store=$2 folder=$scratch/node$1 database gateway=true
    local range="\"subnet\": \"$net.$n.0/24\""
    [[ $network == routed ]] || gateway=false \
        range="\"subnet\": \"$net.0.0/16\", \"rangeStart\": \"$net.$n.2\", \"rangeEnd\": \"$net.$n.254\", \"gateway\": \"$control\""
    hostname "node$n"
    mkdir -p "$folder"/{lib,log,cni}
    cp -al "$store" "$folder/lib/containerd"
    for database in $(cd "$store" && find . -maxdepth 2 -name '*.db'); do
        cp --remove-destination "$store/$database" "$folder/lib/containerd/$database"
    done
    isolate_node "$folder"

    cat >"$folder/cni/lab.conflist" <<JSON
{"cniVersion": "1.0.0", "name": "lab", "plugins": [{"type": "bridge", "bridge": "cni0", "isGateway": $gateway,
 "ipam": {"type": "host-local", "ranges": [[{$range}]], "routes": [{"dst": "0.0.0.0/0"}]}}]}
JSON
    # Neither daemon asks for a lower OOM score or a higher limit than its caller has, so neither needs CAP_SYS_RESOURCE.
    cat >"$folder/containerd.toml" <<TOML
version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:1"
restrict_oom_score_adj = true
disable_apparmor = true
cni = {bin_dir = "$debian/usr/lib/cni", conf_dir = "$folder/cni"}
TOML
    cat >"$folder/kubelet.yaml" <<YAML
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
clusterDNS: [$control]
clusterDomain: cluster.local
cgroupDriver: cgroupfs
failCgroupV1: false
failSwapOn: false
protectKernelDefaults: true
makeIPTablesUtilChains: false
oomScoreAdj: $(cat /proc/self/oom_score_adj)
maxOpenFiles: $(ulimit -Hn)
volumePluginDir: /run/flex
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 100Mi, nodefs.available: 1Gi}
YAML
    daemon "node$n-containerd" containerd --config "$folder/containerd.toml"
    await containerd ctr version
    kubelet --config "$folder/kubelet.yaml" --kubeconfig "$KUBECONFIG" --node-ip "$net.0.$n" \
        --node-labels "topology.kubernetes.io/zone=${zones[(n - 1) % ${#zones[@]}]}"
}

# The script runs itself again inside each new set of namespaces, always as their first process.
case $$:$1 in
    1:--control) run_control "${@:2}" ;;
    1:--node) run_node "${@:2}" ;;
    *) run_lab "$@" ;;
esac
