#!/bin/bash
# Reads around missing and corrupt shards, down to k disks and past them.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
fill 40000001
coopfs umount mnt

# Rot on three disks is read around, counted and healed.
for slot in 1 2 4; do
    for shard in $(shards_of "$slot"); do
        printf 'rot rot rot' | dd of="$shard" bs=1 seek=5000 conv=notrunc status=none
    done
done
coopfs mount pool mnt --repair-delay 0
verify
await_healthy
holds '[.disks[] | select(.checksum_errors > 0).slot] == [1, 2, 4]'

# Shards that vanish from a disk that keeps its label are noticed with no read.
coopfs umount mnt
count=$(shards_of 5 | wc -l)
shards_of 5 | xargs rm
exits 0 healthy coopfs repair pool
same "$(shards_of 5 | wc -l)" "$count"

# With exactly k disks it is read-only, until the others are recreated.
lose 1 2 4
exits 0 'read-only' coopfs mount pool mnt --no-repair
verify
exits 1 'Read-only file system' touch mnt/new
exits 3 'no more disks may fail' coopfs status pool
test ! -e pool/disk1
exits 0 healthy coopfs repair pool
touch mnt/new

# With fewer, nothing is read, recreated or deleted, and all is back when they return.
coopfs umount mnt
mkdir away
mv pool/disk{0,3,5,7} away/
before=$(contents pool/disk*)
exits 5 '4 disks are usable, and it needs 5' coopfs mount pool mnt --repair-delay 0
exits 5 unavailable coopfs repair pool
exits 5 '"state":"unavailable"' coopfs status pool --json
same "$(contents pool/disk*)" "$before"
mv away/* pool/

coopfs mount pool mnt
mv pool/disk{0,3,5,7} away/
exits 5 unavailable coopfs status pool
exits 1 'Input/output error' cat mnt/source/big.iso
sleep 4
test ! -e pool/disk0
mv away/* pool/
await_healthy
verify
