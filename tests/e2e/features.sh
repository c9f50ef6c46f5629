# shellcheck shell=bash
# The stored pool that has every feature on: what scripts/make-fixture.sh puts in it, and what must still be there.
export CREDENTIALS_DIRECTORY=$WORK/credentials

format_with_features() {
    mkdir credentials notes streams
    (umask 077 && echo 'the first passphrase' >credentials/coopfs.passphrase)
    coopfs format pool --disks 10 -n 7 --encrypt --domain left=0,1,2 --domain right=3,4,5 >/dev/null
}

# Each stripe that is written here stays, since a snapshot has it.
use_features() {
    local name
    seq 20000 >mnt/source/lz4
    seq 9000 >mnt/source/only-in-a-snapshot
    coopfs snapshot create pool first
    remount
    coopfs set pool compress=zstd rotational=yes lazy-repair=1h write-margin=0 snapshots=yearly:2
    seq 25000 >mnt/source/zstd
    random_file mnt/source/raw 70K
    rm mnt/source/only-in-a-snapshot
    cp mnt/source/{lz4,clone}
    echo changed | dd of=mnt/source/lz4 bs=1 seek=70000 conv=notrunc status=none
    coopfs snapshot create pool deleted
    mv mnt/source/{zstd,deep/zstd}
    coopfs snapshot create pool second
    coopfs snapshot delete pool deleted
    coopfs send pool first >streams/first
    coopfs send pool second --since first >streams/second
    for name in first second; do manifest "mnt/.coopfs/snapshots/$name/source" >"notes/$name"; done

    fallocate --length 1M mnt/source/preallocated
    echo fixed | tee mnt/source/{immutable,append-only} >/dev/null
    chattr +i mnt/source/immutable
    chattr +a mnt/source/append-only
    echo 'the second passphrase' >new && chmod 600 new
    coopfs passphrase pool --new-passphrase-file new
    mv new credentials/coopfs.passphrase

    # The voters change, a slot is left empty, and stripes of two geometries stay.
    coopfs add pool pool/disk10 --domain left >/dev/null
    coopfs remove pool 4 >/dev/null
    rm -r pool/disk4
    coopfs spare add pool pool/spare >/dev/null
    coopfs task limit pool scrub 50M
    unmount_with_checkpoint
    coopfs mount pool mnt
    "$COOPFS" reshape pool -n 8 --limit 1kB >/dev/null &
    children+=($!)
    eventually is '.geometry.n == 8'
    coopfs task pause pool reshape
    kill $! && { wait $! || true; }
    seq 8000 >mnt/source/wider
    remount
}

# All that the files' manifest leaves out.
describe_features() {
    coopfs get pool --json | jq --sort-keys '{compress, rotational, snapshots, "lazy-repair", "write-margin"}'
    coopfs snapshot list pool --json | jq 'map(select(.kind == "manual") | {name, created, uuid})'
    field '{encrypted, geometry, tasks: [.tasks[].task], task_controls, spares: (.spares | length)}'
    field '.disks[] | {slot, role, domain: (.domain | select(. == "left" or . == "right") // null)}'
    lsattr mnt/source/{immutable,append-only}
    stat --format '%n %s %b' mnt/source/preallocated
}
