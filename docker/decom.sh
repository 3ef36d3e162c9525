#!/usr/bin/env bash
# Spark runs this before a pod is stopped, if decommissioning is on. It returns when the executor has left.
set -euo pipefail

executor=$(pgrep --oldest --exact java)
kill -PWR "$executor"
exec tail --pid "$executor" --follow /dev/null
