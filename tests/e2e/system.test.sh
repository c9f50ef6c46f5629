#!/bin/bash
# fstab, systemd's notifications, ordinary users, and who may get at a pool.
# shellcheck source=tests/e2e/private.sh
source "$(dirname "$0")/private.sh"

as() { setpriv --reuid "$1" --regid nogroup --clear-groups "${@:2}"; }
options() { findmnt --noheadings --output FSTYPE,OPTIONS --mountpoint "$1"; }

coopfs format 'my pool' --disks 8 >/dev/null
ln -s 'my pool' pool
line="$WORK/my\\040pool $WORK/mnt fuse.coopfs"
echo "$line defaults,noatime,nofail,_netdev,allow_other,x-systemd.requires=a.mount,no_repair 0 0" >fstab
mount --fstab fstab "$WORK/mnt"
[[ $(options mnt) == fuse.coopfs*allow_other* ]] || fail "$(options mnt)"
holds '.upkeep == "on_request"'
echo kept >mnt/file
same "$(as nobody cat mnt/file)" kept

# `umount` names whoever is in the way.
(cd mnt && exec sleep 600) &
children=($!)
eventually grep -qx sleep "/proc/$!/comm"
exits 1 "process $! \"sleep\" is in \"$WORK/mnt\"" coopfs umount mnt
kill "$!"
wait "$!" || true
children=()
umount mnt
echo "$line ro 0 0" >fstab
mount --fstab fstab "$WORK/mnt"
same "$(<mnt/file)" kept
exits 1 'Read-only file system' touch mnt/file
mount --fstab fstab -o remount,rw "$WORK/mnt"
echo more >>mnt/file
exits 1 'open for writing' sh -c "exec 3>>mnt/file && mount --fstab fstab -o remount,ro '$WORK/mnt'"
holds '.writable and .upkeep == "automatic"'
mount -o remount,ro mnt
exits 1 'Read-only file system' touch mnt/file
holds '.writable | not'
kill_daemon
coopfs mount pool mnt
same "$(<mnt/file)" $'kept\nmore'

# Access times move only under relatime, and then once after each change.
accessed() { stat --format %x "$@"; }
mkdir mnt/directory
before=$(accessed mnt/{file,directory})
cat mnt/file >/dev/null && ls mnt/directory
same "$(accessed mnt/{file,directory})" "$before"
mount -o remount,relatime mnt
cat mnt/file >/dev/null && ls mnt/directory
same "$(grep -cFx "$before" <(accessed mnt/{file,directory}) || true)" 0
before=$(accessed mnt/{file,directory})
remount -o relatime
cat mnt/file >/dev/null && ls mnt/directory
same "$(accessed mnt/{file,directory})" "$before"
umount mnt
echo "$line nofail,bogus 0 0" >fstab
exits 2 'unknown mount option "bogus"' mount --fstab fstab "$WORK/mnt"

# The unit's own command says that it is ready only once the mount works.
python3 - "$WORK/notify" "$WORK/mnt/file" >notices <<'END' &
import os, socket, sys
with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
    systemd.bind(sys.argv[1])
    while "STOPPING=1" not in (words := systemd.recv(4096).decode().split("\n")):
        print(*words, os.path.exists(sys.argv[2]), flush=True)
END
children=($!)
eventually test -S notify
start=$(sed -n 's|^ExecStart=/usr/bin/||p' "$TESTS/../../packaging/coopfs@.service")
POOL=pool MOUNTPOINT=mnt OPTIONS=allow_other,log_level=off NOTIFY_SOCKET=$WORK/notify \
    bash -c "exec $start" &
children+=($!)
eventually grep -q 'READY=1 STATUS=healthy: 3 more disks may fail  *True' notices
kill "${children[1]}"
wait "${children[1]}"
wait "${children[0]}"
children=()

# An ordinary user does all of it through fusermount3, and no other user gets in.
install --directory --owner nobody home home/mnt
cd home
as nobody coopfs format 'a,b' d{0..7} >/dev/null 2>&1
# A refused mount names what it lacks.
mkdir foreign
exits 1 'may not write to the mount point' as nobody coopfs mount 'a,b' foreign
rmdir foreign
exits 1 'needs the program fusermount3' as nobody env FUSERMOUNT_PATH=/nonexistent coopfs mount 'a,b' mnt
chmod 600 /usr/local/sbin/fuse
exits 1 'cannot open /dev/fuse: Permission denied' as nobody coopfs mount 'a,b' mnt
chmod 666 /usr/local/sbin/fuse
as nobody coopfs mount 'a,b' mnt
as nobody cp /bin/sh mnt/
as nobody sync mnt
exits 0 healthy as nobody coopfs status mnt
exits 0 healthy coopfs status mnt
exits 1 'owner' as daemon coopfs status 'a,b'
mapfile -t files < <(find 'a,b' d? -type f)
same "$(as daemon cat "${files[@]}" 2>&1 | grep -c 'Permission denied')" "${#files[@]}"
# Not even if the owner opens the directory and the socket up.
chmod 755 'a,b'
chmod 666 a,b/{control.sock,lock}
exits 1 "the pool's process" as daemon coopfs status 'a,b'
exits 1 'is busy' as nobody sh -c 'exec 3<mnt/sh && coopfs umount mnt'
kill -KILL "$(coopfs status mnt --json | jq .pid)"
as nobody coopfs mount 'a,b' mnt
as nobody coopfs umount mnt

# Root leaves nothing there that the owner could not use.
rm -r d1 a,b/index
exits 0 healthy coopfs repair 'a,b'
coopfs mount 'a,b' mnt
exits 0 healthy as nobody coopfs status 'a,b'
coopfs umount mnt
rm -r 'a,b'
coopfs recover 'a,b' d{0..7} >/dev/null 2>&1
same "$(find . ! -user nobody)" ''
