#!/bin/bash
# One lost disk moves three shards per shard, not five.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
fill 109999999
remount --repair-delay 0.5
lose 3
await_healthy
only single
moved single 3 1
holds '.repair.single | .exchange_bytes == 0 and .disk_read_bytes < 4 * .rebuilt_bytes'
verify
coopfs umount mnt
survives 0 1 2
survives 5 6 7

lose 4
exits 0 healthy coopfs repair pool --scheme decode
moved decode 5 1
survives 1 2 3
