#!/bin/bash
# Disks of mixed sizes fill as far as format and df say, and a pool grows and shrinks.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

new_disk() {
    mkdir "$1"
    mount -t tmpfs -o "size=$2M" tmpfs "$1"
}

percent_full() { df --output=pcent "$@" | tail -n +2 | tr -d ' %' | jq --slurp --compact-output 'sort'; }

sizes=(40 40 40 40 60 60 80 80 120 120)
for slot in "${!sizes[@]}"; do new_disk "d$slot" "${sizes[slot]}"; done
list=$(IFS=,; echo "${sizes[*]/%/MiB}")
exits 0 'since each stripe needs 10 disks' coopfs plan --sizes "$list"
exits 2 'needs as many disks' coopfs format pool d{0..9}/disk -n 11
exits 0 'all disks fill up' coopfs format pool d{0..9}/disk -n 5 -k 3
planned=$(coopfs plan --sizes "$list" -n 5 -k 3 --json | jq '.geometries[0].usable_bytes')
# No disk is over a fifth of the whole, so three fifths of all but the reserves can hold data.
most=$(jq --null-input "[${list//MiB/}] | map(. * 31 / 32 - 6) | add * 3 / 5 * 1048576 | floor")
coopfs mount pool mnt
promised=$(df_says avail)
exits 1 'No space left' dd if=/dev/urandom of=mnt/full bs=1M count=1000 conv=fsync
sync mnt
written=$(stat --format %s mnt/full)
echo "mixed sizes: $((written >> 20)) MiB written, $((promised >> 20)) promised, of at most $((most >> 20))"
holds "$written >= $most * 0.95 and $written >= $promised * 0.97 and ($planned - $most | fabs) < $most / 100"
holds '.state == "healthy" and .domain_tolerance == 2 and ([.disks[].domain] | unique | length) == 10'
exits 1 'the disks lack' coopfs remove pool 9
exits 1 'the disks lack' coopfs reshape pool -k 2
holds '.tasks == []'
coopfs umount mnt
umount d?
rm -r pool d?

for slot in {0..9}; do new_disk "d$slot" 60; done
coopfs format pool d{0..5}/disk -k 4 | grep -q 'runner-up, -d 4 --repair-group 2, moves 4.00'
coopfs mount pool mnt
fill 150M
unmount_with_checkpoint
cp pool/pool.json outdated.json
coopfs mount pool mnt
held=$(field '[.disks[].used_bytes] | add')
exits 1 'a stripe needs 6 disks' coopfs remove pool 0
exits 1 'in the pool already' coopfs add pool d5/disk
coopfs add pool d{6,7}/disk >/dev/null
eventually is '.tasks == []'
field "\"add: moved \(.copied_bytes / ($held / 4) * 100 | round)% of the least; percent full $(percent_full d{0..7})\""
holds ".copied_bytes <= $held / 4 * 1.2 and ($(percent_full d{0..7}) | last - first <= 10)"
verify

coopfs umount mnt
cp outdated.json pool/pool.json
coopfs mount pool mnt 2>/dev/null
holds '.state == "healthy" and (.disks | length) == 8'

# Old data gets the new geometry too, so its space comes back.
free=$(df_says avail)
exits 0 'n=8, k=6, d=7, h=1' coopfs reshape pool -n 8
holds "([.disks[].used_bytes] | add) < $held * 0.9 and $(df_says avail) > $free * 1.2"
verify

# A disk that works and one that is dead, with the pool not mounted.
coopfs reshape pool -n 6 >/dev/null 2>&1
coopfs umount mnt
umount d1
exits 0 healthy coopfs remove pool d0/disk 1
holds '[.disks[].slot] == [2, 3, 4, 5, 6, 7] and .tolerance == 2'
same "$(find d0 -path '*/shards-*' -type f)" ''
same "$(jq --compact-output '[.disks[].path == null][:3]' pool/pool.json)" '[true,true,false]'
exits 0 'finish the rebalance' coopfs add pool d0/disk
exits 0 healthy coopfs rebalance pool
holds '.disks[-1] | .slot == 8 and .used_bytes > 0'
rm -r pool/index d{0,2}/disk
coopfs mount pool mnt --no-repair 2>/dev/null
verify
