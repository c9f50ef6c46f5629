#!/bin/bash
# make-fixture.sh NAME [BINARY]: stores a small pool in tests/fixtures/NAME.tar.gz, as this build or
# BINARY writes it. A NAME that ends in -killed or -degraded leaves the pool in that state, and
# one that ends in -features turns every feature on. Every later release must open the fixtures of a
# released format, so those are never made again. Needs root.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

fixture=$PWD/tests/fixtures/${1:?usage: make-fixture.sh NAME [BINARY]}.tar.gz
install_packages acl attr fuse3 jq
if (($# > 1)); then COOPFS=$2; else build; fi
# shellcheck source=tests/e2e/lib.sh
source tests/e2e/lib.sh

if [[ $1 == *-features ]]; then
    # shellcheck source=tests/e2e/features.sh
    source "$TESTS/features.sh"
    format_with_features
else
    coopfs format pool --disks 8 >/dev/null
fi
coopfs mount pool mnt
mkdir -p mnt/source/deep/er
(
    cd mnt/source
    seq 12000 >numbers
    echo overwritten | dd of=numbers bs=1 seek=30000 conv=notrunc status=none
    echo far | dd of=sparse bs=1 seek=10000000 status=none
    echo odd >$'odd \xff\n"name"'
    touch deep/er/empty
    ln numbers deep/hard
    ln -s ../numbers deep/link
    mkfifo fifo
    chown 12:34 sparse
    chmod 4751 sparse
    setfattr --name user.colour --value 0x00ff0a numbers
    setfacl --modify u:56:r,d:g:78:rx deep
    touch deep/heir
    chmod g-r deep/heir
    fallocate --punch-hole --offset 100 --length 9000 numbers
    touch --date='1969-07-20 20:17:40.123456789' numbers
)

# A checkpoint, a rebuilt disk and a scrub.
remount
unmount_with_checkpoint
same "$(find pool -name journal-1-1)" ''
coopfs mount pool mnt
lose 2
coopfs repair pool >/dev/null
coopfs scrub pool >/dev/null

extra=()
case $1 in
*-degraded)
    # Two disks miss a file and a deletion, and one of them never comes back.
    random_file mnt/short-lived 30K
    remount
    for slot in 0 1; do mv "pool/disk$slot" "away$slot" && touch "pool/disk$slot"; done
    seq 5000 >mnt/source/while-away
    rm mnt/short-lived
    remount --no-repair
    ;;
*-features)
    use_features
    extra=(credentials notes streams)
    ;;
*-killed)
    # The index is left as it was at the kill, behind the journal.
    head -c 600000 /dev/zero | tr '\0' x >mnt/source/sealed-since
    extra=(pool/index)
    ;;
esac

# A crash leaves records to replay, a stripe that was never sealed, and a deleted open file.
echo 'only in the journal' >mnt/source/tail
exec 3>mnt/deleted
echo gone >&3
rm mnt/deleted
sync mnt
manifest mnt/source >expected
[[ $1 != *-features ]] || describe_features >notes/features
kill_daemon
exec 3>&-

[[ ! -d away0 ]] || { rm pool/disk{0,1} && mv away0 pool/disk0; }
tar --create --sparse --gzip --file "$fixture" --sort name --owner 0 --group 0 --numeric-owner \
    --exclude 'reserve*' expected pool/pool.json pool/disk* "${extra[@]}"
