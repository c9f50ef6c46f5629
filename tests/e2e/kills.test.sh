#!/bin/bash
# What programs have open, mapped or just made when the daemon is killed.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

crash() {
    kill_daemon
    coopfs mount pool mnt "$@"
}
inodes_are() { (($(df_says iused) == $1)); }
has_no_large_shard() { [[ -z $(find pool/disk* -path '*/shards-*' -type f -size +100k) ]]; }

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt

# A file that was deleted while open is freed by the next mount.
touch mnt/kept
number=$(stat -c %i mnt/kept)
exec 3>mnt/deleted
rm mnt/deleted
head -c 20000000 /dev/urandom >&3
sync mnt
! has_no_large_shard || fail "the open file was freed"
crash 3>&-
exec 3>&-
eventually has_no_large_shard
eventually inodes_are 2

# Numbers stay, and that of a file which the crash took is not given again.
touch mnt/lost
lost=$(stat -c %i mnt/lost)
crash
touch mnt/new
(($(stat -c %i mnt/new) > lost)) || fail "inode $lost was given out twice"
same "$(stat -c %i mnt/kept)" "$number"

# These need no fsync.
echo synced | dd of=mnt/synced oflag=sync status=none
crash -o dirsync
mkdir mnt/directory
crash
same "$(<mnt/synced) $(stat -c %F mnt/directory)" 'synced directory'

# Every way to change a file honours every way to ask for durability.
for way in sync O_SYNC O_DSYNC; do
    for change in 'copy_file_range(open("mnt/synced", 0), file, 7)' 'posix_fallocate(file, 0, 7)' \
        'ftruncate(file, 7)' 'sendfile(file, open("mnt/synced", 0), 0, 7)'; do
        if [[ $way == sync ]]; then flag=0 options=sync; else flag=$way options=rw; fi
        rm -f mnt/changed
        remount -o "$options"
        python3 -c "from os import *; file = open('mnt/changed', O_WRONLY | O_CREAT | $flag); $change"
        crash
        same "$way $change $(stat -c %s mnt/changed)" "$way $change 7"
    done
done

# Any time that the kernel takes comes back.
for seconds in -9223372036854775808 -1 9223372036854775807; do
    python3 -c "import os; os.utime('mnt/kept', ($seconds, $seconds))"
    remount
    same "$(stat -c %Y mnt/kept)" "$seconds"
done

# A daemon that is killed while it has the kernel write mapped pages waits for itself. The next
# mount must end that wait.
is_stuck() { sleep 0.5 && ! has_exited "$1"; }
# ends_the_wait ARGUMENT...: fails if the kill came at another moment.
ends_the_wait() {
    local pid was_stuck=true
    is_mounted || coopfs mount pool mnt
    pid=$(field .pid)
    rm -f started
    # The mapping dies with the mount, and the shell would report the signal.
    (python3 - <<'END' || true) 2>/dev/null &
import mmap, os
fd = os.open("mnt/mapped", os.O_RDWR | os.O_CREAT)
os.ftruncate(fd, 1 << 20)
memory = mmap.mmap(fd, 0)
for _ in range(10_000):
    memory[::4096] = b"x" * 256
    os.utime(fd, (0, 0))
    open("started", "w").close()
END
    eventually test -e started
    kill -KILL "$pid"
    is_stuck "$pid" || was_stuck=false
    exits 0 '' coopfs "$@"
    eventually has_exited "$pid"
    wait
    $was_stuck
}
eventually ends_the_wait mount pool mnt
eventually ends_the_wait umount mnt
exits 0 'errors: 0' coopfs scrub pool
