#!/bin/bash
# df and du on eight disks that share one filesystem, and what holes cost.
# shellcheck source=tests/e2e/images.sh
source "$(dirname "$0")/images.sh"

readonly MIB=$((1 << 20)) TIB=$((1 << 40))
# near ACTUAL EXPECTED SLACK
near() { (($1 >= $2 - $3 && $1 <= $2 + $3)); }
df_is() { near "$(df_says "$1")" "$2" "$3"; }

# Writes more than the image holds, and compares what was taken with what df had promised.
flood() {
    local promised taken
    promised=$(df_says avail)
    exits 1 'No space left' dd if=/dev/urandom iflag=fullblock of="mnt/$1" bs=256K count=2000
    sync mnt
    taken=$(stat -c %s "mnt/$1")
    echo "df promised $((promised / MIB)) MiB, and $((taken / MIB)) MiB were taken"
    ((taken > promised - 5 * MIB && taken < promised + 10 * MIB))
    df_is avail 0 $((3 * MIB))
    # No disk has taken the room that another needed for its shard.
    same "$(grep 'lacks its shard' pool/coopfs.log || true)" ''
}

# ext4 would let root write more than it says is available.
new_image shared 400M xfs
coopfs format pool shared/{0..7} >/dev/null
coopfs mount pool mnt
size=$(df_says size)

# One TiB of hole, a copy of it, and the largest file.
echo first >mnt/sparse
echo last | dd of=mnt/sparse bs=1 seek="$TIB" conv=notrunc status=none
cp mnt/sparse mnt/copy
truncate --size $((2 ** 63 - 1)) mnt/largest
exits 1 'File too large' dd if=/dev/urandom iflag=fullblock of=mnt/largest bs=1 count=1 oflag=append conv=notrunc
exits 1 'No space left' fallocate --length 1G mnt/largest
remount
eventually rm -rf shared/{1,6} 2>/dev/null
exits 0 healthy coopfs repair pool
holds '.repair.cooperative.rebuilt_bytes | . > 0 and . < 100000'
remount
for file in sparse copy; do
    same "$(head -c 5 "mnt/$file") $(tail -c 5 "mnt/$file") $(stat -c %s "mnt/$file")" \
        "first last $((TIB + 5))"
done
(($(du --summarize --block-size=1 mnt | cut -f 1) < 10000)) || fail "du counts holes"
df_is used 0 "$MIB"
same "$(df_says iused)" 4

flood first
held=$(stat -c %s mnt/first)
df_is used "$held" "$MIB"
near "$(du --block-size=1 mnt/first | cut -f 1)" "$held" 512
df_is size "$size" $((5 * MIB))

# A mapping cannot be refused its stores, so msync must tell.
exits 1 'No space left' python3 -c "
import mmap
file = open('mnt/sparse', 'r+b')
memory = mmap.mmap(file.fileno(), 20 << 20)
memory[::4096] = b'x' * 5120
memory.flush()"
truncate --size 0 mnt/sparse

# A fifth of each stripe dies. That is too little for the compactor, until the room is wanted.
punched=0
for ((offset = 0; offset + MIB < held; offset += 5 * MIB)); do
    fallocate --punch-hole --offset "$offset" --length "$MIB" mnt/first
    punched=$((punched + MIB))
done
df_is used $((held - punched)) "$MIB"
df_is avail "$punched" $((8 * MIB))
flood second

rm mnt/*
eventually df_is used 0 "$MIB"
eventually df_is avail "$size" $((3 * MIB))
eventually df_is iused 1 0
