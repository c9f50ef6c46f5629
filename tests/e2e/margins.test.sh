#!/bin/bash
# A lazy repair waits for a second loss, and with no write margin k disks take writes.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt --repair-delay 0.2
fill 40M
unmount_with_checkpoint
coopfs mount pool mnt --repair-delay 0.2

coopfs set pool lazy-repair=1h
lose 1
eventually is '.lazy_repair_seconds_left > 3000 and .disks[1].state == "rebuilding"'
remount --repair-delay 0.2 2>/dev/null
exits 3 'the lazy repair waits' coopfs status pool
lose 6
await_healthy
only cooperative
moved cooperative 7 3
coopfs set pool lazy-repair=2s
lose 4
await_healthy
holds '.repair.single.stripes > 0'

for slot in 0 1 2; do mv "$DISK$slot" "away$slot" && touch "$DISK$slot"; done
eventually is '.writable | not'
exits 0 'no redundancy' coopfs set pool write-margin=0
random_file late 20M
cp late mnt/
remount --repair-delay 0.2 2>/dev/null
holds '.writable and .tolerance == 0'
for slot in 0 1 2; do rm "$DISK$slot" && mv "away$slot" "$DISK$slot"; done
await_healthy
remount --no-repair
lose 5 6 7
cmp late mnt/late
verify

coopfs format even --disks 6 >/dev/null
exits 1 'more data disks than parities' coopfs set even write-margin=0
