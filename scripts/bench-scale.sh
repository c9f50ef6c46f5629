#!/bin/bash
# bench-scale.sh [STAGE...]: measures what operations cost in a pool of some size, and in one ten
# times as large. Needs root and 12 GiB of room. The stages are directory, extents, length and
# files. ROUNDS and RENAMES can be set in the environment.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/bench/lib.sh
source scripts/bench/lib.sh
# shellcheck source=scripts/bench/systems.sh
source "$BENCH/systems.sh"

SAMPLE=3000
# Enough to rewrite all metadata of the larger pool at least once.
RENAMES=${RENAMES:-2000000}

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
    local name='file of 20,000 × extents' size=$((20000 * times * 8))k
    job .write.iops --rw=write:4k --bs=4k --size="$size" --io_size=$((20000 * times * 4))k \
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

# pick_files LAST: puts some files of the directories up to LAST in ./sample, none picked before.
pick_files() {
    [[ -e picks ]] || shuf --head-count $((2 * SAMPLE)) --input-range 1000-$(($1 * 1000 + 999)) |
        sed --regexp-extended 's|(.*)(...)|mnt/\1/\2|' >picks
    head --lines "$SAMPLE" picks >sample
    sed --in-place "1,${SAMPLE}d" picks
}

# 10 MiB of small fsynced writes in a mount of their own. Prints the MiB of new files that stay.
short_mount() {
    touch before
    coopfs mount pool mnt
    dd if=/dev/urandom of=mnt/short bs=16K count=640 oflag=sync status=none
    coopfs umount mnt
    find pool/disk* -newer before \( -name 'journal-*' -o -path '*/shards-*/*' \) -printf '%s\n' |
        jq --slurp 'add / 1048576'
}

# With the index in memory, all that the daemon writes to a device is the pool's metadata.
rename_at_length() {
    local before
    mkdir pool/index
    mount -t tmpfs -o size=2G index pool/index
    coopfs mount pool mnt 2>/dev/null
    before=$(from_proc io write_bytes)
    python3 "$BENCH/rename.py" mnt "$RENAMES"
    sync mnt
    record "$1: metadata written for each rename, bytes" "($(from_proc io write_bytes) - $before) / $RENAMES"
    record_memory "$1: peak memory in those renames, MiB"
    coopfs umount mnt
    umount pool/index
    coopfs mount pool mnt 2>/dev/null
}

stage_files() {
    local name='200,000 × files' last=$((200 * times))
    rm -f picks
    coopfs umount mnt
    record "$name: a short mount of the empty pool leaves, MiB" "$(short_mount)"
    coopfs mount pool mnt
    add_files 1 $((last - 100))
    timed "$name: create" 100000 add_files $((last - 99)) "$last"
    record_memory "$name: peak memory in making them, MiB"
    kill_daemon
    waited "$name: mount after kill -9" coopfs mount pool mnt
    coopfs umount mnt
    record "$name: a short mount leaves, MiB" "$(short_mount)"
    record "$name: index, MiB" "$(du --summarize --block-size=1M pool/index | cut -f 1)"
    waited "$name: status, not mounted" coopfs status pool
    waited "$name: mount after an unmount" coopfs mount pool mnt
    record "$name: memory after that mount, MiB" "$(from_proc status VmRSS) / 1024"
    waited "$name: status" coopfs status pool
    pick_files "$last" && chill
    timed "$name: unlink, index cold" "$SAMPLE" on_sample rm
    pick_files "$last" && chill
    timed "$name: read of a file, index cold" "$SAMPLE" on_sample cat
    timed "$name: find, per file" $((last * 1000)) find mnt -size +1
    timed "$name: unlink, after that find" "$SAMPLE" on_sample rm
    waited "$name: scrub" coopfs scrub pool
    record_memory "$name: peak memory in those five, MiB"
    coopfs umount mnt
    rm -r pool/index
    waited "$name: mount with no index" coopfs mount pool mnt
    record_memory "$name: peak memory in that mount, MiB"
    coopfs umount mnt
    rm -r pool/index
    rename_at_length "$name"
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
