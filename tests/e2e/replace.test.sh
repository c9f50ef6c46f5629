#!/bin/bash
# Replacing working and dead disks, mounted and not; limits, Ctrl-C, and spares.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

at() { [[ $(field ".disks[$1].path") == "$WORK/$2" ]]; }
is_copying() { is 'any(.progress[]; .task == "copy" and .done.bytes > 0)'; }

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
fill 100000001

mkdir full 'new 1'
touch full/letter
exits 2 'needs a new directory' coopfs replace pool 1
exits 1 'slot 8 is no disk' coopfs replace pool 8 other
exits 1 'is no disk of the pool' coopfs replace pool full other
exits 1 '"letter"' coopfs replace pool 1 other 2 full
exits 1 'is disk 2 already' coopfs replace pool 1 pool/disk2
exits 1 'inside the other' coopfs replace pool 1 pool/disk2/inner
exits 1 'own mount' coopfs replace pool 1 mnt/inner
exits 1 'given twice' coopfs replace pool 1 other 2 other/
exits 1 'given twice' coopfs replace pool 1 other pool/disk1 another
exits 1 'not being replaced' coopfs replace pool --cancel 1
test ! -e other
holds '.replacements == [] and .state == "healthy"'

# A working disk is copied while files are written, and redundancy never drops.
"$COOPFS" replace mnt pool/disk1/ 'new 1/' --limit 6M >/dev/null 2>progress &
children=($!)
eventually is_copying
exits 0 incoming coopfs status pool
while kill -0 "${children[0]}" 2>/dev/null; do
    random_file "mnt/source/during-$RANDOM" 700000
    sync mnt
    holds '.tolerance == 3'
done
wait "${children[0]}"
children=()
grep -q '^copy: .*%.*/s' progress
at 1 'new 1'
holds '.state == "healthy" and all(.repair[]; .stripes == 0)'
manifest mnt/source >expected
exits 0 'errors: 0' coopfs scrub pool
exits 0 healthy coopfs replace pool pool/disk1 'new 1'

# A cancelled copy leaves the old disk in place, and a killed one is finished by the next mount.
"$COOPFS" replace pool 2 pool/new2 --limit 1M >/dev/null 2>progress &
children=($!)
eventually is_copying
coopfs replace pool --cancel 2 >/dev/null 2>&1
wait "${children[0]}" && fail 'a cancelled replacement passed for done'
grep -q cancelled progress
at 2 pool/disk2
"$COOPFS" replace pool 2 pool/new2 --limit 1M >/dev/null 2>&1 &
children=($!)
eventually is_copying
kill_daemon
wait "${children[0]}" && fail 'a killed replacement passed for done'
children=()
exits 0 "coopfs replace $WORK/pool 2 $WORK/pool/new2" coopfs status pool
coopfs mount pool mnt --no-repair
exits 0 'finish the replacement' coopfs status pool
remount
eventually at 2 pool/new2
coopfs umount mnt

# Two dead disks and a working one in one go, unmounted. The dead ones are repaired together.
lose 3 4
exits 0 healthy coopfs replace pool 3 pool/new3 pool/disk4 pool/new4 5 pool/new5
test ! -e pool/disk3
only cooperative
moved cooperative 7 3

# Ctrl-C stops an unmounted job, and the next one does only the rest.
lose 0 6
before=$(field .repair.cooperative.stripes)
total=$(shards_of 7 | wc -l)
set -m
"$COOPFS" repair pool --limit 4M >/dev/null 2>progress &
set +m
children=($!)
eventually is ".repair.cooperative.stripes > $before and .rebuild.flows != []"
screen=$(coopfs status pool --watch | head -n 32 || true)
for text in 'repairing' '%, ' '/s' '2.33 moved and 3.00 read' '3.00 (one forwards) or 5.00' '[0 +]' 'to disk 6' '=> '; do
    [[ $screen == *"$text"* ]] || fail "no '$text' in: $screen"
done
kill -INT "${children[0]}"
wait "${children[0]}" && fail 'an interrupted repair passed for done'
children=()
grep -q interrupted progress
exits 3 "coopfs repair $WORK/pool" coopfs status pool
exits 0 'repair: 100%' coopfs repair pool
holds ".repair.cooperative.stripes == $before + $total"

# Spares take over together from disks that stay away, and survive the pool's directory.
coopfs spare add pool pool/spare-a pool/spare-b spare-c spare-d >/dev/null 2>&1
exits 1 'in the pool already' coopfs spare add pool spare-c
exits 1 'is not a spare' coopfs spare remove pool full
coopfs spare remove pool spare-d/ >/dev/null
rm pool/pool.json
coopfs recover pool 'new 1' pool/new{2,3,4,5} >/dev/null 2>&1
holds '(.spares | length == 3) and .state == "healthy"'
touch pool/spare-a/letter
holds '.spares[0].problem | contains("letter")'
coopfs mount pool mnt --spare-delay 1h
for slot in 0 6; do
    mv "pool/disk$slot" "away$slot"
    touch "pool/disk$slot"
done
exits 3 "coopfs replace $WORK/pool 0 NEW_DIR0 6 NEW_DIR6" coopfs status pool
holds '.spares | length == 3'
remount --spare-delay 1 2>/dev/null
await_healthy
at 0 pool/spare-b
at 6 spare-c
only cooperative
coopfs umount mnt

# With its three oldest disks gone, the pool stands on the new ones.
rm -r pool/disk7 'new 1' pool/new2 pool/index
coopfs mount pool mnt --no-repair 2>/dev/null
verify
