#!/usr/bin/env bash
# Run one command beside a standalone Spark cluster in the shaped network of netlab.sh, then remove both. Needs root.
#
#   cluster.sh K SHAPE RATE LOSS% COMMAND...    e.g. cluster.sh 4 shared 25mbit 0 spark-submit jobs/terasort.py
#
# One single-core executor runs on each of the K hosts; the master and the command run on the unshaped one.
# The master is $LAB_MASTER, which is always spark://10.77.0.254:7077, and is spark-submit's default.
# Uses the PySpark of $PYSPARK_PYTHON (default: python3). The command can run `$NETLAB bytes` to meter the wire.
#
# LAB_HDFS=1             each host also runs a DataNode, and the command finds the file system's URL in $LAB_HDFS
# LAB_EXECUTORS="2 1 0"  how many executors each host runs
# Under the shape `zoned`, each executor has its zone in $CODEDMR_ZONE.
set -euo pipefail

(($# > 4)) || { sed -n 2,12p "$0" >&2; exit 2; }
k=$1 shape=$2 rate=$3 loss=$4
shift 4

export LAB_PREFIX=${LAB_PREFIX:-sp$$}
NETLAB=$(dirname "$(readlink -f "$0")")/netlab.sh
PYSPARK_PYTHON=$(command -v "${PYSPARK_PYTHON:-python3}")
SPARK_HOME=$("$PYSPARK_PYTHON" -c 'import importlib.util as u; print(u.find_spec("pyspark").submodule_search_locations[0])')
read -ra executors <<<"${LAB_EXECUTORS:-}"
export LAB_SHAPE=$shape LAB_RATE=$rate NETLAB PYSPARK_PYTHON SPARK_HOME SPARK_DAEMON_MEMORY=512m
scratch=$(mktemp -d)
export LAB_MASTER=spark://10.77.0.254:7077

cleanup() {
    local ns
    for ns in $(ip netns list | cut -d' ' -f1 | grep "^$LAB_PREFIX-"); do
        ip netns pids "$ns" | xargs -r kill -KILL 2>/dev/null || true
    done
    "$NETLAB" down
    rm -rf "$scratch"
}

"$NETLAB" up "$k" "$shape" "$rate" "$loss"
trap cleanup EXIT
trap 'exit 143' TERM INT

# daemon HOST N CLASS ARGUMENTS...
daemon() {
    local host=$1 address=10.77.0.$2
    shift 2
    mkdir "$scratch/$host"
    SPARK_LOCAL_IP=$address SPARK_LOCAL_DIRS=$scratch/$host ip netns exec "$LAB_PREFIX-$host" \
        "$SPARK_HOME/bin/spark-class" "$@" --host "$address" >"$scratch/$host.log" 2>&1 &
    disown
}

daemon driver 254 org.apache.spark.deploy.master.Master
for _ in $(seq 120); do grep -qs 'elected leader' "$scratch/driver.log" && break || sleep 0.5; done
if [[ -n ${LAB_HDFS:-} ]]; then
    LAB_HDFS=$("$(dirname "$NETLAB")/hdfs.sh" "$k" "$scratch/hdfs")
fi
total=0
for i in $(seq "$k"); do
    count=${executors[i - 1]:-1}
    ((count > 0)) || continue
    total=$((total + count))
    if [[ $shape == zoned ]]; then export CODEDMR_ZONE=zone$(((i - 1) % ${LAB_ZONES:-3})); fi
    daemon "h$i" "$i" org.apache.spark.deploy.worker.Worker "$LAB_MASTER" \
        --cores "$count" --memory "${count}g" --work-dir "$scratch/h$i"
done
unset CODEDMR_ZONE

mkdir "$scratch/conf"
cat >"$scratch/conf/spark-defaults.conf" <<SETTINGS
spark.master $LAB_MASTER
spark.driver.host 10.77.0.254
spark.cores.max $total
spark.executor.cores 1
spark.executor.memory 1g
spark.scheduler.minRegisteredResourcesRatio 1
spark.scheduler.maxRegisteredResourcesWaitingTime 300s
SETTINGS

SPARK_CONF_DIR=$scratch/conf SPARK_LOCAL_IP=10.77.0.254 PATH=$PATH:$SPARK_HOME/bin \
    ip netns exec "$LAB_PREFIX-driver" "$@" &
wait $!
