#!/bin/bash
# `recover` remakes the pool's directory from any k disks, and takes no guess that could do harm.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

mkdir real7 d7 spare stranger
mount --bind real7 d7
coopfs format pool d{0..7} >/dev/null
coopfs format other o{0..2} >/dev/null
coopfs mount pool mnt
fill 5000001
pid=$(field .pid)
exits 1 "process $pid has" coopfs recover pool d{0..7}
exits 0 "writer:   process $pid on" coopfs recover second d{0..7}
mkdir mnt2
exits 1 "process $pid has its disks" coopfs mount second mnt2
rm -r second
eventually rm -r pool
coopfs umount mnt
has_exited "$pid"

before=$(contents d? real7)
exits 1 'coopfs recover' coopfs mount pool mnt
exits 1 'coopfs recover' coopfs format pool d{0..7}
exits 5 '4 disks are usable, and it needs 5' coopfs recover pool d{0..3}
exits 1 'different pools' coopfs recover pool d{0..4} o0
exits 1 'given twice' coopfs recover pool d{0..4} d4/
exits 1 'is a disk' coopfs recover d{0..7}
exits 1 'none of these' coopfs recover pool spare
exits 1 'does not exist' coopfs recover pool d{0..4} typo
exits 1 "another pool's directory" coopfs recover other d{0..4}
echo precious >stranger/letter
exits 1 'is not empty' coopfs recover stranger d{0..4}
mkdir -p homes/someone
exits 1 'is not empty' coopfs recover homes d{0..4}
exits 1 'is not empty' coopfs recover pool d{0..4} stranger
test ! -e pool -a ! -e second

# Given five in their old places, it finds the other three by itself.
exits 0 'healthy' coopfs recover pool d{6,0,4,2,3}
same "$(contents d? real7)" "$before"
coopfs mount pool mnt
verify
coopfs umount mnt

# A mangled pool file is replaced. An empty mount point is not taken for an empty disk.
echo '{"version": 1, "dis' >pool/pool.json
exits 1 'coopfs recover' coopfs status pool
umount d7
flip d3/coopfs-label 30
exits 0 'nothing is mounted' coopfs recover pool d{7..0}
exits 3 degraded coopfs repair pool
same "$(ls -A d7) $(field '[.disks[] | select(.state != "online").slot]')" ' [7]'

# Copies of the disks do not draw in the originals, and empty directories take the vacant slots.
mkdir copies
cp -a d{0..5} copies/
rm -r pool
before=$(contents d?)
exits 0 'place is not known' coopfs recover pool copies/d{0..5}
coopfs mount pool mnt 2>/dev/null
echo more >mnt/more
coopfs umount mnt
mkdir spare2
coopfs recover pool spare copies/d{0..5} spare2 >/dev/null
exits 0 healthy coopfs repair pool
same "$(contents d?)" "$before"
rm -r copies/d{0,1,2}
coopfs mount pool mnt --no-repair 2>/dev/null
verify
same "$(<mnt/more)" more
coopfs umount mnt

# Simulated disks, with all else in the pool's directory gone.
rm -r pool
coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
cp -a source mnt/
coopfs umount mnt
rm -r pool/{pool.json,index,lock,disk1,disk4}
coopfs recover pool pool/disk* >/dev/null
coopfs mount pool mnt --repair-delay 0 2>/dev/null
await_healthy
verify
