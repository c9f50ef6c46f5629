#!/bin/bash
# What the commands refuse, their exit codes, and the ways that a mount ends.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

mkdir a b c full
echo precious >full/letter
ln -s a alias
exits 1 'is not empty' coopfs format pool a b full
exits 1 'is not empty' coopfs format full --disks 8
exits 1 'given twice' coopfs format pool a b a/
exits 1 'given twice' coopfs format pool a b alias
exits 1 'inside the other' coopfs format pool a b a/inner
exits 1 'not be inside' coopfs format a/pool a b c
exits 1 'does not exist' coopfs format pool a b no/such
exits 1 'give --key-file' coopfs format pool a b coopfs://host:7400
exits 1 'coopfs://HOST:PORT' coopfs format pool a b ftp://bucket
exits 2 'k <= d <= n-h; try n=8, k=5, d=6, h=2' coopfs format pool --disks 8 -d 7 --repair-group 2 -k 5
exits 2 'at most 262144; try n=20, k=17, d=17' coopfs format pool --disks 20 -d 18
exits 2 Usage coopfs format pool
same "$(find a b c full -mindepth 1)" full/letter
test ! -e pool
exits 2 '1s to 1h' coopfs mount pool mnt --disk-timeout 0
exits 2 'such as' coopfs mount pool mnt --scrub-interval soon
exits 1 'is not a pool' coopfs status full
exits 1 'no pool is mounted' coopfs umount mnt

coopfs format pool --disks 8 >/dev/null
exits 1 'already a pool' coopfs format pool --disks 8
exits 1 'already a disk' coopfs format other a b pool/disk0
exits 1 'No such file' coopfs mount pool nowhere
exits 1 overlaps coopfs mount pool .
exits 2 '"bogus"' coopfs mount pool mnt -o ro,bogus
holds '.version == 1 and .pid == null and .tolerance == 3 and .damaged_files == []
    and .geometry == {n: 8, k: 5, d: 6, h: 2}
    and (.disks[3] | .slot == 3 and .state == "online" and .checksum_errors == 0)
    and (.repair | keys == ["cooperative", "decode", "single"])
    and all(.repair[]; keys == ["disk_read_bytes", "download_bytes", "exchange_bytes",
                                "rebuilt_bytes", "stripes"])'
same "$(coopfs status pool --watch --json | head -n 2 | jq -r .state | xargs)" 'healthy healthy'

coopfs mount pool mnt/
pid=$(field .pid)
exec 3>mnt/open
exits 1 busy coopfs umount mnt
exec 3>&-
coopfs umount mnt
has_exited "$pid"

# A signal unmounts, and keeps what was never synced, even with a file still open.
for signal in TERM INT; do
    "$COOPFS" mount pool mnt --foreground 2>/dev/null &
    children=($!)
    eventually is_mounted
    echo "$signal" >mnt/last
    [[ $signal == INT ]] || exec 3<mnt/last
    kill "-$signal" "${children[0]}"
    wait "${children[0]}"
    children=()
    exec 3<&-
    is_mounted && fail "SIG$signal left the mount"
    coopfs mount pool mnt -o ro
    same "$(<mnt/last)" "$signal"
    exits 1 'Read-only file system' touch mnt/last
    coopfs umount mnt
done

# After kill -9 it mounts again with all that was synced, and with no index and two disks fewer.
coopfs mount pool mnt
fill 5000001
echo tail >mnt/small
sync mnt/small
kill_daemon
lose 0 1
rm -r pool/index
coopfs mount pool mnt 2>/dev/null
same "$(<mnt/small)" tail
verify

# A plain umount works too, and the pool can be moved to a long path with spaces.
umount mnt
exits 0 healthy coopfs repair pool
moved_to="$(printf 'long name %.0s' {1..15})"
mv pool "$moved_to"
coopfs mount "$moved_to" mnt
verify
exits 0 'by process' coopfs status "$moved_to"
coopfs umount mnt
