#!/bin/bash
# Rot of every kind is read around, found by a scrub, healed, and counted against its disk.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

errors() { field '[.disks[] | .checksum_errors + .read_errors]'; }
shard_contents() { contents pool/disk*/*/shards-*; }
# The shard of a full stripe, which is 3 MiB and its checksums.
full_shard() { find "pool/disk$1" -size 3151872c | sort | sed -n "$2p"; }

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
fill 70000001
coopfs umount mnt
sound=$(shard_contents)

damage() {
    flip "$(full_shard 0 1)" 1234567
    truncate --size 2000000 "$(full_shard 1 1)"
    : >"$(full_shard 2 2)"
    # Swapped between two stripes on one disk, and between two disks in one stripe.
    swap "$(full_shard 3 2)" "$(full_shard 3 3)"
    swap "$(full_shard 4 3)" "$(full_shard 5 3)"
    rm "$(full_shard 6 1)"
}

# A reader gets the right bytes. A scrub finds the rest, such as parity that no read touches.
damage
coopfs mount pool mnt --repair-delay 0
verify
exits 0 healthy coopfs scrub pool
same "$(errors) $(shard_contents)" "[1,1,1,2,1,1,1,0] $sound"

# The same under the mount, with the files and their checksums in every cache.
damage
exits 0 'scrub: 100%' coopfs scrub pool
same "$(errors) $(shard_contents)" "[2,2,2,4,2,2,2,0] $sound"

# Labels, stamps, the journal and the index.
label=$(cksum <pool/disk7/coopfs-label)
echo last words >mnt/last
sync mnt/last
journal=$(find pool/disk0 -name 'journal-*' | sort --version-sort | tail -n 1)
flip "$journal" 25
flip pool/disk7/coopfs-label 30
: >"$(echo pool/disk6/*/stamp)"
exits 0 healthy coopfs scrub pool
same "$(errors) $(cksum <pool/disk7/coopfs-label)" "[3,2,2,4,2,2,3,1] $label"
is_flushed() { find pool/index -path '*/slabs/*' -size +0 | grep -q .; }
eventually is_flushed
rebuilds() { grep -c 'rebuilding the index' pool/coopfs.log || true; }
same "$(rebuilds)" 0
find pool/index -path '*/slabs/*' -size +0 -exec shred --iterations 1 {} +
# A background task may meet the damage before the scrub does.
exits 0 healthy coopfs scrub pool
has_rebuilt() { (($(rebuilds) == 1)); }
eventually has_rebuilt
exits 0 'errors: 0' coopfs scrub pool
coopfs umount mnt

# With no mount. Labels may rot on any number of disks.
for slot in {0..7}; do flip "pool/disk$slot/coopfs-label" 25; done
flip "$(full_shard 7 2)" 3146000
exits 3 'label or stamp is damaged' coopfs status pool
exits 0 healthy coopfs scrub pool
same "$(errors)" '[4,3,3,5,3,3,4,3]'
survives 1 2 3

# The periodic scrub does the same with no command, and goes on from where it was.
flip "$(full_shard 7 4)" 5
is_half_way() {
    coopfs mount pool mnt --scrub-interval 1
    eventually is '.scrub.current.stripes > 0'
    coopfs umount mnt
    is '.scrub.current.stripes > 0'
}
eventually is_half_way
start_daemon --repair-delay 0
eventually is '.scrub.current == null and .state == "healthy" and .disks[7].checksum_errors == 4'
grep -m 1 'scrubbing from' daemon.log | grep -qv 'stripe 0-0 on'
