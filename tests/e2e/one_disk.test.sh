#!/bin/bash
# One lost disk moves three shards per shard, not five.
# shellcheck source=tests/e2e/images.sh
source "$(dirname "$0")/images.sh"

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

# Nor does the kernel read more of full stripes, as it would if it read ahead into the gaps.
rm -r pool
new_image home 400M
ln -s home/pool pool
coopfs format home/pool --disks 8 >/dev/null
coopfs mount pool mnt
# The first MiB of a file goes to the stripe that small files share.
random_file mnt/big $(((8 * 15 + 1) << 20))
coopfs umount mnt
lose 3
reattach home
coopfs mount pool mnt --no-repair 2>/dev/null
before=$(from_proc io read_bytes)
exits 0 healthy coopfs repair pool
holds "($(from_proc io read_bytes) - $before) / .repair.single.rebuilt_bytes | . >= 2.9 and . < 4"
