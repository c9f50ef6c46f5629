#!/bin/bash
# A mount and a disk's return deal with what has changed, and list no old shard. A scrub lists all.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

coopfs format pool --disks 5 -k 3 >/dev/null
start_daemon --no-repair
for number in {1..80}; do dd if=/dev/urandom iflag=fullblock of="mnt/$number" bs=1100K count=1 conv=fsync status=none; done
count() { shards_of "$1" | wc -l; }
# A file that only a listing of the oldest shards can find.
stray=$(shards_of 2 | sed -n 1p)
cp "$stray" kept
rm mnt/1
is_deleted() { [[ ! -e $stray ]]; }
eventually is_deleted
eventually grep -q 'disk 2 needs no listing before' daemon.log
coopfs umount mnt
cp kept "$stray"

mv pool/disk2 away && touch pool/disk2
coopfs mount pool mnt 2>/dev/null
rm mnt/{2..11}
coopfs umount mnt
coopfs mount pool mnt 2>/dev/null
rm pool/disk2 && mv away pool/disk2
has_only_the_stray_more() { (($(count 2) == $(count 0) + 1)); }
eventually has_only_the_stray_more
await_healthy
remount
[[ -e $stray ]] || fail 'old shards were listed'
exits 0 healthy coopfs scrub pool
eventually is_deleted
