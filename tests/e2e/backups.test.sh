#!/bin/bash
# send and receive, into a pool that is mounted and in use, and with streams that fail.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

mkdir there
coopfs format other --disks 4 >/dev/null
coopfs format pool --disks 6 >/dev/null
coopfs mount other there
cp -a /usr/include/linux/netfilter there/tree
random_file there/big 20M
echo old >there/changes
ln -s old there/symlink
coopfs snapshot create there 1
manifest there >first

coopfs send there 1 | coopfs receive pool
coopfs mount pool mnt
same "$(manifest mnt)" "$(<first)"
[[ ! -e mnt/new ]]

rm -r there/tree/ipset
mv there/tree there/moved
ln -sfn new there/symlink
echo new | tee there/new >there/changes
truncate --size 1M there/big
random_file piece 3M
dd if=piece of=there/big bs=1M seek=9 conv=notrunc status=none
coopfs snapshot create there 2
coopfs send there 2 --since 1 >stream
(($(stat --format %s stream) < 3200000))

head -c 2M stream >short
exits 1 'cut short' coopfs receive mnt <short
exits 1 'is empty' coopfs receive mnt </dev/null
exits 1 'no stream' coopfs receive mnt <piece
cp stream damaged
flip damaged 2500000
exits 1 'damaged' coopfs receive mnt <damaged
same "$(manifest mnt)" "$(<first)"

# While a stream stalls, and after a crash then, the old files show.
mkfifo pipe
"$COOPFS" receive mnt <pipe 2>/dev/null &
exec 3>pipe
cat short >&3
eventually is '.writable | not'
exits 1 'Read-only file system' touch mnt/own
sync mnt
kill_daemon
exec 3>&-
coopfs mount pool mnt -o ro 2>/dev/null
same "$(manifest mnt)" "$(<first)"
remount

touch mnt/own
exits 1 '"/own"' coopfs receive mnt <stream
coopfs umount mnt
coopfs snapshot rollback pool 1
coopfs mount pool mnt

# The kernel has all of the old tree cached.
same "$(manifest mnt; ls mnt/new 2>/dev/null)" "$(<first)"
coopfs receive mnt <stream
same "$(manifest mnt) $(<mnt/new)" "$(manifest there) new"
exits 1 'already' coopfs receive mnt <stream
coopfs scrub mnt >/dev/null
holds '.scrub.last.errors == 0'

coopfs umount there
rm -r other/disk[01]
coopfs send other 2 --since 1 | cmp - stream
