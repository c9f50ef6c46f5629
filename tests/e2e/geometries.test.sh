#!/bin/bash
# Other geometries repair at their own bound, by the scrubber and by `coopfs repair`.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

# geometry N K D H FIRST_LOSS SECOND_LOSS FINAL_LOSS
geometry() {
    local n=$1 k=$2 d=$3 h=$4 first second final
    read -ra first <<<"$5"
    read -ra second <<<"$6"
    read -ra final <<<"$7"
    rm -rf pool source
    exits 0 "n=$n, k=$k, d=$d, h=$h" coopfs format pool --disks "$n" -k "$k" -d "$d" --repair-group "$h"
    coopfs mount pool mnt
    fill 104857601
    remount --repair-delay 1
    lose "${first[@]}"
    verify
    await_healthy
    moved cooperative $((d + h - 1)) $((d - k + h))
    coopfs umount mnt

    local before
    before=$(field .repair.cooperative.rebuilt_bytes)
    lose "${second[@]}"
    exits 3 degraded coopfs status pool
    exits 0 healthy coopfs repair pool
    holds ".pid == null and .repair.cooperative.rebuilt_bytes == 2 * $before"
    only cooperative
    moved cooperative $((d + h - 1)) $((d - k + h))
    survives "${final[@]}"
}

geometry 7 3 4 3 '0 3 6' '1 2 3' '1 4 5 6'
# Two of a group of three: 3.5 shards for two.
totals=$(field .repair.cooperative)
lose 2 5
exits 0 healthy coopfs repair pool
holds "$totals as \$old | .repair.cooperative | .rebuilt_bytes > \$old.rebuilt_bytes and
    (.download_bytes + .exchange_bytes - \$old.download_bytes - \$old.exchange_bytes) * 4
    == (.rebuilt_bytes - \$old.rebuilt_bytes) * 7"
survives 0 1 3 4

geometry 7 3 5 2 '0 5' '2 3' '1 4 5 6'

geometry 6 4 4 2 '2 5' '0 1' '3 4'
lose 3 4
exits 0 healthy coopfs repair pool --scheme decode
moved decode 5 2
survives 0 5
