#!/bin/bash
# Two disks deleted under an idle mount come back by cooperative repair, with no command.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

exits 0 'n=8, k=5, d=6, h=2' coopfs format pool --disks 8
coopfs mount pool mnt
has() { grep -qw "$1" /proc/cpuinfo; }
kernel=scalar
if has asimd; then kernel=neon; fi
if has avx2; then kernel=avx2; fi
if has avx2 && has gfni; then kernel=gfni-avx2; fi
if has avx512bw && has gfni; then kernel=gfni-avx512; fi
grep -q "with the $kernel kernel" pool/coopfs.log
fill 123456789
remount
exits 0 'healthy: 3 more disks may fail' coopfs status pool

# Nothing touches the mount or asks for its status until the disks are back.
lose 1 6
eventually test -e pool/disk1/coopfs-label -a -e pool/disk6/coopfs-label
await_healthy
only cooperative
moved cooperative 7 3
holds '.repair.cooperative | .disk_read_bytes == 3 * .rebuilt_bytes'
holds '.repair.cooperative.rebuilt_bytes > 123456789 * 2 / 5'
holds '.reed_solomon.one_forwards_bytes == 3 * .repair.cooperative.rebuilt_bytes'
holds '.reed_solomon.each_decodes_bytes == 5 * .repair.cooperative.rebuilt_bytes'
exits 0 '2.33' coopfs status pool
verify

totals=$(field .repair)
coopfs umount mnt
same "$(field .repair)" "$totals"
survives 0 2 3
survives 4 5 7
survives 1 3 7

# Disks lost while it is unmounted are noticed by the next mount, which reads around them.
lose 0 7
exits 3 'degraded: 1 more disk may fail' coopfs status pool
same "$(field '[.disks[] | select(.state == "lost").slot]')" '[0,7]'
exits 0 'about to be recreated' coopfs mount pool mnt
verify
await_healthy
only cooperative
moved cooperative 7 3
coopfs umount mnt
survives 2 4 5

# Reed-Solomon's way, on the same stripes, moves what the status says that it would.
lose 3 4
exits 0 healthy coopfs repair pool --scheme decode
moved decode 3 1
survives 0 1 2
