#!/bin/bash
# Replacements whose old or new disk fails, and one that would give files up.
# shellcheck source=tests/e2e/images.sh
source "$(dirname "$0")/images.sh"

start_copy() {
    "$COOPFS" replace pool "$@" --limit 2M >/dev/null 2>progress &
    children=($!)
    eventually is 'any(.progress[]; .task == "copy" and .done.bytes > 0)'
}

for disk in 0 1 2 new; do new_image "disks/$disk" 80M; done
new_image disks/small 12M
coopfs format pool disks/{0,1,2}/data d{3..7} >/dev/null 2>&1
coopfs mount pool mnt --repair-delay 0
fill 60000001
exits 1 'and a disk holds' coopfs replace pool 0 disks/small/data
test ! -e disks/small/data

# The new disk dies: the old one stays in place, and the status says what is wrong.
start_copy 3 disks/new/data
shut_down disks/new
wait "${children[0]}" && fail 'a copy to a dead disk passed for done'
grep -q 'disks/new/data.*cannot take' progress
holds '.state == "healthy" and .replacements[0].problem != null and .next.command[3] == "--cancel"'
coopfs replace pool --cancel 3 >/dev/null 2>&1

# The old disk dies: the new one is rebuilt instead.
start_copy 0 new0
shut_down disks/0
umount --lazy disks/0
wait "${children[0]}" || fail "$(<progress)"
children=()
holds '.state == "healthy" and .repair.single.stripes > 0 and (.disks[0].path | endswith("new0"))'

# A disk that takes no writes is still copied from.
before=$(field .repair)
turn_read_only disks/1
eventually is '.disks[1].state == "faulted"'
exits 0 'copy: ' coopfs replace pool 1 new1
same "$(field .repair)" "$before"
remount --no-repair
verify

# While files depend on a missing disk, only --force replaces it.
coopfs umount mnt
umount disks/2
for disk in d3 d4 d5; do find "$disk" -size +3M -path '*/shards-*' -delete; done
exits 4 big.iso coopfs scrub pool
exits 1 'only if disk 2 comes back' coopfs replace pool 2 new2
exits 4 big.iso coopfs replace pool 2 new2 --force
holds '.disks[2].path | endswith("new2")'
