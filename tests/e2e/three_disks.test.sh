#!/bin/bash
# Three lost disks leave exactly k. Reads go on, and writers wait for the new disks.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
fill 107374183
remount
lose 0 2 5
random_file late 20000001
cp late mnt/late &
writer=$!
verify
wait "$writer"
sync mnt/late
await_healthy
moved decode 7 3
holds '.repair.decode | .rebuilt_bytes > 107374183 * 3 / 5 and .disk_read_bytes * 3 == .rebuilt_bytes * 5'
remount
cmp late mnt/late
coopfs umount mnt
survives 1 3 4
survives 4 6 7
