#!/bin/bash
# bench-scale.sh [STAGE...]: measures what operations cost in a pool of some size, and in one ten
# times as large. Needs root and 12 GiB of room. The stages are directory, extents, length and
# files. ROUNDS can be set in the environment.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/bench/lib.sh
source scripts/bench/lib.sh
# shellcheck source=scripts/bench/systems.sh
source "$BENCH/systems.sh"

SAMPLE=3000

# timed NAME COUNT COMMAND...: records the microseconds that each of COUNT operations takes.
timed() {
    local took
    took=$(seconds "${@:3}")
    record "$1, µs" "$took * 1e6 / $2"
}

# waited NAME COMMAND...
waited() {
    local took
    took=$(seconds "${@:2}" 2>/dev/null)
    record "$1, s" "$took"
}

# Empties the daemon's caches too.
restart() {
    remount --no-repair
    chill
}

# on_sample COMMAND...: for the paths in ./sample, and durably.
on_sample() { xargs "$@" <sample && sync mnt; }

stage_directory() {
    local name='directory of 20,000 ×'
    seq --format 'mnt/%.0f' $((20000 * times)) >names
    xargs --max-procs 4 touch <names
    shuf --head-count "$SAMPLE" names >sample
    restart
    timed "$name: stat, index cold" "$SAMPLE" on_sample stat
    chill
    timed "$name: stat" "$SAMPLE" on_sample stat
    timed "$name: unlink" "$SAMPLE" on_sample rm
    timed "$name: create" "$SAMPLE" on_sample touch
}

# Holes between the extents keep them from being joined.
stage_extents() {
    local name='file of 25,000 × extents' size=$((25000 * times * 8))k
    job .write.iops --rw=write:4k --bs=4k --size="$size" --io_size=$((25000 * times * 4))k \
        --create_on_open=1 --end_fsync=1 >/dev/null
    restart
    record "$name: 4 KiB read, index cold, µs" "1e6 / $(read_at_random --number_ios="$SAMPLE")"
    cksum mnt/big >/dev/null
    record "$name: 4 KiB read, µs" "1e6 / $(chill && read_at_random --number_ios="$SAMPLE")"
    record "$name: 4 KiB overwrite, µs" "1e6 / $(write_at_random --number_ios="$SAMPLE")"
}

stage_length() {
    local name='file of 512 × MiB' mib=$((512 * times))
    record "$name: write of 1 MiB, µs" "1e6 / $(write_big "${mib}M")"
    record "$name: cold read of 1 MiB, µs" "1e6 / $(chill && read_big)"
    coopfs_lose_two
    chill
    timed "$name: rebuild of two disks, per MiB" "$mib" coopfs_rebuild
    record_memory "$name: peak memory, MiB"
}

# add_files FIRST LAST: directories of a thousand files of 1000 bytes.
add_files() {
    seq --format 'mnt/%.0f' "$1" "$2" | xargs --max-procs 4 -I DIR sh -c \
        'mkdir DIR && head -c 1000000 /dev/urandom | split --bytes 1000 -d --suffix-length 3 - DIR/'
    sync mnt
}

stage_files() {
    local name='100,000 × files' last=$((100 * times))
    add_files 1 $((last - 4))
    timed "$name: create" 4000 add_files $((last - 3)) "$last"
    record_memory "$name: peak memory in making them, MiB"
    kill_daemon
    waited "$name: mount after kill -9" coopfs mount pool mnt
    coopfs umount mnt
    waited "$name: mount after an unmount" coopfs mount pool mnt
    shuf --head-count "$SAMPLE" --input-range 1000-$((last * 1000 + 999)) |
        sed --regexp-extended 's|(.*)(...)|mnt/\1/\2|' >sample
    chill
    timed "$name: read of a file, index cold" "$SAMPLE" on_sample cat
    timed "$name: find, per file" $((last * 1000)) find mnt -size +1
    timed "$name: unlink" "$SAMPLE" on_sample rm
    waited "$name: scrub" coopfs scrub pool
    record_memory "$name: peak memory in those four, MiB"
    coopfs umount mnt
    rm -r pool/index
    waited "$name: mount with no index" coopfs mount pool mnt
}

(($#)) || set -- directory extents length files
check_stages "$@"
for ((round = 1; round <= ${ROUNDS:-3}; round++)); do
    for stage; do
        for times in 1 10; do
            system="× $times"
            echo "round $round: $stage $system" >&2
            coopfs_up
            "stage_$stage"
            coopfs_down
        done
    done
done
report '× 10' '× 1'
