# shellcheck shell=bash
# Small filesystems in image files, and real faults on them. Sourced instead of lib.sh.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

# new_image DIRECTORY SIZE [ext4|xfs]: xfs needs 300M or more.
new_image() {
    mkdir -p "$1"
    truncate --size "$2" "$1.img"
    "mkfs.${3:-ext4}" -q "$1.img" >/dev/null
    attach "$1"
}

attach() { mount -o loop "$1.img" "$1"; }

# Fault tools act on whichever filesystem holds a path, so each first checks that it is ours.
loop_of() {
    local device
    device=$(findmnt --noheadings --output SOURCE --mountpoint "$WORK/$1")
    [[ $(losetup --noheadings --output BACK-FILE "$device") == "$WORK/$1.img" ]] ||
        fail "$1 is not this test's image"
    echo "$device"
}

# The filesystem forgets what was not flushed, and gives EIO from then on.
shut_down() {
    loop_of "$1" >/dev/null
    xfs_io -x -c shutdown "$1"
}

reattach() {
    eventually umount "$1" 2>/dev/null
    attach "$1"
}

freeze() {
    loop_of "$1" >/dev/null
    frozen+=("$WORK/$1")
    fsfreeze --freeze "$1"
}

thaw() {
    loop_of "$1" >/dev/null
    fsfreeze --unfreeze "$1"
    frozen=()
}

# As ext4 does by itself when it meets damage.
turn_read_only() {
    local device
    device=$(loop_of "$1")
    mount -o remount,errors=remount-ro "$1"
    echo test >"/sys/fs/ext4/${device##*/}/trigger_fs_error"
}

# Takes every block, with a file called filler. No image here is larger than the count.
fill_up() {
    local size
    loop_of "$1" >/dev/null
    for size in 1M 4K 4K; do
        dd if=/dev/zero of="$1/filler" bs="$size" count=2000 oflag=append conv=notrunc \
            status=none 2>/dev/null || true
        sync "$1/filler"
    done
}
