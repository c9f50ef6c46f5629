#!/bin/bash
# A shard costs its device no more flushes than one file that is written and flushed.
# shellcheck source=tests/e2e/images.sh
source "$(dirname "$0")/images.sh"

readonly SHARDS=20
new_image ext4 300M
new_image xfs 300M xfs
flushes() { awk '{print $16}' "/sys/block/$(basename "$(loop_of "$1")")/stat"; }
mkdir pool
coopfs format pool pool/disk0 ext4/disk xfs/disk -k 1 >/dev/null 2>&1
coopfs mount pool mnt
# Each is too long for the journal, and so is sealed by itself.
write_shards() { dd if=/dev/urandom of="$1" bs=600K count="$SHARDS" oflag=dsync status=none; }
write_shards mnt/first

for disk in ext4 xfs; do
    before=$(flushes "$disk")
    write_shards "$disk/plain"
    plain=$(($(flushes "$disk") - before))
    before=$(flushes "$disk")
    write_shards "mnt/$disk"
    pooled=$(($(flushes "$disk") - before))
    echo "$disk: $pooled flushes for $SHARDS shards and commits, $plain for $SHARDS plain writes"
    # With three copies each commit flushes the journal too. Two flushes for a shard would make it 3.
    ((plain > 0 && pooled * 2 < plain * 5)) || fail "too many flushes on $disk"
done
