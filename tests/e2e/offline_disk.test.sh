#!/bin/bash
# A disk whose filesystem is unmounted is left alone, and catches up when it returns.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

mkdir real{0..3} disks disks/{0..3}
for slot in {0..3}; do mount --bind "real$slot" "disks/$slot"; done
exits 0 'n=4, k=2' coopfs format pool disks/{0..3}
coopfs mount pool mnt
random_file mnt/doomed 3000000
remount --repair-delay 0
doomed=$(find real2 -path '*/shards-*' -type f -print -quit)
test -f "$doomed"

# First from under a live mount, and then across a remount.
umount --lazy disks/2
fill 10000001
rm mnt/doomed
holds '.state == "degraded" and .disks[2].state == "offline"'
coopfs umount mnt
exits 0 degraded coopfs mount pool mnt --repair-delay 0
exits 3 'nothing is mounted at' coopfs repair pool
same "$(field '.disks[2].state') $(ls -A disks/2)" 'offline '

mount --bind real2 disks/2
await_healthy
only single
eventually test ! -e "$doomed"
same "$(ls mnt)" source

# With its filesystem still mounted, an emptied disk is a lost one.
empty() { find "$1" -mindepth 1 -delete; }
coopfs umount mnt
empty disks/0
empty disks/1
echo precious >disks/1/letter
exits 3 'letter' coopfs repair pool
same "$(field '[.disks[].state]') $(ls -A disks/1)" '["online","offline","online","online"] letter'
empty disks/3
coopfs mount pool mnt --no-repair 2>/dev/null
verify
