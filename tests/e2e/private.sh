# shellcheck shell=bash
# For tests that act as the machine's administrator. Sourced instead of lib.sh, it starts the test
# again with mounts of its own, where coopfs is installed and ordinary users may use FUSE.
[[ -v IN_PRIVATE ]] || IN_PRIVATE=1 exec unshare --mount --propagation private "$0" "$@"
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

[[ $(readlink /proc/self/ns/mnt) != "$(readlink "/proc/$PPID/ns/mnt")" ]] ||
    fail 'this test has no mounts of its own'
chmod 755 "$WORK"
mount -t tmpfs -o mode=755 tmpfs /usr/local/sbin
install "$COOPFS" /usr/local/sbin/
cp -a /dev/fuse /usr/local/sbin/fuse
chmod 666 /usr/local/sbin/fuse
mount --bind /usr/local/sbin/fuse /dev/fuse
PATH=/usr/local/sbin:$PATH
