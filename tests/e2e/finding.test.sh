#!/bin/bash
# Disks and pools are found by `scan`, `recover` and `status`, and disks that move or come late are taken in.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

mkdir -p bays/{0..5} bays/stray other
for bay in bays/{0..5}; do mount -t tmpfs -o size=80M tmpfs "$bay"; done
coopfs format pool bays/{0..5}/first >/dev/null 2>&1
coopfs format second bays/{0..2}/second >/dev/null 2>&1
coopfs mount pool mnt
coopfs mount second other
fill 3000000

same "$(coopfs scan . --json | jq -c '[.pools[] | [(.disks | length), (.directories | length)]] | sort')" '[[3,1],[6,1]]'
same "$(coopfs scan bays/4/first --json | jq -c '[.pools[].disks[].slot]')" '[4]'
exits 0 'coopfs recover NEW_DIR' coopfs scan bays
exits 0 'no pool or disk' coopfs scan bays/stray
exits 1 'one of its disks' coopfs status bays/4/first
same "$(cd mnt/source/linux && coopfs status fs.h --json | jq -r .pool)" "$WORK/pool"
# Other tests' pools may be mounted too.
same "$({ coopfs status --json 2>/dev/null || true; } | jq -r .pool | grep -F "$WORK/")" "$WORK/pool"$'\n'"$WORK/second"
coopfs umount other

# So many disks move that changes have to wait. An older copy is not taken for one.
cp -a bays/5/first bays/5/copy
echo later >mnt/later
remount
mkdir bays/new{3..5}
for bay in 3 4 5; do mount --bind "bays/$bay" "bays/new$bay" && umount --lazy "bays/$bay"; done
eventually is '[.disks[].found_at | values] | length == 3'
exits 1 'older copy' coopfs recover pool bays/new5/copy
mapfile -t advice < <(field '.next.command[1:][]')
coopfs "${advice[@]}" >/dev/null
await_healthy
holds '.writable and ([.disks[].path | select(contains("new"))] | length == 3)'
rm -r bays/new5/copy
echo more >>mnt/later
remount
verify
coopfs umount mnt

# From mount points, beside another pool's disks and directories that are no disks.
exits 1 'several pools' coopfs recover lost bays/*
rm -r pool/index bays/0/first
exits 0 'passing over' coopfs recover pool bays/*
rm -r pool bays/{0..2}/second
exits 0 "passing over \"$WORK/bays/stray\"" coopfs recover pool bays/*
coopfs repair pool >/dev/null
exits 0 "passing over \"$WORK/bays/stray\"" coopfs recover pool bays/{0..2}/first bays/new{3..5}/first bays/stray
same "$(ls -A bays/stray)" ''

# A disk that comes late is waited for, and one that does not come holds the mount up only so long.
mount --bind bays/1 bays/stray && umount bays/1
coopfs mount pool mnt --wait 1s 2>/dev/null
coopfs umount mnt
coopfs mount pool mnt --wait 10m &
eventually grep -q 'waiting up to 10m' pool/coopfs.log
mount --bind bays/stray bays/1
wait "$!"
holds 'all(.disks[]; .state != "offline")'
await_healthy
verify

mkdir small
mount -t tmpfs -o size=40M tmpfs small
exits 0 'so the pool would shrink from' coopfs replace mnt 2 small/first
