#!/bin/bash
# What each codec stores of real files, and what df, du and status say of it.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

declare -A stored
size=$(find /usr/include/linux -type f -printf '%s\n' | jq --slurp add)
coopfs format pool --disks 8 >/dev/null
same "$(coopfs get pool --json | jq --raw-output .compress)" lz4
coopfs mount pool mnt
for codec in none lz4 zstd; do
    coopfs set mnt compress=$codec
    before=$(df_says used)
    cp -a /usr/include/linux mnt/$codec
    remount
    stored[$codec]=$(($(df_says used) - before))
done
echo "for $size bytes of headers: ${stored[none]} raw, ${stored[lz4]} with lz4, ${stored[zstd]} with zstd"
((stored[none] >= size && stored[lz4] < size * 6 / 10 && stored[zstd] < stored[lz4] * 8 / 10))
same "$(du --summarize mnt/zstd | cut -f 1)" "$(du --summarize mnt/none | cut -f 1)"
exits 0 'compression ratio 1.' coopfs status mnt
exits 2 'none, lz4, zstd' coopfs set mnt compress=gzip

head -c 500M /dev/zero >mnt/zeros
coopfs umount mnt
(($(du --summarize --total --block-size=1M pool/disk*/*/shards-* | awk 'END {print $1}') < 30))
lose 1 2 3
coopfs mount pool mnt --no-repair 2>/dev/null
for codec in none lz4 zstd; do diff -r /usr/include/linux mnt/$codec; done
head -c 500M /dev/zero | cmp - mnt/zeros
holds '.capacity | .uncompressed_bytes > 30 * .used_bytes'
