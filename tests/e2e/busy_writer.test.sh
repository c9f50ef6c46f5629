#!/bin/bash
# A writer that never stops sees no error while two disks are deleted and rebuilt.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
fill 105000001
mkdir source/busy mnt/source/busy

# Appends, overwrites and renames, both in the pool and in a plain directory.
writer() {
    local round=0 root
    until [[ -e stop ]]; do
        round=$((round + 1))
        random_file piece $((round * 104729 % 3000000 + 1))
        for root in source mnt/source; do
            dd if=piece of="$root/busy/new" bs=1M conv=fsync status=none
            mv "$root/busy/new" "$root/busy/$((round % 20))"
            head -c 10007 piece >>"$root/busy/log"
            dd if=piece of="$root/big.iso" bs=4099 count=3 seek=$((round * 977 % 25000)) \
                conv=notrunc status=none
        done
        echo "$round" >>rounds
    done
}
rounds_pass() { (($(wc -l <rounds) > $1)); }
await_rounds() { eventually rounds_pass $(($(wc -l <rounds) + 5)); }

touch rounds
writer &
children+=($!)
await_rounds
lose 1 6
await_rounds
eventually is '.state == "healthy" and .repair.cooperative.stripes > 0'
await_rounds
touch stop
wait "${children[0]}"
children=()

await_healthy
moved cooperative 7 3
holds '.repair.cooperative.rebuilt_bytes > 105000001 * 2 / 5'
find source mnt/source -exec touch --no-dereference --date=@1 {} +
manifest source >expected
remount
verify
coopfs umount mnt
survives 0 2 3
survives 4 5 7
