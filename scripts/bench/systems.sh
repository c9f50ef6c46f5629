# shellcheck shell=bash
# What is measured. Each system comes up at ./mnt, and all but the host keep eight disks' worth.
# After SYSTEM_lose_two, SYSTEM_rebuild returns once all redundancy is back.

host_up() { :; }
host_down() { find mnt -mindepth 1 -delete; }
host_stored() { du --summarize --block-size=1 mnt | cut -f 1; }

coopfs_up() {
    coopfs format pool --disks 8 >/dev/null
    coopfs mount pool mnt --no-repair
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

ZPOOL=coopfs-bench-$$
zfs_answers() { zpool list &>/dev/null; }

zfs_up() {
    if ! zfs_answers; then
        zfs-fuse --no-daemon --no-kstat-mount &>zfs.log &
        children+=($!)
        eventually zfs_answers
    fi
    mkdir vdevs
    truncate --size 1G vdevs/{0..7}
    zpool create -o cachefile=none -m "$WORK/mnt" "$ZPOOL" raidz3 "$WORK"/vdevs/{0..7} &>>zfs.log
}

zfs_down() {
    eventually zpool destroy "$ZPOOL" 2>>zfs.log
    rm -r vdevs
    mkdir -p mnt
}

zfs_stored() { du --summarize --block-size=1 vdevs | cut -f 1; }

zfs_lose_two() {
    zpool offline "$ZPOOL" "$WORK"/vdevs/{2,5}
    rm vdevs/{2,5}
    truncate --size 1G vdevs/new{2,5}
}

zfs_is_whole() { [[ $(zpool status "$ZPOOL") != *@(replacing|in progress|DEGRADED)* ]]; }

zfs_rebuild() {
    local disk
    for disk in 2 5; do
        zpool replace "$ZPOOL" "$WORK/vdevs/$disk" "$WORK/vdevs/new$disk" 2>>zfs.log
    done
    PATIENCE=600 eventually zfs_is_whole
}
