# shellcheck shell=bash
# The work. Each stage gets an empty $system at ./mnt.
: "${system:?}"

# applies STAGE
applies() {
    case $1 in
    rebuild) [[ $system != host ]] ;;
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
    cat tree.tar >/dev/null
    took=$(seconds "$@")
    echo "$(wc -l <names) / $took"
}

stage_speed() {
    cold 'write 1 GiB + fsync, MiB/s' write_big
    cold 'cold sequential read, MiB/s' read_big
    [[ $system != coopfs ]] || record_memory 'peak memory of those two, MiB'
    cold '4 KiB cold random read, IOPS' read_at_random
    cold '4 KiB random overwrite, IOPS' write_at_random --end_fsync=1
    cold '4 KiB write + fsync, IOPS' write_at_random --fsync=1
    rm mnt/big
    mkdir mnt/tree
    cold 'untar, entries/s' per_entry untar
    cold 'cold ls -lR, entries/s' per_entry ls -lR mnt/tree
    cold 'rm -rf, entries/s' per_entry remove_tree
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
        [[ $system == host ]] || sleep 12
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
