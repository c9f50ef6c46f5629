#!/bin/bash
# bench-snapshots.sh [STAGE...]: measures what snapshots and clones cost. Needs root and 20 GiB of room.
# The stages are size, work, held and clone. ROUNDS can be set in the environment.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/bench/lib.sh
source scripts/bench/lib.sh
# shellcheck source=scripts/bench/systems.sh
source "$BENCH/systems.sh"

ROUNDS=${ROUNDS:-3}

milliseconds() {
    local took
    took=$(seconds "${@:2}")
    record "$1, ms" "$took * 1000"
}

cpu_ticks() { awk '{print $14 + $15}' "/proc/$1/stat"; }

is_idle() {
    local before
    before=$(cpu_ticks "$1")
    sleep 1
    (($(cpu_ticks "$1") - before < 5))
}

settle() { sync mnt && sleep 6 && PATIENCE=600 eventually is_idle "$(field .pid)"; }

# The base has ten files, and the other a million.
stage_size() {
    local round
    mkdir mnt/{0..999}
    touch mnt/0/{0..9}
    [[ $system == base ]] || seq 999 | xargs --max-procs 2 -I DIR sh -c 'cd mnt/DIR && seq 1001 | xargs touch'
    for ((round = 0; round < 2 * ROUNDS - 1; round++)); do
        settle
        milliseconds '10 or a million files: take a snapshot' coopfs snapshot create mnt "$round"
        head -c 1M /dev/urandom | tee mnt/0/{0..9} >/dev/null
        coopfs snapshot create mnt "$round.changed"
        milliseconds '10 or a million files: diff of ten' coopfs snapshot diff mnt "$round"{,.changed}
        milliseconds '10 or a million files: send of those, 10 MiB' coopfs send mnt "$round.changed" --since "$round"
    done
}

# The base has no snapshot, and the other 1000, with a change before each. The last has all files.
stage_work() {
    local name='0 or 1000 snapshots' number
    [[ -e tree.tar ]] || tar --create --file tree.tar --directory /usr/include .
    mkdir mnt/{old,new}
    tar --extract --file tree.tar --directory mnt/old
    write_big >/dev/null
    for number in {1..1000}; do
        dd if=/dev/urandom of=mnt/big bs=4k count=1 seek=$((number * 257)) conv=notrunc status=none
        touch "mnt/old/$number"
        [[ $system == base ]] || coopfs snapshot create mnt "$number"
    done
    settle
    work_on_files "$name, files that the last has" old
    mv mnt/big mnt/kept
    settle
    cold "$name: write, MiB/s" write_big
    per_entry "$name: untar" tar --extract --file tree.tar --directory mnt/new
    settle
    work_on_files "$name, newer files" new
}

# work_on_files NAME DIRECTORY: on that tree and on mnt/big.
work_on_files() {
    cold "$1: cold read, MiB/s" read_big
    cold "$1: 4 KiB cold read, IOPS" read_at_random
    per_entry "$1: cold ls -lR" ls -lR "mnt/$2"
    per_entry "$1: rm -rf" rm -rf "mnt/$2"
    settle
    cold "$1: 4 KiB write + fsync, IOPS" write_at_random --fsync=1
    settle
    cold "$1: 4 KiB overwrite, IOPS" write_at_random --end_fsync=1
}

per_entry() {
    local took entries
    entries=$(tar --list --file tree.tar | wc -l)
    chill
    took=$(seconds sh -c '"$@" && sync mnt' - "${@:2}")
    record "$1, entries/s" "$entries / $took"
}

stage_held() {
    write_big >/dev/null
    settle
    [[ $system == base ]] || coopfs snapshot create mnt before
    job .write.iops --rw=randwrite --bs=4k --number_ios=2621 --end_fsync=1 >/dev/null
    settle
    record '1% of 1 GiB overwritten: held by a snapshot, %' "$(field .capacity.snapshot_bytes) * 100 / 1073741824"
}

# The base has 1 GiB, and the other 10.
stage_clone() {
    local before round
    write_big "$([[ $system == base ]] && echo 1G || echo 10G)" >/dev/null
    settle
    before=$(df_says used)
    for ((round = 0; round < ROUNDS; round++)); do
        chill
        milliseconds '1 or 10 GiB: cp and sync' sh -c "cp mnt/big mnt/$round && sync mnt"
    done
    record '1 or 10 GiB: space that those copies take, bytes' "$(df_says used) - $before"
}

(($#)) || set -- size work held clone
check_stages "$@"
for stage; do
    for _ in $([[ $stage == work ]] && seq "$ROUNDS" || echo once); do
        for system in base other; do
            echo "$stage: $system" >&2
            coopfs_up
            "stage_$stage"
            coopfs_down
        done
    done
done
report other base
