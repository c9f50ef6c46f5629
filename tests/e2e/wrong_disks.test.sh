#!/bin/bash
# Disks at each other's paths, old copies, strangers, and a second mount.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

path_of() { basename "$(field ".disks[$1].path")"; }
has_rebuilt_nothing() { holds '[.repair[].stripes] == [0, 0, 0]'; }

mkdir mnt2
coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
fill 5000001
random_file mnt/doomed 2000000
coopfs umount mnt

swap pool/disk0 pool/disk5
coopfs mount pool mnt
same "$(field .state) $(path_of 0) $(path_of 5)" 'healthy disk5 disk0'
swap pool/disk0 pool/disk5
swap pool/disk2 pool/disk3
eventually is '.state == "healthy" and (.disks[2].path | endswith("disk3"))'
verify
has_rebuilt_nothing
coopfs umount mnt
swap pool/disk2 pool/disk3

# An old copy is known at once, lacks what came since, and brings nothing back.
cp -a pool/disk1 old
coopfs mount pool mnt
random_file source/later 3000000
cp -a source/later mnt/source/
manifest source >expected
rm mnt/doomed
coopfs umount mnt
put_old_copy() { mv pool/disk1 current && cp -a old pool/disk1 && eventually rm -rf current; }
put_old_copy
exits 3 'old copy' coopfs status pool
holds '.tolerance == 2'

# It does not make up the k disks that a writer needs.
mkdir away
mv pool/disk{0,2,3} away/
exits 5 'disk 1 is an old copy' coopfs mount pool mnt
mv away/* pool/

is_caught_up() { [[ $(shards_of 1 | xargs -n 1 basename) == $(shards_of 7 | xargs -n 1 basename) ]]; }
coopfs mount pool mnt --repair-delay 0 2>/dev/null
await_healthy
eventually is_caught_up
cp -a old staged
swap staged pool/disk1
eventually rm -rf staged 2>/dev/null
await_healthy
eventually is_caught_up
same "$(ls mnt)" source
coopfs umount mnt
survives 0 2 3

# Another pool's disk, and a disk of a copy of this pool that has gone its own way.
coopfs format foreign --disks 8 >/dev/null
cp -a pool fork
coopfs mount fork mnt2
touch mnt2/theirs
coopfs umount mnt2
mv pool/disk4 pool/disk6 away/
mv foreign/disk4 pool/
coopfs mount pool mnt --no-repair 2>/dev/null
before=$(contents pool/disk4; cd fork && contents disk6)
mv fork/disk6 pool/
exits 3 "another pool's disk" coopfs repair pool
exits 3 'is it from a copy' coopfs scrub pool
touch mnt/ours
verify
coopfs umount mnt
exits 1 'different histories' coopfs mount pool mnt
same "$(contents pool/disk4; cd pool && contents disk6)" "$before"
rm -r pool/disk4 pool/disk6
mv away/* pool/

# A second mount is refused, also by way of another directory that names the same disks.
coopfs mount pool mnt 2>/dev/null
pid=$(field .pid)
exits 1 "process $pid has it mounted at \"$WORK/mnt\"" coopfs mount pool mnt2
mkdir twin
jq --arg pool "$WORK/pool/" '.disks[] |= {path: ($pool + .path), mount_point: "/"}' \
    pool/pool.json >twin/pool.json
exits 1 "process $pid has its disks" coopfs mount twin mnt2
exits 1 "process $pid has its disks" coopfs mount twin mnt2 -o ro
await_healthy
