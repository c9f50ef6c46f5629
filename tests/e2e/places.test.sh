#!/bin/bash
# Disks are rebuilt only where they belong, and the journal says which disks those are.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

# new_disk DIRECTORY [SIZE]
new_disk() { mkdir -p "$1" && mount -t tmpfs -o "size=${2:-200M}" tmpfs "$1"; }
edit() { jq "$1" pool/pool.json >edited && mv edited pool/pool.json; }
# is_left_alone TEXT: disk 3 stays offline for that reason, even in a repair.
is_left_alone() {
    exits 3 "$1" coopfs repair pool
    holds '.disks[3].state == "offline"'
    test ! -e d3/nas
}

for slot in {0..7}; do new_disk "d$slot"; done
same "$(coopfs format pool d{0..7}/nas 2>&1 >/dev/null)" ''
coopfs mount pool mnt --repair-delay 0
fill 20000001
holds '.warnings == [] and .writable'

# A deleted directory heals, whatever else its filesystem holds.
echo precious >d3/letter
eventually rm -r d3/nas 2>/dev/null
eventually is '.state == "healthy" and .repair.single.stripes > 0'

umount --lazy d3
new_disk stick
echo precious >stick/photo
mount --bind stick d3
is_left_alone 'holds other files'
remount --repair-delay 0 2>/dev/null
is_left_alone 'holds other files'
umount d3
new_disk d3 20M
is_left_alone 'is too small'
holds '.capacity.available_bytes > 800000000'
umount d3
mkdir d4/inner
mount --bind d4/inner d3
is_left_alone 'holds other files'
# When asked, it warns and goes ahead.
exits 0 'share a device' coopfs replace pool 3 d3/nas
holds '.warnings == [{code: "shared_device", text: "disks 3, 4 share a device, so only 2 devices may fail"}]'
umount --lazy d3
new_disk d3
eventually is '.state == "healthy" and .warnings == [] and .replacements == []'
test -e d3/nas/coopfs-label

# The warning comes before the work.
cp pool/pool.json before.json
mkdir new
"$COOPFS" replace pool 2 new/nas --limit 1K >/dev/null 2>warned &
children=($!)
eventually grep -q 'warning: .*new/nas.*is a disk not mounted' warned
coopfs replace pool --cancel 2 >/dev/null 2>&1
wait "${children[0]}" || true
children=()
rm -r new/nas
new_disk small 100M
exits 0 'the pool would shrink' coopfs spare add pool small/nas
coopfs spare remove pool small/nas >/dev/null
coopfs umount mnt

# shellcheck disable=SC2088  # It is what a user might type.
edit '.disks[5].path = "~/p"'
exits 0 pool.json coopfs status pool
exits 0 'warning: pool.json named' coopfs mount pool mnt --repair-delay 0
holds ".state == \"healthy\" and .disks[5].path == \"$WORK/d5/nas\""
test ! -e 'pool/~'
cmp before.json pool/pool.json

# Of two copies of a disk the later one is used, whichever answers first.
remount
cp -a d2/nas d0/copy
random_file source/later 3000000
cp -a source/later mnt/source/
manifest source >expected
coopfs umount mnt
swap d0/nas d0/copy
for _ in {1..10}; do
    holds ".disks[2].path == \"$WORK/d2/nas\" and (.disks[0].reason | contains(\"second copy\"))"
done
swap d0/nas d0/copy
rm -r d0/copy

# A pool's file from before one replacement, and from before those of all disks.
for slots in 2 '0 1 3 4 5 6 7'; do
    coopfs mount pool mnt
    for slot in $slots; do
        new_disk "e$slot"
        exits 0 healthy coopfs replace pool "$slot" "e$slot/nas"
    done
    random_file "source/after $slots" 100000
    cp -a "source/after $slots" mnt/source/
    manifest source >expected
    unmount_with_checkpoint
    retired=$(contents d2)
    cp pool/pool.json after.json
    cp before.json pool/pool.json
    exits 0 'warning: pool.json named' coopfs mount pool mnt
    verify
    holds '.state == "healthy"'
    coopfs umount mnt
    cmp after.json pool/pool.json
    same "$(contents d2)" "$retired"
done

# A spare, and a replacement that is resumed, take no filesystem that the user did not choose.
new_disk spare
new_disk incoming
coopfs spare add pool spare/nas >/dev/null
exits 124 '' timeout 2 "$COOPFS" replace pool 4 incoming/nas --limit 1K
for place in spare incoming; do
    umount "$place"
    new_disk "$place"
    echo precious >"$place/photo"
done
coopfs mount pool mnt --spare-delay 0
eventually is '[.spares[0], .replacements[0] | .problem // "" | contains("holds other files")] | all'
same "$(ls spare) $(ls incoming)" 'photo photo'
coopfs replace pool --cancel 4 >/dev/null 2>&1
coopfs umount mnt

# Backups of the disks are not taken for disks that have moved.
for slot in {0..7}; do cp -a "e$slot/nas" "e$slot/backup"; done
coopfs mount pool mnt
touch mnt/newer
coopfs umount mnt
for slot in {0..7}; do mkdir "e$slot/away" && mv "e$slot/nas" "e$slot/away"; done
holds '.next.command[1] == "status" and all(.disks[]; .found_at == null)'
cp -a pool second
exits 0 'goes back to what they hold' coopfs recover second e{0..7}/backup
for slot in {0..7}; do mv "e$slot/away/nas" "e$slot" && rm -r "e$slot"/{away,backup}; done

# Disks that have only moved are found, and the advice works as it stands.
for slot in 0 1 2 3; do
    mkdir "f$slot"
    mount --bind "e$slot" "f$slot"
    umount "e$slot" "d$slot"
done
holds '.state == "unavailable" and .next.command[1] == "recover" and (.writable | not)'
mapfile -t advice < <(field '.next.command[]')
exits 0 healthy "${advice[@]}"
coopfs mount pool mnt
verify
