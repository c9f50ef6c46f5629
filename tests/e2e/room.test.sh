#!/bin/bash
# `df` offers no room that a rebuild needs, that has no inodes, or that is counted twice.
# shellcheck source=tests/e2e/images.sh
source "$(dirname "$0")/images.sh"

readonly FULL='No space left on device' MIB=1048576
new_disk() { mkdir "$1" && mount -t tmpfs -o "size=$2" tmpfs "$1"; }
flood() { exits 1 "$FULL" dd if=/dev/urandom iflag=fullblock of=mnt/flood bs=1M count=600 conv=fsync; }
warns_of() { is "any(.warnings[]; .code == \"$1\")"; }
has_not_grown() { (($(df_says avail) <= $1 + 2 * MIB)) || fail "df grew from $1 to $(df_says avail)"; }
finish() { coopfs umount mnt && rm -r pool; }

# Eight disks on one filesystem, and two of them deleted.
new_disk shared 400M
coopfs format pool shared/{0..7} >/dev/null 2>&1
coopfs mount pool mnt --no-repair --alert "tee -a $WORK/events" 2>/dev/null
head -c $((150 * MIB)) /dev/urandom >mnt/file
sync mnt
before=$(df_says avail)
DISK=shared/ lose 1 6
eventually is '.tolerance == 1'
has_not_grown "$before"
flood
warns_of nearly_full
warns_of write_refused
eventually grep -q '"event":"warning","summary":"a write was refused' events
remount --no-repair 2>/dev/null
has_not_grown 0
exits 0 healthy coopfs repair pool

# If something else has taken the rebuild's room, the advice is not to wait.
DISK=shared/ lose 1 6
dd if=/dev/zero of=shared/filler bs=1M count=400 status=none 2>/dev/null || true
warns_of no_room_to_rebuild
holds '(.writable | not) and (.next.text | contains("no room"))'
rm shared/filler
exits 0 healthy coopfs repair pool
finish

# The smallest disk is away.
new_disk small 40M
mkdir d0
mount --bind small d0
for slot in 1 2 3; do new_disk "d$slot" 200M; done
coopfs format pool d{0..3} >/dev/null
coopfs mount pool mnt
before=$(df_says avail)
umount --lazy d0
eventually is '.tolerance == 1'
has_not_grown "$before"
remount 2>/dev/null
has_not_grown "$before"
flood
mount --bind small d0
exits 0 healthy coopfs repair pool
finish

# Every file that was accepted is stored, and after any number of mounts `rm` still works.
for slot in 0 1 2; do
    mkdir "few$slot"
    truncate --size 200M "few$slot.img"
    mkfs.ext4 -q -T largefile4 "few$slot.img"
    attach "few$slot"
done
coopfs format pool few{0..2} >/dev/null
coopfs mount pool mnt
random_file piece 1200000
count=0
while cp piece "mnt/$count" 2>/dev/null; do
    sync mnt
    ((++count < 100)) || fail 'the inodes never ran out'
done
sync mnt
holds '.state == "healthy" and (.writable | not)'
for _ in {1..14}; do remount 2>/dev/null; done
cmp piece "mnt/$((count - 1))"
rm mnt/*
cp piece mnt/again
sync mnt
exits 0 healthy coopfs scrub pool
finish

# Subvolumes of one btrfs.
new_image btrfs 600M btrfs
for slot in {0..7}; do btrfs --quiet subvolume create "btrfs/$slot"; done
exits 0 'share a device' coopfs format pool btrfs/{0..7}
coopfs mount pool mnt 2>/dev/null
holds ".capacity.available_bytes | . > 150 * $MIB and . < 375 * $MIB"
finish

# On coopfs itself a preallocated range has no extents, as on ZFS.
mkdir outer
coopfs format below --disks 2 >/dev/null
coopfs mount below outer
coopfs format pool outer/{0..2} >/dev/null 2>&1
coopfs mount pool mnt 2>/dev/null
fill 40000001
remount 2>/dev/null
verify
