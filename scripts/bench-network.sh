#!/bin/bash
# bench-network.sh [CHART.svg]: times rebuilds, writes and reads with eight servers behind links of
# MBIT megabits a second each way. MIB is the size of the pool's one file, and ROUNDS the repeats.
chart=$(realpath "${1:-/dev/null}")
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
if [[ ! -v IN_NETWORK ]]; then
    install_packages fio fuse3 iproute2 jq
    [[ -v COOPFS ]] || build
    IN_NETWORK=1 exec unshare --net scripts/bench-network.sh "$chart"
fi
# shellcheck source=scripts/bench/lib.sh
source scripts/bench/lib.sh
# shellcheck source=scripts/bench/links.sh
source "$BENCH/links.sh"

# 64 full stripes, so that each disk has each node equally often.
readonly MIB=${MIB:-960} ROUNDS=${ROUNDS:-3}

# note KEY=JSON...
note() { jq --null-input --compact-output "{$(IFS=,; echo "${*/=/:}")}" >>figures; }

total() { field "[.repair[].$1] | add"; }

# rebuild SCHEME SLOT...
rebuild() {
    local rebuilt reads before took
    rebuilt=$(total rebuilt_bytes) reads=$(total disk_read_bytes)
    lose "${@:2}"
    chill
    before=$(link_counts)
    took=$(seconds coopfs repair pool --scheme "$1" 2>/dev/null)
    note "lost=$(($# - 1))" "scheme=\"$1\"" "seconds=$took" "before=$before" "after=$(link_counts)" \
        "rebuilt=($(total rebuilt_bytes) - $rebuilt)" "reads=($(total disk_read_bytes) - $reads)"
    holds '.state == "healthy" and .relays == [] and .abandoned_repair_bytes == 0'
}

# transfer NAME COMMAND...: the command prints MiB/s.
transfer() {
    local before speed
    remount --no-repair
    chill
    before=$(link_counts)
    speed=$("${@:2}")
    note "work=\"$1\"" "speed=$speed" "seconds=($MIB / $speed)" "before=$before" "after=$(link_counts)"
}

make_network
coopfs format pool coopfs://10.0.0.{10..17}:7400 --key-file key >/dev/null 2>&1
coopfs mount pool mnt --no-repair
for ((round = 0; round < ROUNDS; round++)); do
    rm -f mnt/big
    transfer write write_big "${MIB}M"
    transfer read read_big
    shape 3 $((MBIT * 10))kbit
    transfer 'read, one server at a 100th of its rate' read_big
    shape 3 "${MBIT}mbit"
    remount --no-repair
    sum=$(shards)
    for scheme in cooperative decode decode-each; do rebuild "$scheme" 1 6; done
    for scheme in cooperative decode; do rebuild "$scheme" 4; done
    same "$(shards)" "$sum"
done

summarise() {
    jq --slurp --raw-output -L "$BENCH" --argjson mbit "$MBIT" --argjson mib "$MIB" \
        "include \"network\"; $1(\$mbit; \$mib)" figures
}
machine
summarise tables
summarise chart >"$chart"
