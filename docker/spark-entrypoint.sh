#!/usr/bin/env bash
# Start what Spark asks of a pod: `driver ARGUMENTS...` or `executor`. Any other command is run as it is.
set -euo pipefail

# Hadoop needs a name for the user, and a cluster may have chosen any number.
if ! getent passwd "$EUID" >/dev/null; then
    NSS_WRAPPER_PASSWD=$(mktemp)
    echo "spark:x:$EUID:$(id -g)::$PWD:/bin/false" >"$NSS_WRAPPER_PASSWD"
    export NSS_WRAPPER_PASSWD NSS_WRAPPER_GROUP=/etc/group LD_PRELOAD=libnss_wrapper.so
fi

# Spark puts a job's jars and files in the working folder.
if [[ ! -w . && -n ${SPARK_LOCAL_DIRS:-} ]]; then cd "$(mktemp -d -p "${SPARK_LOCAL_DIRS%%,*}")"; fi

case ${1:-} in
    driver)
        exec tini -s -- "$SPARK_HOME/bin/spark-submit" --deploy-mode client \
            --conf "spark.driver.bindAddress=$SPARK_DRIVER_BIND_ADDRESS" \
            --conf "spark.executorEnv.SPARK_DRIVER_POD_IP=$SPARK_DRIVER_BIND_ADDRESS" "${@:2}"
        ;;
    executor)
        options=()
        for name in $(compgen -v SPARK_JAVA_OPT_ | sort -V); do options+=("${!name}"); done
        classes=$SPARK_HOME/jars/*:$PWD
        for more in SPARK_EXTRA_CLASSPATH SPARK_CLASSPATH HADOOP_CONF_DIR SPARK_CONF_DIR; do
            classes=${!more:+${!more}:}$classes
        done
        exec tini -s -- java "${options[@]}" "-Xms$SPARK_EXECUTOR_MEMORY" "-Xmx$SPARK_EXECUTOR_MEMORY" -cp "$classes" \
            org.apache.spark.scheduler.cluster.k8s.KubernetesExecutorBackend \
            --driver-url "$SPARK_DRIVER_URL" --app-id "$SPARK_APPLICATION_ID" --executor-id "$SPARK_EXECUTOR_ID" \
            --cores "$SPARK_EXECUTOR_CORES" --resourceProfileId "$SPARK_RESOURCE_PROFILE_ID" \
            --hostname "$SPARK_EXECUTOR_POD_IP" --podName "$SPARK_EXECUTOR_POD_NAME"
        ;;
    *) exec tini -s -- "$@" ;;
esac
