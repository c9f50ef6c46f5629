#!/bin/bash
# A 1 GiB file goes in and comes out right, in a small part of that much memory.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

readonly SIZE=$((1 << 30)) MEMORY_KIB=$((256 << 10))

check_memory() {
    local peak
    peak=$(from_proc status VmHWM)
    echo "peak memory $1: $((peak >> 10)) MiB"
    ((peak < MEMORY_KIB)) || fail "the daemon took $peak KiB"
}

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
expected=$(head -c "$SIZE" /dev/urandom | tee mnt/big | cksum)
sync mnt/big
check_memory 'after writing'

remount --no-repair
same "$(cksum <mnt/big)" "$expected"
lose 2 3
same "$(dd if=mnt/big bs=1M iflag=direct status=none | cksum)" "$expected"
exits 0 healthy coopfs repair pool
check_memory 'after reading, reading degraded and rebuilding'
moved cooperative 7 3

lose 0 4 7
remount --no-repair 2>/dev/null
same "$(cksum <mnt/big)" "$expected"
