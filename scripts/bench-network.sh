#!/bin/bash
# bench-network.sh [CHART.svg [STAGE...]]: times rebuilds, writes and reads on servers behind links of
# MBIT megabits a second each way. MIB is the size of a pool's one file, and ROUNDS the repeats.
# The stages are narrow, lazy, spare and host. The last two have far more links for the same processors,
# so theirs have WIDE_MBIT.
chart=$(realpath "${1:-/dev/null}")
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
if [[ ! -v IN_NETWORK ]]; then
    install_packages fio fuse3 iproute2 jq
    [[ -v COOPFS ]] || build
    IN_NETWORK=1 exec unshare --net scripts/bench-network.sh "$chart" "${@:2}"
fi
# shellcheck source=scripts/bench/lib.sh
source scripts/bench/lib.sh
# shellcheck source=scripts/bench/links.sh
source "$BENCH/links.sh"

# 64 full stripes, so that each disk has each node equally often.
readonly MIB=${MIB:-960} ROUNDS=${ROUNDS:-3} MBIT=${MBIT:-200} WIDE_MBIT=${WIDE_MBIT:-50}

# note KEY=JSON...
note() { jq --null-input --compact-output "{$(IFS=,; echo "${*/=/:}")}" >>figures; }

total() { field "[.repair[].$1] | add"; }

# measure KEY=JSON... -- COMMAND...: the command ends with the pool healthy.
measure() {
    local keys=() rebuilt reads before took
    while [[ $1 != -- ]]; do keys+=("$1") && shift; done
    rebuilt=$(total rebuilt_bytes) reads=$(total disk_read_bytes)
    chill
    before=$(link_counts)
    took=$(seconds "${@:2}" 2>/dev/null)
    note "${keys[@]}" "seconds=$took" "mbit=$mbit" "before=$before" "after=$(link_counts)" \
        "rebuilt=($(total rebuilt_bytes) - $rebuilt)" "reads=($(total disk_read_bytes) - $reads)"
    holds '.state == "healthy" and .relays == [] and .abandoned_repair_bytes == 0'
}

# rebuild KEY=JSON SCHEME SLOT...
rebuild() {
    lose "${@:3}"
    measure "$1" "scheme=\"$2\"" -- coopfs repair pool --scheme "$2"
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

# new_pool SERVERS DOMAINS MIB MBIT: it is filled before the links are slowed.
new_pool() {
    local domains=() number
    ! is_mounted || coopfs umount mnt
    rm -rf pool served/*
    shape_all 10000
    for ((number = 0; number < $1; number++)); do domains+=(--domain "$((number % $2))=$number"); done
    # shellcheck disable=SC2046  # One word for each.
    coopfs format pool $(urls $(seq 0 $(($1 - 1)))) -n 8 "${domains[@]}" --key-file key >/dev/null 2>&1
    coopfs mount pool mnt --no-repair 2>/dev/null
    write_big "$3M" >/dev/null
    remount --no-repair 2>/dev/null
    mbit=$4
    shape_all "$mbit"
}

stage_narrow() {
    local sum scheme
    new_pool 8 8 1 "$MBIT"
    rm mnt/big
    transfer write write_big "${MIB}M"
    transfer read read_big
    shape 3 $((MBIT * 10))kbit
    transfer 'read, one server at a 100th of its rate' read_big
    shape 3 "${MBIT}mbit"
    remount --no-repair
    sum=$(shards)
    for scheme in cooperative decode decode-each; do rebuild lost=2 "$scheme" 1 6; done
    for scheme in cooperative decode; do rebuild lost=1 "$scheme" 4; done
    same "$(shards)" "$sum"
}

# The second disk is lost once the mount has done all that it means to do about the first.
lose_two_in_turn() {
    lose 1
    eventually is '.disks[1].state != "lost" and (.state == "healthy" or .lazy_repair_seconds_left > 0)'
    lose 6
    await_healthy
}

stage_lazy() {
    local time
    new_pool 8 8 "$MIB" "$MBIT"
    remount --repair-delay 0.2
    for time in 0 1h; do
        coopfs set pool "lazy-repair=$time"
        measure 'case="two of 8 disks, one after the other"' "method=\"lazy-repair=$time\"" -- lose_two_in_turn
    done
}

# break_disks NUMBER...: their servers are left with a file in the place of a directory.
break_disks() {
    local number
    lose "$@"
    for number; do touch "$DISK$number"; done
    eventually is "[.disks[] | select(.state == \"offline\")] | length == $#"
}

# Each disk holds as many shards as in the narrow pool. The spare is then the disk that is lost.
stage_spare() {
    local case='case="one of 24 disks"'
    new_pool 24 24 $((3 * MIB)) "$WIDE_MBIT"
    break_disks 5
    measure 'method="onto a spare"' "$case" -- coopfs replace pool 5 "$(urls 24)"
    break_disks 24
    measure 'method="into free space"' "$case" -- coopfs remove pool 5
}

# The host has a link for each disk. It is given up by a mount that waits long before it repairs, so that
# the command can choose the method.
stage_host() {
    local scheme
    for scheme in cooperative decode decode-each; do
        new_pool 16 4 "$MIB" "$WIDE_MBIT"
        break_disks 0 4 8 12
        remount --spare-delay 0 --repair-delay 1h 2>/dev/null
        eventually is '[.disks[] | select(.role == "out")] | length == 4'
        measure 'case="one of 4 hosts with 4 disks each"' 'lost=2' "scheme=\"$scheme\"" -- \
            coopfs repair pool --scheme "$scheme"
    done
}

shift
(($#)) || set -- narrow lazy spare host
check_stages "$@"
make_network 25
for ((round = 0; round < ROUNDS; round++)); do
    for stage; do "stage_$stage"; done
done

summarise() {
    jq --slurp --raw-output -L "$BENCH" --argjson mbit "$MBIT" --argjson mib "$MIB" \
        "include \"network\"; $1(\$mbit; \$mib)" figures
}
machine
summarise tables
[[ $* != *narrow* ]] || summarise chart >"$chart"
