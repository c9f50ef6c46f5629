#!/bin/bash
# Snapshots as programs see them: browsing, restoring, clones, diff, rollback and the schedule.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

snaps=mnt/.coopfs/snapshots
names() { coopfs snapshot list pool --json | jq --raw-output 'map(.name) | join(" ")'; }
stored() { sync mnt && df_says used; }
chmod 755 "$WORK"
coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt -o allow_other --repair-delay 0
mkdir mnt/source
cp -a /usr/include/linux/netfilter mnt/source/
random_file mnt/source/big 20M
ln mnt/source/big mnt/source/link
ln -s big mnt/source/symlink
(umask 077 && echo one >mnt/source/private)
setfattr -n user.colour -v blue mnt/source/big
setfacl -m u:daemon:r mnt/source/private
whole() { manifest "$1" && getfacl --numeric "$1/private" | tail -n +2; }
truncate --size 9M mnt/source/sparse
whole mnt/source >expected

# A pool that has had no snapshot has no such name, and the kernel does not remember that.
[[ ! -e mnt/.coopfs ]]
coopfs snapshot create mnt one
kill_daemon
coopfs mount pool mnt -o allow_other --repair-delay 0
same "$(ls -A mnt) $(ls "$snaps")" 'source one'
exits 1 'already' coopfs snapshot create mnt one
exits 2 "a snapshot's name" coopfs snapshot create mnt ../x
exits 1 'no snapshot' coopfs snapshot delete mnt two
[[ ! -e $snaps/two ]]

# The same size and time must not make two versions pass for one file.
echo two >mnt/source/private
touch --reference "$snaps/one/source/private" mnt/source/private
coopfs snapshot create mnt two
exits 1 differ diff --brief "$snaps"/{one,two}/source/private
same "$(tar -C mnt -c source/big .coopfs/snapshots/{one,two}/source/big | tar -tv | grep -c '^-')" 3
same "$(coopfs snapshot diff mnt one two)" $'M\t/source/private'
exits 1 'Permission denied' setpriv --reuid nobody cat "$snaps/one/source/private"
same "$(setpriv --reuid daemon cat "$snaps/one/source/private")" one
for change in 'touch new' 'rm big' 'chmod 0 big' 'mv big x' 'truncate -s0 big' 'mkdir ../../x' 'setfattr -x user.colour big'; do
    exits 1 'Read-only file system' env --chdir "$snaps/one/source" sh -c "$change"
done

rm -r mnt/source
lose 1 6
eventually is '.repair.cooperative.stripes > 0 and .state == "healthy"'
same "$(whole "$snaps/one/source")" "$(<expected)"
eventually is '.capacity.snapshot_bytes > 20971520'
same "$(df --block-size=1M --output=used "$snaps" | awk 'END {print $1}')" 21

# A restore and a copy of that take no room, and the copy's data is not taken for a hole.
before=$(stored)
cp -a "$snaps/one/source" mnt/
cp mnt/source/big mnt/clone
cp --sparse=always mnt/clone outside
cmp outside "$snaps/one/source/big"
same "$(whole mnt/source) $(stat --format '%h %b' mnt/source/{big,sparse} | xargs)" "$(<expected) 2 40960 1 0"
(($(stored) - before < 200000))

exits 1 'unmount it first' coopfs snapshot rollback mnt two
coopfs umount mnt
coopfs snapshot rollback pool two
coopfs mount pool mnt
same "$(ls mnt) $(<mnt/source/private)" 'source two'
undo=$(names | cut -d ' ' -f 3)
cmp outside "$snaps/$undo/clone"

coopfs set mnt snapshots=hourly:1
has_scheduled() { [[ $(names) == *auto-* ]]; }
eventually has_scheduled
coopfs set mnt snapshots=none

# A file that is open in a deleted snapshot gives no bytes that are not its own.
exec 3<"$snaps/$undo/source/big"
rm -r mnt/source
for name in $(names); do coopfs snapshot delete mnt "$name"; done
exits 1 'Stale file handle' cat <&3
exec 3<&-
same "$(ls "$snaps")" ''
is_empty() { (($(stored) < 200000)); }
eventually is_empty
coopfs scrub mnt >/dev/null
holds '.scrub.last.errors == 0 and .capacity.snapshot_bytes == 0'
