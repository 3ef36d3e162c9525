#!/usr/bin/env bash
# Give this container the multicast interface lan0, shape its link, and print its address on Docker's network.
#
#   LINK_RATE   cap on what the container sends, such as 100mbit; empty for none
#   LINK_LOSS   percentage of arriving packets to drop at random, such as 0.5; empty for none
#
# Where bridges pass through iptables, an internal Docker network carries only packets addressed to its own subnet, so
# no multicast. lan0 is a VXLAN over that subnet: a multicast leaves as one packet, to the subnet's broadcast address.
set -euo pipefail

rate=${LINK_RATE:-} loss=${LINK_LOSS:-0}
rate=${rate,,} loss=${loss%\%}

die() { echo "codedmr: $*" >&2; exit 2; }

[[ -z $rate || $rate =~ ^([1-9][0-9]{0,5})\ ?([kmg])(bit|bit/s|bps)$ ]] ||
    die "LINK_RATE='$LINK_RATE' is not a rate. Write a whole number of kbit, mbit or gbit, such as 100mbit."
[[ -z $rate ]] || bits=$(numfmt --from=si "${BASH_REMATCH[1]}${BASH_REMATCH[2]^}")
[[ $loss =~ ^([0-9]{1,2})(\.([0-9]{1,4}))?$ ]] ||
    die "LINK_LOSS='$LINK_LOSS' is not a percentage below 100. Write one such as 1 or 0.5."
decimals=${BASH_REMATCH[3]}0000
per_million=$((10#${BASH_REMATCH[1]}${decimals:0:4}))

read -r _ _ _ subnet _ broadcast _ < <(ip -4 -oneline address show eth0)
address=${subnet%/*}
ip link add lan0 type vxlan id 1 remote "$broadcast" dev eth0 dstport 4789 ||
    die "cannot create a VXLAN interface. The container needs NET_ADMIN, and the host's kernel the vxlan module."
# 198.18.0.0/15 is reserved for test networks.
ip address add "198.18.${address#*.*.}/16" dev lan0
ip link set lan0 up

if [[ -n $rate ]] || ((per_million)); then
    # Otherwise 64 kB super-packets cross whole, and are dropped whole.
    ip link set eth0 gso_max_segs 1
    ip link set lan0 gso_max_segs 1
fi
if [[ -n $rate ]]; then
    tc qdisc add dev eth0 root tbf rate "${bits}bit" burst $((bits / 4000 + 3000)) latency 50ms
fi
if ((per_million)); then
    nft -f - <<RULES
table ip codedmr {
    chain loss {
        type filter hook input priority 0
        iifname "eth0" numgen random mod 1000000 < $per_million counter drop
    }
}
RULES
fi
echo "$address"
