#!/bin/bash
# A stored pool of each format version opens whole, before and after an upgrade. One from a later
# release is refused, untouched.
fixtures=$(realpath "$(dirname "$0")/../fixtures")
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

unpack() {
    rm -rf pool
    tar --extract --file "$1"
}

# The format version of each disk's label.
versions() { for slot in {0..7}; do od -An -tu1 -j4 -N1 "pool/disk$slot/coopfs-label"; done | tr -d ' \n'; }

for fixture in "$fixtures"/*.tar.gz; do
    [[ $fixture != *-features.* ]] || continue
    unpack "$fixture"
    if [[ $fixture == *-degraded.* ]]; then
        exits 3 degraded coopfs status pool
        survives 4
        exits 0 healthy coopfs repair pool
    fi
    exits 0 healthy coopfs status pool
    # Without three disks, reads depend on the layout of the parity too.
    survives
    survives 0 1 2
    survives 3 5 7
    rm pool/pool.json
    coopfs recover pool pool/disk{3..7} >/dev/null
    coopfs mount pool mnt
    verify
    echo new >mnt/new
    exits 0 'errors: 0' coopfs scrub pool
    coopfs umount mnt
    [[ $fixture != */version-1* ]] || same "$(versions)" 11111111

    unpack "$fixture"
    exits 0 'format version 2' coopfs upgrade pool
    coopfs repair pool >/dev/null
    same "$(versions) $(jq .version pool/pool.json)" '22222222 2'
    survives 0 3 6
done

# An upgrade under a mount rewrites no shard. A disk that is away follows when it is back.
fixture=$fixtures/version-1.tar.gz
unpack "$fixture"
coopfs mount pool mnt
exits 0 'version 1, until' coopfs status mnt
exits 0 'rotational=auto' coopfs get mnt
exits 1 'coopfs upgrade' coopfs set mnt rotational=yes
remount
before=$(shards)
mv pool/disk5 away && touch pool/disk5
exits 0 'disk 5 at' coopfs upgrade mnt
coopfs set mnt rotational=yes
rm pool/disk5 && mv away pool/disk5
await_healthy
is_upgraded() { [[ $(versions) == 22222222 ]]; }
eventually is_upgraded
same "$(shards)" "$before"
verify
kill_daemon
rm -r pool/index pool/pool.json
coopfs recover pool pool/disk{3..7} >/dev/null
holds '.format_version == 2'
same "$(coopfs get pool --json)" '{"compress":"none","lazy-repair":"0s","rotational":"yes","snapshots":"none","write-margin":"1"}'
exits 2 'auto, yes, no' coopfs set pool rotational=no rotational=maybe
coopfs set pool ROTATIONAL=No
same "$(coopfs get pool | grep rotational)" rotational=no
coopfs mount pool mnt -o ro
exits 1 'read-only' coopfs set mnt rotational=yes
coopfs umount mnt

# poke FILE OFFSET BYTE: changes a byte of the first frame, and puts its checksums right. The end of
# gzip's output has the CRC-32 of its input.
poke() {
    local body_len
    body_len=$(od -An -tu4 -j8 -N4 "$1")
    put() { dd of="$1" bs=1 seek="$2" conv=notrunc status=none; }
    crc() { dd if="$1" bs=1 skip="$2" count="$3" status=none | gzip | tail -c 8 | head -c 4; }
    printf '%b' "$3" | put "$1" "$2"
    crc "$1" 20 $((body_len)) | put "$1" 12
    crc "$1" 0 16 | put "$1" 16
}

is_refused() {
    local before
    before=$(contents pool/disk* pool/pool.json)
    exits 1 "$1" coopfs mount pool mnt
    exits 1 "$1" coopfs mount pool mnt -o ro
    exits 1 "$1" coopfs status pool
    exits 1 "$1" coopfs repair pool
    exits 1 "$1" coopfs scrub pool
    exits 1 "$1" coopfs recover pool pool/disk*
    same "$(contents pool/disk* pool/pool.json)" "$before"
    unpack "$fixture"
}

unpack "$fixture"
sed -i 's/"version": 1/"version": 3/' pool/pool.json
is_refused 'format version 3'
poke pool/disk4/coopfs-label 4 '\x03'
is_refused 'format version 3'
last_segment() { find pool/disk0 -name 'journal-*' | sort --version-sort | tail -n 1; }
poke "$(last_segment)" 4 '\x04'
is_refused 'format version 4'
# A record that is whole and cannot be decoded is no torn write. Its epoch becomes an endless number.
poke "$(last_segment)" 20 '\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff'
is_refused 'a field that this coopfs does not know'
poke pool/disk4/coopfs-label 22 '\x10'
is_refused 'unknown incompatible features 0x10'

# An unknown read-only feature lets it be read, and a compatible one written too.
poke pool/disk4/coopfs-label 21 '\x01'
before=$(contents pool/disk*)
exits 0 'can only read' coopfs mount pool mnt
verify
exits 1 'Read-only file system' touch mnt/new
exits 0 'can only read' coopfs scrub pool
coopfs umount mnt
same "$(contents pool/disk*)" "$before"
unpack "$fixture"
poke pool/disk4/coopfs-label 20 '\x01'
coopfs mount pool mnt
touch mnt/new
