#!/bin/bash
# Pages that end in their own CRC-32 all have the same one, and must still not be mixed up.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

python3 - >pages <<'END'
import random, sys, zlib
random.seed(1)
for _ in range(16384):
    body = random.randbytes(4092)
    sys.stdout.buffer.write(body + zlib.crc32(body).to_bytes(4, "little"))
END
coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
cp pages mnt/
remount
cmp pages mnt/pages
remount
cp mnt/pages mnt/copy
for slot in 1 6 3; do
    lose "$slot"
    remount --no-repair 2>/dev/null
    cmp pages mnt/pages
    cmp pages mnt/copy
done
exits 0 healthy coopfs repair pool
exits 0 'errors: 0' coopfs scrub pool

# Two shards of one stripe trade places, and two blocks of a third.
coopfs umount mnt
before=$(shards)
# shard SLOT: of the first full stripe.
shard() { find "$DISK$1" -path '*/shards-*' -type f -size +3000k | sort --version-sort | sed -n 1p; }
swap "$(shard 2)" "$(shard 3)"
dd if="$(shard 4)" of=blocks bs=4K count=2 status=none
dd if=blocks of="$(shard 4)" bs=4K skip=1 conv=notrunc status=none
dd if=blocks of="$(shard 4)" bs=4K seek=1 count=1 conv=notrunc status=none
coopfs mount pool mnt --no-repair
cmp pages mnt/pages
exits 0 healthy coopfs scrub pool
holds '[.disks[].checksum_errors] == [0, 0, 1, 1, 1, 0, 0, 0]'
same "$(comm -13 <(shards | sort) <(sort <<<"$before"))" ''
