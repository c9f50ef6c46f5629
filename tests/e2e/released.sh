#!/bin/bash
# This build and the one in $RELEASED, as mounts and as servers. scripts/check-release.sh runs it.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "$0")/cluster.sh"

released() { "$RELEASED" "$@"; }

# restart BINARY NUMBER...
restart() {
    local number
    for number in "${@:2}"; do kill_server "$number"; done
    COOPFS=$1 serve "${@:2}"
}

# works_under BINARY: it reads, writes, deletes, rebuilds two disks, scrubs and makes a checkpoint.
works_under() {
    local COOPFS=$1
    coopfs mount pool mnt --no-repair
    verify
    random_file source/big.iso 20M
    cp -a source/big.iso mnt/source/
    manifest source >expected
    sync mnt
    lose 1 6
    exits 0 healthy coopfs repair pool
    exits 0 'errors: 0' coopfs scrub pool
    for number in {1..70}; do dd if=/dev/urandom iflag=fullblock of="mnt/$number" bs=1100K count=1 conv=fsync status=none; done
    unmount_with_checkpoint
}

# is_refused TEXT: by the release, with nothing written.
is_refused() {
    local before command
    before=$(contents "$DISK"* pool/pool.json)
    for command in 'mount pool mnt' 'mount pool mnt -o ro' 'status pool' 'repair pool' 'scrub pool'; do
        # shellcheck disable=SC2086  # It is several words.
        exits 1 "$1" released $command
    done
    same "$(contents "$DISK"* pool/pool.json)" "$before"
}

take_turns() {
    coopfs mount pool mnt
    rm -rf source
    fill 20M
    coopfs umount mnt
    for binary in "$RELEASED" "$COOPFS" "$RELEASED" "$COOPFS"; do works_under "$binary"; done
    holds '.format_version == 1'
}

# Local disks.
DISK=pool/disk
released format pool --disks 8 >/dev/null
take_turns
released mount pool mnt
exits 1 'mounted by an older coopfs' coopfs upgrade mnt
exits 0 'rotational=auto' coopfs get mnt
coopfs umount mnt
cp pool/pool.json before.json
mkdir away
mv pool/disk{0,1} away/ && touch pool/disk{0,1}
coopfs upgrade pool 2>/dev/null
is_refused 'format version 2'
# The fewest upgraded disks that it can meet, and no hint in the pool's file.
cp before.json pool/pool.json
rm pool/disk{0,1} && mv away/disk{0,1} pool/ && mv pool/disk{5..7} away/
is_refused 'format version 2'
exits 1 'format version 2' released recover other pool/disk{0..4}
mv away/disk{5..7} pool/
works_under "$COOPFS"
rm -r pool

# Servers of both releases.
DISK=served/disk
COOPFS=$RELEASED serve 0 1 2 3
serve 4 5 6 7
# shellcheck disable=SC2046  # One word for each.
exits 0 'gets format version 1' coopfs format pool $(urls {0..7}) --key-file key
take_turns
exits 1 "at $(urls 0), $(urls 1)" coopfs upgrade pool
restart "$COOPFS" 0 1 2
kill_server 3
exits 0 'if its server has been updated' coopfs upgrade pool
COOPFS=$RELEASED serve 3
exits 3 'update coopfs there' coopfs status pool
restart "$COOPFS" 3
works_under "$COOPFS"
jq '.version = 1' pool/pool.json >before.json && mv before.json pool/pool.json
is_refused 'update coopfs on the machine that mounts'
restart "$RELEASED" 7
exits 3 'update coopfs there' coopfs status pool
# shellcheck disable=SC2046  # One word for each.
exits 0 'its server is too old' coopfs recover other $(urls {0..7}) --key-file key
COOPFS=$RELEASED serve 8
exits 1 'update coopfs there' coopfs replace pool 7 "$(urls 8)"
echo 'both releases work together'
