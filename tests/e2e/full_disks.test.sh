#!/bin/bash
# When the pool, one disk, every disk or the index's filesystem is full, writers get ENOSPC, old
# data stays readable, mount and rm still work, and the space comes back.
# shellcheck source=tests/e2e/images.sh
source "$(dirname "$0")/images.sh"

readonly FULL='No space left on device'
new_image home 300M xfs
for slot in {0..7}; do new_image "disks/$slot" 50M; done
ln -s home/pool pool
coopfs format home/pool disks/{0..7}/data >/dev/null
random_file stock 50000000
coopfs mount pool mnt
fill 1000001

# Writes far more than fits. All that was accepted must then be there.
overflow() {
    exits 1 "$FULL" bash -c "for _ in {1..8}; do cat stock || exit; done >mnt/$1"
    sync "mnt/$1"
}
check_overflow() { cmp --bytes "$(stat -c %s "mnt/$1")" "mnt/$1" <(cat stock stock stock stock); }
remount_full() {
    remount 2>/dev/null
    verify
    # A full disk is not a faulted one, though it may lack a shard whose room the filler snatched.
    holds 'all(.disks[]; .state == "online" or .state == "rebuilding")'
}

overflow flood
exits 1 "$FULL" dd if=stock of=mnt/flood bs=1M count=30 oflag=append conv=notrunc
remount_full
holds '.state == "healthy"'
check_overflow flood
size=$(stat -c %s mnt/flood)
((size > 120000000)) || fail "eight disks of 50M held only $size bytes"
rm mnt/flood
cat stock stock >mnt/double

# Overwrites add up to more than the room that is left, though no stripe dies whole.
for round in {0..3}; do
    for place in {0..11}; do
        dd if=stock of=mnt/double bs=1M skip=$((place * 4 + round % 2)) seek=$((place * 4 + round % 2)) \
            count=$((3 - round / 2)) conv=notrunc status=none
    done
done
check_overflow double

touch mnt/more
# The compactor may still be giving space back.
is_reported_full() { fill_up disks/1 && is '.problem == "a disk is full"'; }
eventually is_reported_full
overflow more
remount_full
check_overflow more
rm mnt/double
cp stock mnt/one
rm disks/1/filler
exits 0 healthy coopfs repair pool

# Bytes that were accepted have their room, whoever takes the rest of every disk.
rm mnt/more
head -c 14000000 stock >mnt/accepted
for slot in {0..7}; do fill_up "disks/$slot"; done
sync mnt/accepted
for slot in {0..7}; do fill_up "disks/$slot"; done
# Small synced writes go to the journal, and must leave it room for deletions.
exits 1 "$FULL" dd if=/dev/urandom iflag=fullblock of=mnt/small bs=200K count=2000 oflag=dsync
kill_daemon
coopfs mount pool mnt 2>/dev/null
remount_full
same "$(stat -c %s mnt/accepted)" 14000000
check_overflow accepted
rm mnt/one mnt/accepted
head -c 10000000 stock >mnt/back
sync mnt/back
rm disks/*/filler
exits 0 healthy coopfs repair pool

# The index moves to memory while its filesystem is full, and back afterwards.
cp -a source mnt/spare
is_index_full() { fill_up home && is '.problem // "" | contains("index")'; }
eventually is_index_full
exits 1 "$FULL" touch mnt/refused
rm -r mnt/spare/linux/net*
sync mnt
fill_up home
remount_full
eventually is_index_full
exits 1 "$FULL" touch mnt/refused
rm -r mnt/spare
coopfs umount mnt
rm -r pool/index pool/coopfs.log
fill_up home
exits 0 healthy coopfs status pool
coopfs mount pool mnt 2>/dev/null
rm home/filler
eventually touch mnt/accepted 2>/dev/null
is_on_disk() { compgen -G 'pool/index/sled-*' >/dev/null; }
eventually is_on_disk
remount
test -e mnt/accepted -a ! -e mnt/spare
exits 0 'errors: 0' coopfs scrub pool
