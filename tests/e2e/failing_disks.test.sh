#!/bin/bash
# A disk that hangs, turns read-only or gives EIO is faulted, done without, and used again later.
# shellcheck source=tests/e2e/images.sh
source "$(dirname "$0")/images.sh"

readonly TIMEOUT=5
for slot in {0..6}; do new_image "disks/$slot" 100M; done
new_image home 50M
ln -s home/pool pool
mkdir real7 disks/7
bindfs -f real7 disks/7 &
children+=($!)
eventually mountpoint -q disks/7
coopfs format home/pool disks/{0..7}/data >/dev/null
mount_pool() { coopfs mount pool mnt --repair-delay 0 --disk-timeout "$TIMEOUT" 2>/dev/null; }
mount_pool
fill 30000001
coopfs umount mnt
mount_pool

# Each of these ends while the fault lasts. How long that took is printed, and not judged.
timed() {
    local started=${EPOCHREALTIME/./}
    "${@:2}"
    echo "$1 took $(((${EPOCHREALTIME/./} - started) / 1000)) ms, with a deadline of $TIMEOUT s"
}
add_file() {
    random_file "source/$1" 3000000
    cp -a "source/$1" mnt/source/
    sync mnt
    manifest source >expected
}
read_cold() { dd if=mnt/source/big.iso bs=1M iflag=direct status=none | cmp - source/big.iso; }
await_faulted() { eventually is ".state == \"degraded\" and .disks[$1].state == \"faulted\""; }

freeze disks/0
timed 'with a keeper frozen, a write and fsync' add_file frozen
await_faulted 0
timed 'the next one' add_file still-frozen
thaw disks/0
await_healthy

kill -STOP "${children[0]}"
timed 'with a disk that hangs on reads, reading 30 MB' read_cold
await_faulted 7
add_file hung
timed 'the status' exits 3 'did not answer' coopfs status mnt
coopfs umount mnt
timed 'the status with no mount' exits 3 degraded coopfs status pool
mount_pool
verify
kill -CONT "${children[0]}"
await_healthy

turn_read_only disks/1
add_file read-only
await_faulted 1
reattach disks/1
await_healthy

# This one is found with no traffic on the mount.
shut_down disks/2
await_faulted 2
add_file dead
read_cold
reattach disks/2
await_healthy
holds 'all(.disks[]; .checksum_errors + .read_errors == 0)'

# More than n-k disks that take no writes still give their data, also to a new mount.
for slot in 0 1 2 3 4; do turn_read_only "disks/$slot"; done
# Test writes end with the quorum, so the last two may go unnoticed.
eventually is '[.disks[] | select(.state == "faulted")] | length >= 3'
exits 1 'Read-only file system' touch mnt/refused
read_cold
coopfs umount mnt
mount_pool
verify
for slot in 0 1 2 3 4; do reattach "disks/$slot"; done
await_healthy

# A log that hangs holds up nobody, and is not blamed on the disks.
freeze home
turn_read_only disks/3
add_file unlogged
holds '[.disks[] | select(.state != "online").slot] == [3]'
thaw home
reattach disks/3
await_healthy

# A process cannot end while a call hangs in it, and commands say so.
freeze disks/0
await_faulted 0
pid=$(field .pid)
kill -KILL "$pid"
is_zombie() { grep -q zombie "/proc/$pid/status"; }
eventually is_zombie
exits 1 "process $pid was killed" coopfs status pool
coopfs umount mnt
thaw disks/0
eventually has_exited "$pid"
mount_pool
await_healthy

# The disks that failed have caught up, so three others can go.
coopfs umount mnt
rm -r disks/{4,5,6}/data
# Nor is the pool's own filesystem needed for more than reading its list of disks.
turn_read_only home
coopfs mount pool mnt --no-repair 2>/dev/null
verify
exits 3 'by process' coopfs status pool
coopfs umount mnt
