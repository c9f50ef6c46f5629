#!/bin/bash
# Measures the second minute after a mount's last use, and how soon it then notices a deleted disk. Needs root.
# COOPFS can name a binary to use.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

[[ -v COOPFS ]] || build
# shellcheck source=tests/e2e/images.sh
source tests/e2e/images.sh

disk_calls() { for device in "${devices[@]}"; do cat "/sys/block/${device##*/}/stat"; done | awk '{sum += $1 + $5 + $16} END {print sum}'; }
wakeups() { grep '^voluntary_ctxt' "/proc/$pid"/task/*/status; }

devices=()
for slot in {0..7}; do
    new_image "d$slot" 100M
    devices+=("$(loop_of "d$slot")")
done
coopfs format pool d{0..7}/disk >/dev/null
coopfs mount pool mnt
pid=$(field .pid)
fill 50000000
rm mnt/source/big.iso
sleep 60
calls=$(disk_calls)
wakeups >before
sleep 60
echo "wake-ups: $(wakeups | awk 'NR == FNR {before[$1] = $2; next} {sum += $2 - before[$1]} END {print sum}' before -)"
echo "reads, writes and flushes that reached the disks: $(($(disk_calls) - calls))"

started=$EPOCHREALTIME
rm -r d2/disk
eventually grep -q 'disk 2 .* is lost' pool/coopfs.log
echo "seconds to notice a deleted disk: $(jq --null-input "($EPOCHREALTIME - $started) * 100 | ceil / 100")"
