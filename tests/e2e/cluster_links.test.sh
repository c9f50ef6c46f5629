#!/bin/bash
# The cluster's key is changed under a mount that writes, and a server that is slow does not hold writes up.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "$0")/cluster.sh"

put() { head -c "$2" /dev/urandom | tee "$1" | dd of="mnt/$1" bs=1M conv=fsync status=none; }
changes_in() { (($(grep -c 'key file has changed' "$2") == $1)); }

for number in {0..7}; do
    cp key "key$number"
    KEY=key$number serve "$number"
done
# shellcheck disable=SC2046  # One word for each.
coopfs format pool $(urls {0..7}) --key-file key >/dev/null 2>&1
coopfs mount pool mnt 2>/dev/null
until [[ -e stop ]]; do put steady 100000 && sleep 0.1; done &
children+=($!)

cp key old
coopfs keygen new >/dev/null
step=0
for keys in 'old new' 'new old' new; do
    step=$((step + 1))
    # Half of the machines are a step ahead for a while.
    for group in 'key0 key2 key4 key6' 'key key1 key3 key5 key7'; do
        # shellcheck disable=SC2086  # One word for each.
        for file in $group; do cat $keys >"$file"; done
        eventually changes_in "$step" "server${file#key}.log"
    done
    for log in server?.log pool/coopfs.log; do eventually changes_in "$step" "$log"; done
done
touch stop
wait "${children[@]}"
children=()
if grep 'is offline\|is faulted\|lacks its shard' pool/coopfs.log; then fail 'the change of key cost a disk'; fi
# shellcheck disable=SC2046  # One word for each.
exits 1 'another key' coopfs recover stranger $(urls {0..7}) --key-file old

# Were a write to wait for the stopped server, it would outlast the whole test.
remount --disk-timeout 1h --repair-delay 0 2>/dev/null
signal STOP 2
put large 20000000
holds '.state == "degraded" and .tolerance == 2 and (.disks[2].reason | contains("slower"))'
# It never gives up the write quorum for speed.
signal STOP 4 5
put waits 2000000 &
children+=($!)
eventually is '[.disks[].reason // empty] | length == 2'
sleep 4
holds '.writable and .tolerance == 1'
signal CONT 2 4 5
wait "${children[@]}"
children=()
await_healthy
remount 2>/dev/null
for file in steady large waits; do cmp "$file" "mnt/$file"; done
