#!/bin/bash
# Makes a pool in a temporary directory, deletes two of its disks, and watches them come back.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

need_fuse_device
if [[ ! -w /dev/fuse ]] || { ((EUID != 0)) && ! command -v fusermount3 >/dev/null; }; then
    echo "You cannot use FUSE yet. Run 'sudo apt-get install fuse3' and" \
        "'sudo chmod 666 /dev/fuse', or run this as root." >&2
    exit 1
fi
build

work=$(mktemp -d)
cleanup() {
    cd /
    if mountpoint -q "$work/mnt"; then
        "$COOPFS" umount "$work/mnt" || fusermount3 -uz "$work/mnt"
    fi
    rm -rf --one-file-system "$work"
}
trap cleanup EXIT
trap 'exit 1' INT TERM
# The compiler's own library is the largest real file that every such machine has.
big=$(find "$(rustc --print sysroot)/lib" -maxdepth 1 -name 'librustc_driver*' -print -quit)
big=${big:-$COOPFS}
cd "$work"
mkdir mnt

coopfs() { "$COOPFS" "$@"; }
show() {
    printf '\n$ %s\n' "$*"
    "$@"
}
verify() {
    diff -r --no-dereference /usr/include mnt/include
    cmp "$big" mnt/big
    echo "all $(find mnt -type f | wc -l) files are right"
}

show coopfs format pool --disks 8
show coopfs mount pool mnt || {
    echo "If FUSE is the trouble: a container needs '--device /dev/fuse --cap-add SYS_ADMIN'." >&2
    exit 1
}
show cp -a /usr/include mnt/
show cp -L "$big" mnt/big
# A remount empties the kernel's cache, so the check below reads from the disks.
show coopfs umount mnt
show coopfs mount pool mnt

show rm -rf pool/disk1 pool/disk6
echo
last='' deadline=$((SECONDS + 300))
until [[ $last == *healthy* ]]; do
    ((SECONDS < deadline)) || { cat pool/coopfs.log >&2; exit 1; }
    state=$(coopfs status pool | sed -n 1p) || true
    [[ $state == "$last" ]] || echo "$state"
    last=$state
    sleep 0.05
done
show coopfs status pool
echo
verify

printf '\nThree other disks can now go, and the rebuilt ones must stand in for them.\n'
show coopfs umount mnt
show rm -rf pool/disk0 pool/disk3 pool/disk7
show coopfs mount pool mnt --no-repair
verify
