#!/usr/bin/env bash
# Run the arguments as the user spark, with no privileges. A container that starts as root first sets up its network.
set -euo pipefail

((EUID == 0)) || exec tini -- "$@"

address=$("$(dirname "$0")/network.sh")
export HOME=/home/spark SPARK_LOCAL_IP=$address SPARK_LOCAL_HOSTNAME=$address
exec setpriv --reuid spark --regid spark --clear-groups --inh-caps -all --bounding-set -all tini -- "$@"
