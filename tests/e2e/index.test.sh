#!/bin/bash
# An index that is missing, damaged or an older copy is rebuilt, and one that is sound is not.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

# rebuilds COUNT: mounts, checks every file, and unmounts; the index is rebuilt that many times.
rebuilds() {
    : >pool/coopfs.log
    coopfs mount pool mnt
    verify
    coopfs umount mnt
    same "$(grep -c 'rebuilding the index' pool/coopfs.log)" "$1"
}
index_files() { find pool/index -path "*/$1/*" -type f -size +0; }

coopfs format pool --disks 8 >/dev/null
cp -a pool/index older
coopfs mount pool mnt
fill 1000001
# So that a replay cannot make up for the index.
unmount_with_checkpoint
same "$(find pool -name journal-1-1)" ''
rebuilds 0

rm -r pool/index
rebuilds 1
rm -r pool/index
cp -a older pool/index
rebuilds 1
cp -a older/. pool/index/
rebuilds 1
for file in $(index_files metadata); do flip "$file" 12; done
rebuilds 1
index_files metadata | grep log_ | xargs truncate --size 0
rebuilds 1
index_files slabs | xargs shred --iterations 1
rebuilds 1
rm -r pool/index
echo junk >pool/index
rebuilds 1
rebuilds 0

# Nor does a live mount need it.
coopfs mount pool mnt
eventually rm -rf pool/index 2>/dev/null
cp -a source mnt/again
sync mnt
exits 0 healthy coopfs scrub pool
diff -r source mnt/again
coopfs umount mnt
rebuilds 0

# Data files that have lost their last writes send sled in circles, which must end.
coopfs mount pool mnt
slabs=$(echo pool/index/sled-*/slabs)
seq -f 'mnt/0-%g' 3000 | xargs touch
coopfs scrub pool >/dev/null 2>&1
cp -a "$slabs" stale
for round in 1 2; do
    # The first round frees the places of many leaves, and the second uses them again.
    seq -f "mnt/$round-%g" 3000 | xargs touch mnt/0-*
    coopfs scrub pool >/dev/null 2>&1
done
for file in "$slabs"/*; do dd if="stale/${file##*/}" of="$file" conv=notrunc status=none; done
exits 0 'errors: 1' timeout 300 "$COOPFS" scrub pool
same "$(find mnt -maxdepth 1 -name '[12]-*' | wc -l)" 6000
verify
