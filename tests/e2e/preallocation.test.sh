#!/bin/bash
# What is preallocated can be written, whatever else fills the pool, and comes back when it is given up.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

for slot in 0 1 2; do
    mkdir "d$slot"
    mount -t tmpfs -o size=40M tmpfs "d$slot"
done
coopfs format pool d{0..2} >/dev/null
coopfs mount pool mnt
empty=$(df_says avail)
fallocate --length 40M mnt/kept
exits 1 'No space left' fallocate --length 40M mnt/other
same "$(du --block-size 1M mnt/kept | cut -f 1)" 40
coopfs snapshot create mnt before
kill_daemon
coopfs mount pool mnt

exits 1 'No space left' dd if=/dev/urandom of=mnt/other bs=64K count=2000
random_file expected 40M
dd if=expected of=mnt/kept bs=64K conv=notrunc,fsync status=none
remount
cmp expected mnt/kept

rm mnt/{kept,other}
eventually fallocate --keep-size --length 40M "$(mktemp -p mnt)" 2>/dev/null
truncate --size 0 mnt/*
has_all_back() { (($(df_says avail) > empty * 95 / 100)); }
eventually has_all_back
exits 0 'errors: 0' coopfs scrub pool
