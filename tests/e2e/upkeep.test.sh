#!/bin/bash
# What is written while disks are away leaves older files as safe as they were.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

add_files() { mkdir "mnt/$1" && seq -f "mnt/$1/%g" 20000 | xargs touch; }

mkdir real{0,1} d{0..7}
for slot in 0 1; do mount --bind "real$slot" "d$slot"; done
coopfs format pool d{0..7} >/dev/null 2>&1
coopfs mount pool mnt
fill 5000001
add_files first
remount
umount --lazy d0 d1
eventually is '.tolerance == 1'
add_files second
# Enough journal to make a checkpoint due, which cannot wait for the disks.
before=$(find d? -name 'journal-*' | sort --version-sort | tail -n 1)
dd if=/dev/urandom iflag=fullblock of=mnt/scratch bs=400K count=180 oflag=dsync status=none
rm mnt/scratch
eventually test ! -e "$before"
coopfs umount mnt

rm -r pool d2 d3
for slot in 0 1; do mount --bind "real$slot" "d$slot"; done
coopfs recover pool d{0,1,4,5,6,7} >/dev/null 2>&1
coopfs mount pool mnt --repair-delay 0 2>/dev/null
verify
same "$(find mnt/first mnt/second -type f | wc -l)" 40000
await_healthy
exits 0 'errors: 0' coopfs scrub pool
