# shellcheck shell=bash
# The work. Each stage gets an empty $system at ./mnt.
: "${system:?}"

# applies STAGE
applies() {
    case $1 in
    rebuild) [[ $system == @(coopfs|btrfs) ]] ;;
    space) [[ $system != floor ]] ;;
    degraded) [[ $system == coopfs ]] ;;
    esac
}

pack_tree() {
    (cd "${TREE:-/usr/include}" && find . -mindepth 1) | sort | awk "NR <= ${ENTRIES:-5000}" >names
    tar --create --file tree.tar --directory "${TREE:-/usr/include}" --no-recursion --files-from names
}

# A plain sync does not reach a FUSE daemon.
flush_all() { sync mnt && sync; }
untar() { tar --extract --file tree.tar --directory mnt/tree && flush_all; }
remove_tree() { rm -rf mnt/tree && flush_all; }

# per_entry COMMAND...: the tree's entries a second.
per_entry() {
    local took
    took=$(seconds "$@")
    echo "$(wc -l <names) / $took"
}

# The repository lies outside, so that all systems can have it. An index that is no newer than its files makes git read them.
in_tree() { git --git-dir "$WORK/git" --work-tree mnt/tree "$@"; }
track_tree() { rm -rf git && in_tree init --quiet && sleep 1 && in_tree add --all; }
ten_statuses() { for _ in {1..10}; do in_tree status --short; done; }
statuses() { echo "10 / $(seconds ten_statuses)"; }

stage_speed() {
    cold_row 'write 1 GiB + fsync, MiB/s' write_big
    cold_row 'cold sequential read, MiB/s' read_big
    [[ $system != coopfs ]] || record_memory 'peak memory of those two, MiB'
    cold_row '4 KiB cold random read, IOPS' read_at_random
    cold_row '4 KiB random overwrite, IOPS' write_at_random --end_fsync=1
    cold_row '4 KiB write + fsync, IOPS' write_at_random --fsync=1
    rm mnt/big
    mkdir mnt/tree
    cold_row 'untar, entries/s' per_entry untar
    cold_row 'cold ls -lR, entries/s' per_entry ls -lR mnt/tree
    track_tree
    in_tree status --short >/dev/null
    warm_row 'git status, runs/s' statuses
    cold_row 'rm -rf, entries/s' per_entry remove_tree
}

stage_noxattr() {
    mkdir mnt/tree
    cold_row 'noxattr: untar, entries/s' per_entry untar
    cold_row 'noxattr: cold ls -lR, entries/s' per_entry ls -lR mnt/tree
}

# four_jobs FILTER OPTION...: the same 1 GiB as one job has, in four files.
four_jobs() { fio_figure "$1" --name=part --directory=mnt --numjobs=4 --group_reporting --size=256M "${@:2}"; }

stage_parallel() {
    cold_row 'four writers + fsync, MiB/s' four_jobs '.write.bw / 1024' --rw=write --bs=1M --create_on_open=1 --end_fsync=1
    cold_row 'four cold readers, MiB/s' four_jobs '.read.bw / 1024' --rw=read --bs=1M
    cold_row 'four 4 KiB cold random readers, IOPS' four_jobs .read.iops --rw=randread --bs=4k --runtime="${SECS:-5}"
}

# fsync_p99 OPTION...: of a log that gets 4 KiB each millisecond, beside the jobs that the options add.
fsync_p99() {
    fio_figure '.sync.lat_ns.percentile["99.000000"] / 1000' --directory=mnt --runtime="${SECS:-5}" --time_based \
        --name=log --rw=write --bs=4k --size=16M --fsync=1 --thinktime=1ms "$@"
}

stage_latency() {
    # ext4 is slow to make files for some seconds after many were deleted.
    sync && sleep 6
    cold_row "fsync's 99th percentile, µs" fsync_p99
    cold_row "the same beside 100 MiB/s, µs" fsync_p99 --name=stream --rw=write --bs=1M --size=900M --rate=100m --create_on_open=1
}

# disk_reads COMMAND...: the bytes that the daemon reads from block devices meanwhile.
disk_reads() {
    local before
    before=$(from_proc io read_bytes)
    "$@" >output
    echo "($(from_proc io read_bytes) - $before)"
}

rebuild_rate() {
    local took
    took=$(seconds "${system}_rebuild")
    echo "1024 / $took"
}

stage_rebuild() {
    local bytes
    write_big >/dev/null
    "${system}_lose_two"
    cold 'rebuild of two disks, MiB of file/s' rebuild_rate
    [[ $system == coopfs ]] || return 0
    record 'two disks: bytes moved per byte rebuilt' \
        "$(field '.repair.cooperative | (.download_bytes + .exchange_bytes) / .rebuilt_bytes')"
    record 'two disks: bytes read per byte rebuilt' \
        "$(field '.repair.cooperative | .disk_read_bytes / .rebuilt_bytes')"
    lose 3
    chill
    bytes=$(disk_reads coopfs_rebuild)
    record 'one disk: bytes read per byte rebuilt, by the kernel' \
        "$bytes / $(field .repair.single.rebuilt_bytes)"
    record_memory 'peak memory of those, MiB'
}

# beside_rebuild COMMAND...: a figure that counts only if the rebuild outlasts it.
beside_rebuild() {
    coopfs_rebuild >/dev/null &
    eventually is '.state == "repairing"'
    "$@"
    holds '.state == "repairing"'
    wait $!
}

stage_degraded() {
    local healthy sequential random during bytes
    write_big 2G >/dev/null
    healthy=$(chill && read_big)
    coopfs_lose_two
    sequential=$(chill && read_big)
    record 'two disks gone: sequential read, of healthy' "$sequential / $healthy"

    chill
    bytes=$(disk_reads job .read.total_ios --rw=randread --bs=4k --number_ios=2000)
    record 'two disks gone: KiB from disks per 4 KiB read, mean' "$bytes / 1024 / $(<output)"
    random=$(chill && SECS=2 read_at_random)
    during=$(chill && SECS=2 beside_rebuild read_at_random)
    record 'during a rebuild: random read, of degraded' "$during / $random"
    coopfs_lose_two
    during=$(chill && beside_rebuild job '.read.bw / 1024' --rw=read --bs=1M --offset=1G)
    record 'during a rebuild: sequential read, of degraded' "$during / $sequential"
    record_memory 'peak memory, degraded and rebuilding, MiB'
}

# Waits until the space on the disks has stood still for a while, and prints it.
settled() {
    local now before=''
    flush_all
    until now=$("${system}_stored" 2>/dev/null) && [[ $now == "$before" ]]; do
        before=$now
        [[ $system != coopfs ]] || sleep 12
    done
    echo "$now"
}

stage_space() {
    local empty size fresh scattered
    mkdir mnt/tree
    empty=$("${system}_stored")
    untar
    size=$(find mnt/tree -type f -printf '%s\n' | jq --slurp add)
    record 'small files: bytes stored per byte' "($(settled) - $empty) / $size"
    [[ $system == coopfs ]] || return 0
    remove_tree
    write_big >/dev/null
    fresh=$(chill && read_big)
    job .write.iops --rw=randwrite --bs=4k --norandommap --io_size=1G --end_fsync=1 >/dev/null
    scattered=$(chill && read_big)
    record 'after 1 GiB of 4 KiB overwrites: sequential read, of fresh' "$scattered / $fresh"
    record 'once that has settled: bytes stored per byte' "$(settled) / pow(2; 30)"
    record 'once that has settled: sequential read, of fresh' "$(chill && read_big) / $fresh"
}
