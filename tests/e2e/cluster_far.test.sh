#!/bin/bash
# With the default timeouts, a mount whose one link has 20 Mbit/s and a round trip of 50 ms takes no server for failed.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "$0")/cluster.sh"

python3 "$TESTS/delay.py" 25 &
servers[20]=$!
new_network 21
eventually ip link set far netns "${servers[21]}" 2>/dev/null
far() { nsenter --target "${servers[21]}" --net "$@"; }
ADDRESS=10.0.0.1
# connect DEVICE ADDRESS [COMMAND]
connect() {
    "${@:3}" ip address add "$2/24" dev "$1"
    "${@:3}" ip link set "$1" up
    "${@:3}" tc qdisc add dev "$1" root tbf rate 20mbit burst 32kb latency 100ms
}
connect near "$ADDRESS"
connect far 10.0.0.2 far
make_cluster

# timed WHAT COMMAND...
timed() {
    local started=${EPOCHREALTIME/./}
    "${@:2}"
    echo "over 20 Mbit/s and 50 ms, $1 took $(((${EPOCHREALTIME/./} - started) / 1000)) ms"
}
random_file large $((${MIB:-50} << 20))
timed 'a mount' far "$COOPFS" mount pool mnt 2>/dev/null
timed 'a small fsync' dd if=large of=mnt/small bs=4K count=1 conv=fsync status=none
timed "writing ${MIB:-50} MiB" dd if=large of=mnt/large bs=1M conv=fsync status=none
dd if=mnt/large iflag=nocache count=0 status=none
timed 'reading them' cmp large mnt/large
holds '.state == "healthy"'
if grep 'WARN\|ERROR' pool/coopfs.log; then fail 'a server was taken for failed'; fi
