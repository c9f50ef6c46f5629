#!/bin/bash
# An idle mount leaves its disks alone, notices a deleted one, and waits for those that spin up.
# shellcheck source=tests/e2e/images.sh
source "$(dirname "$0")/images.sh"

# The reads, writes and flushes that have reached the disks.
disk_calls() { for device in "${devices[@]}"; do awk '{print $1, $5, $16}' "/sys/block/${device##*/}/stat"; done; }
# How often each thread has gone to sleep.
wakeups() { grep '^voluntary_ctxt' "/proc/$pid"/task/*/status; }

devices=()
for slot in 0 1 2 3 4; do
    new_image "d$slot" 60M
    devices+=("$(loop_of "d$slot")")
done
coopfs format pool d{0..4}/disk -k 3 >/dev/null
coopfs set pool snapshots=daily:5
coopfs mount pool mnt --disk-timeout 3s --metrics 127.0.0.1:0
address=$(sed -n 's/.*serving metrics on //p' pool/coopfs.log) pid=$(field .pid)
random_file expected 5000000
cp expected mnt/file
cp expected mnt/deleted
sync mnt
rm mnt/deleted
eventually is .standby

# What the disks' filesystems would write back by themselves.
for slot in 0 1 2 3 4; do freeze "d$slot" && thaw "d$slot"; done
before=$(disk_calls)
echo 1 >/proc/sys/vm/drop_caches
sleep 1
wakeups >first
started=$SECONDS
sleep 20
woken=$(wakeups | awk 'NR == FNR {before[$1] = $2; next} {sum += $2 - before[$1]} END {print sum}' first -)
woken=$((woken * 60 / (SECONDS - started)))
echo "an idle mount wakes $woken times a minute"
((woken < 200)) || fail 'that is too often'
exits 0 healthy coopfs status mnt
curl --silent --fail --noproxy '*' "http://$address/metrics" | grep '^coopfs_standby.* 1$' >/dev/null
df mnt >/dev/null && ls -l mnt >/dev/null
sleep 6
same "$(disk_calls)" "$before"

# One disk takes longer to spin up than its timeout.
freeze d1
dd if=expected of=mnt/later bs=1M conv=fsync status=none &
sleep 7
thaw d1
wait "$!"
holds '.state == "healthy" and all(.disks[]; .read_errors == 0)'
same "$(grep -c 'is faulted' pool/coopfs.log || true)" 0

eventually is .standby
eventually rm -rf d2/disk 2>/dev/null
# The log, since `status` could be what notices it.
eventually grep -q 'disk 2 .* is lost' pool/coopfs.log
await_healthy
remount
cmp expected mnt/file
