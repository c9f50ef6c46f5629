#!/bin/bash
# A removal, a rebalance and a reshape are each cancelled, killed and recovered midway, and run under fsx.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

# shellcheck source=tests/e2e/fsx.sh
source "$TESTS/fsx.sh"

is_midway() { is "[.progress[] | select(.task == \"$1\" and .done.bytes > 0)] != []"; }

# begin TASK ARGUMENT...
begin() {
    coopfs "$1" pool "${@:2}" --limit 4M >result 2>&1 &
    command=$!
    eventually is_midway "$1"
}

# interrupt TASK ARGUMENT...
interrupt() {
    begin "$@"
    coopfs task cancel pool "$1" >/dev/null
    wait "$command" && fail "the $1 should have failed"
    grep -q 'was cancelled' result
    holds '.tasks == [] and .state == "healthy" and .writable'

    begin "$@"
    local disks
    mapfile -t disks < <(field '.disks[].path' | shuf --random-source source/big.iso | tail -n +3)
    kill_daemon
    wait "$command" || true
    rm -r pool
    exits 0 recovered coopfs recover pool "${disks[@]}"
    holds "[.tasks[].task] == [\"$1\"]"
    coopfs mount pool mnt 2>/dev/null
    eventually is '.tasks == [] and .state == "healthy"'
    verify
}

mkdir disks
coopfs format pool disks/{0..6} -n 6 >/dev/null 2>&1
coopfs mount pool mnt
fill 140M
interrupt remove 0
remount --no-repair
coopfs add pool disks/{7,8} >/dev/null 2>&1
interrupt rebalance
interrupt reshape -n 8
holds '.geometry.n == 8 and ([.warnings[].code] | index("mixed_geometry") == null)'
rm -r mnt/source/big.iso

# under_fsx COMMAND...: seeds are run until the command has ended.
under_fsx() {
    exercise $((++seed))
    { "$@" >result 2>&1 && touch ended; } &
    command=$!
    while kill -0 "$command" 2>/dev/null; do exercise $((++seed)); done
    rm ended || fail "$*: $(<result)"
}

grow() { coopfs add pool disks/9 && coopfs rebalance pool --limit 8M; }

every_change() {
    seed=0
    under_fsx grow
    under_fsx coopfs remove pool 3 --limit 8M
    under_fsx coopfs reshape pool -n 7 -k 3 --limit 40M
    echo "fsx: $seed seeds beside add, remove and reshape"
}
phase every_change
exits 0 'errors: 0' coopfs scrub pool
holds '.tolerance == 4 and .copied_bytes > 0'
