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

eventually_idle() { PATIENCE=600 eventually is_idle "$(field .pid)"; }
settle() { sync mnt && sleep 6 && eventually_idle; }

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

# on_both COMMAND...: in each pool's directory. Speed drifts, so they go back to back, and take turns to be first.
on_both() {
    for system in "${turn[@]}"; do (cd "$system" && "$@"); done
}

# 1000 small changes, and for the other a snapshot after each.
make_history() {
    local number
    coopfs_up
    for number in {1..1000}; do
        dd if=/dev/urandom of=mnt/log bs=4k count=1 seek=$((number % 100)) conv=notrunc status=none
        touch "mnt/$number"
        snapshot create "$number"
    done
}
snapshot() { [[ $system == base ]] || coopfs snapshot "$1" mnt "$2"; }
settle_both() { on_both sync mnt && sleep 6 && on_both eventually_idle; }

# The base has no snapshot, and the other 1000. In each round one more has all the files that are then changed.
stage_work() {
    local name='0 or 1000 snapshots' round turn=(base other) SECS=3
    tar --create --file tree.tar --directory /usr/include .
    mkdir -p {base,other}/mnt
    on_both make_history
    for ((round = 0; round < ROUNDS; round++)); do
        turn=("${turn[1]}" "${turn[0]}")
        on_both cold "$name: write, MiB/s" write_big
        on_both per_entry "$name: untar" tar --extract --file ../tree.tar --one-top-level=mnt/tree
        on_both snapshot create last
        settle_both
        on_both cold "$name: cold read, MiB/s" read_big
        on_both cold "$name: 4 KiB cold read, IOPS" read_at_random
        on_both per_entry "$name: cold ls -lR" ls -lR mnt/tree
        on_both at_rest per_entry "$name: rm -rf" rm -rf mnt/tree
        on_both at_rest cold "$name: 4 KiB write + fsync, IOPS" write_at_random --fsync=1 --offset=896M
        on_both at_rest overwrite_and_clear "$name: 4 KiB overwrite, IOPS"
        settle_both
    done
    on_both coopfs_down
}

# What this leaves to be done in the background must not slow the other pool.
at_rest() { "$@" && sleep 4 && eventually_idle; }

overwrite_and_clear() {
    cold "$1" write_at_random --end_fsync=1 --size=896M
    rm mnt/big
    snapshot delete last
}

per_entry() {
    local took entries
    entries=$(tar --list --file "$WORK/tree.tar" | wc -l)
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
    if [[ $stage == work ]]; then
        stage_work
        continue
    fi
    for system in base other; do
        echo "$stage: $system" >&2
        coopfs_up
        "stage_$stage"
        coopfs_down
    done
done
report other base
