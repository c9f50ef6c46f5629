#!/bin/bash
# Everyday operations give the same tree as on the host's filesystem, also after a remount.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

operate() (
    cd "$1"
    mkdir -p a/b/c empty gone
    cp "$WORK/data" a/data
    dd if="$WORK/data" of=a/data bs=4097 count=900 skip=3 seek=1001 conv=notrunc status=none
    dd if="$WORK/data" of=a/sparse bs=1000 count=7 seek=99999 status=none
    echo one >a/log
    echo two >>a/log
    cp --reflink=never a/data a/cut
    truncate --size 15728641 a/cut
    truncate --size 16000000 a/cut
    echo old >a/b/target
    echo new >a/b/c/moved
    mv a/b/c/moved a/b/target
    mv a/b renamed
    echo doomed >gone/file
    rm -r gone
    echo odd >$'odd \xff\n"name"'
    touch "$(printf 'x%.0s' {1..255})"
    ln -s ../a/log renamed/link
    ln a/log hard
    mkfifo fifo
    chown -h 12:34 a/log renamed/link
    chmod 4751 a/log
    chmod 1700 empty
    find . -exec touch --no-dereference --date='1969-07-20 20:17:40.123456789' {} +
)
disk_kib() { du -skc --exclude reserve pool/disk* 2>/dev/null | awk 'END {print $1}'; }
disks_below() { (($(disk_kib) < $1)); }
used_kib() { echo $(($(df_says used) / 1024)); }

coopfs format pool --disks 8 --compress none >/dev/null
coopfs mount pool mnt
random_file data 20000003
mkdir source mnt/source
operate source
operate mnt/source
manifest source >expected
verify
remount
verify
same "$(stat -c '%h %h' mnt/source/hard) $(stat -c %h mnt/source)" '2 2 5'
same "$(stat -c %b mnt/source/a/sparse)" 14
exits 1 'not empty' rmdir mnt/source/a
exits 1 'too long' touch "mnt/$(printf 'x%.0s' {1..256})"
# What was overwritten or cut off does not count.
live_kib=$(((20000003 + 15728641 + 7000) / 1024))
(($(used_kib) >= live_kib && $(used_kib) < live_kib + 16)) || fail "df says $(used_kib) KiB are used"

# A deleted file lasts as long as it is open.
exec 3<mnt/source/a/data
rm -r mnt/source
cmp - source/a/data <&3
exec 3<&-
eventually disks_below 2000

# Small files share stripes, and deleting most of them gives their space back too.
mkdir small
split --bytes 10000 --numeric-suffixes --suffix-length 4 data small/
cp -r small mnt/
sync mnt
disks_below 40000 || fail "20 MB of small files take $(disk_kib) KiB"
rm small/*[1-9] mnt/small/*[1-9]
eventually disks_below 8000
remount
diff -r small mnt/small

# Overwrites leave dead bytes in every stripe, and the compactor takes them out.
rm -r mnt/small
cp data mnt/
for round in {1..40}; do
    dd if=/dev/urandom of=piece bs=300K count=1 status=none
    for file in data mnt/data; do
        for place in {0..4}; do
            dd if=piece of="$file" bs=300K seek=$(((round * 17 + place * 13) % 64)) conv=notrunc status=none
        done
    done
    ((round % 8)) || remount
done
eventually disks_below $((20000003 * 24 / 10240))
cmp data mnt/data
