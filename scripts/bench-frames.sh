#!/bin/bash
# bench-frames.sh [STAGE...]: measures what compression saves, and what it and encryption cost. Needs root and
# 4 GiB of room. The stages are speed and size. ROUNDS can be set in the environment.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
install_packages btrfs-progs
# shellcheck source=scripts/bench/lib.sh
source scripts/bench/lib.sh
# shellcheck source=scripts/bench/systems.sh
source "$BENCH/systems.sh"

echo 'for the benchmark' >coopfs.passphrase

tar --create --file tree.tar --directory /usr/include .
SIZE=$(find /usr/include -type f -printf '%s\n' | jq --slurp add)

# The encrypted pool has the default codec.
up() {
    local options=(--compress "$system")
    unset CREDENTIALS_DIRECTORY
    [[ $system != encrypted ]] || { options=(--encrypt) && export CREDENTIALS_DIRECTORY=$PWD; }
    coopfs format pool --disks 8 "${options[@]}" >/dev/null
    coopfs mount pool mnt --no-repair
}

untar() { tar --extract --file tree.tar --directory mnt && sync mnt; }
copy_in() { dd if=text of=mnt/big bs=1M conv=fsync status=none; }

stage_speed() {
    local round took
    for round in $(seq $(((1 << 30) / $(stat --format %s tree.tar) + 1))); do cat tree.tar; done >text
    truncate --size 1G text
    for ((round = 1; round <= ${ROUNDS:-5}; round++)); do
        for system in none lz4 zstd encrypted; do
            up
            cold 'random data: write, MiB/s' write_big
            cold 'random data: cold read, MiB/s' read_big
            SECS=3 cold 'random data: 4 KiB cold read, IOPS' read_at_random
            rm mnt/big
            cat text >/dev/null
            took=$(seconds copy_in)
            record 'text: write, MiB/s' "1024 / $took"
            cold 'text: cold read, MiB/s' read_big
            SECS=3 cold 'text: 4 KiB cold read, IOPS' read_at_random
            took=$(seconds untar)
            record 'untar, MB/s' "$SIZE / 1e6 / $took"
            coopfs_down
        done
    done
    rm text
}

# One device, with one copy of its metadata.
btrfs_used() {
    local empty
    used() { btrfs filesystem usage --raw mnt | awk '$1 == "Used:" {print $2; exit}'; }
    truncate --size 2G image
    mkfs.btrfs --quiet --metadata single image >/dev/null
    mount -o loop,compress=zstd image mnt
    empty=$(used)
    untar
    btrfs filesystem sync mnt
    echo $(($(used) - empty))
    umount mnt
    rm image
}

stage_size() {
    local empty used
    for system in none lz4 zstd encrypted; do
        up
        coopfs umount mnt
        empty=$(coopfs_stored)
        coopfs mount pool mnt
        untar
        remount
        record 'headers: bytes on the disks for each byte' "($(coopfs_stored) - $empty) / $SIZE"
        record 'headers: the same before parity' "($(coopfs_stored) - $empty) * 5 / 8 / $SIZE"
        coopfs_down
    done
    used=$(btrfs_used)
    system=zstd record 'headers: btrfs with compress=zstd' "$used / $SIZE"
}

(($#)) || set -- speed size
check_stages "$@"
for stage; do "stage_$stage"; done
report none lz4 zstd
report encrypted lz4
