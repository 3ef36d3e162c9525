#!/usr/bin/env bash
# healthy.sh PORT TEXT: succeed if the status that this container's Spark daemon serves on PORT contains TEXT.
set -euo pipefail

exec 3<>"/dev/tcp/$HOSTNAME/$1"
printf 'GET /json/ HTTP/1.0\r\n\r\n' >&3
grep -qF -- "$2" <&3
