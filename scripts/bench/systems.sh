# shellcheck shell=bash
# What is measured. SYSTEM_up brings one up at ./mnt, and takes `noxattr` if it has a use for that.
# After SYSTEM_lose_two, SYSTEM_rebuild returns once all redundancy is back.

host_up() { :; }
host_down() { find mnt -mindepth 1 -delete; }
host_stored() { du --summarize --block-size=1 mnt | cut -f 1; }

# shellcheck disable=SC2120  # Its option is optional.
coopfs_up() {
    coopfs format pool --disks 8 >/dev/null
    coopfs mount pool mnt --no-repair ${1:+-o "$1"}
}

coopfs_down() {
    coopfs umount mnt
    rm -r pool
}

coopfs_stored() { du --summarize --total --block-size=1 pool/disk* | awk 'END {print $1}'; }

coopfs_lose_two() {
    lose 2 5
    eventually is '.tolerance == 1'
}

coopfs_rebuild() { coopfs repair pool 2>/dev/null; }

floor_up() {
    "$(dirname "$COOPFS")/examples/floor" mnt "$@" &
    children+=($!)
    eventually is_mounted
}

floor_down() { umount mnt && wait "${children[-1]}" && unset 'children[-1]'; }

# Without direct I/O, each byte would be cached twice.
attach() { truncate --size 2G "images/$1" && losetup --find --show --direct-io=on "images/$1"; }

# btrfs_mount OPTION LOOP...: a loop device that is detached while in use stays until the unmount.
btrfs_mount() {
    local code=0
    mount -t btrfs -o "$(printf 'device=%s,' "${@:2}")noatime,nodiscard,$1" "$2" mnt || code=$?
    losetup --detach "${@:2}"
    return "$code"
}

# Its raid6 is 6+2, and its metadata has three copies.
btrfs_up() {
    local loops
    mkdir images
    mapfile -t loops < <(for disk in {0..7}; do attach "$disk"; done)
    mkfs.btrfs --quiet --nodiscard --data raid6 --metadata raid1c3 "${loops[@]}" &>btrfs.log
    btrfs_mount defaults "${loops[@]}"
}

btrfs_down() { umount mnt && rm -r images; }
btrfs_stored() { du --summarize --block-size=1 images | cut -f 1; }

btrfs_lose_two() {
    local loops
    umount mnt
    rm images/{2,5}
    mapfile -t loops < <(for disk in 0 1 3 4 6 7; do attach "$disk"; done)
    btrfs_mount degraded "${loops[@]}"
}

# It counts its devices from 1, and replaces one at a time.
btrfs_rebuild() {
    local disk loop
    for disk in 2 5; do
        loop=$(attach "$disk")
        btrfs replace start -B --nodiscard $((disk + 1)) "$loop" mnt
        losetup --detach "$loop"
    done
}
