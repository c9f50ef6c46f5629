#!/bin/bash
# kill -9 and power cuts, in the middle of each kind of work, lose nothing that was synced.
# shellcheck source=tests/e2e/images.sh
source "$(dirname "$0")/images.sh"

readonly IMAGES=(home disks/{0..7}) STRIDE=4099
new_image home 200M
for slot in {0..6}; do new_image "disks/$slot" 300M; done
new_image disks/7 400M xfs
ln -s home/pool pool
coopfs format home/pool disks/{0..7}/data >/dev/null
random_file stock 40000000
touch synced
echo 0 >round

# File N holds the stock from N strides in, so any other byte in it is one never written there.
size_of() { echo $(($1 % 9 == 0 ? 2000000 + $1 : $1 * 7919 % 90000 + 1)); }
put() {
    dd if=stock of="$2" bs=256K iflag=skip_bytes,count_bytes skip=$(($1 * STRIDE)) \
        count="$(size_of "$1")" status=none "${@:3}"
}

# Leaves in ./synced the last number that ./mnt/latest is known to have, and the files up to it.
writer() {
    local number
    number=$(<round)
    while echo $((number += 1)) >>started; do
        put "$number" "mnt/unsynced-$number" && put "$number" mnt/draft conv=fsync &&
            mv mnt/draft "mnt/file-$number" && echo "$number" >mnt/next &&
            mv mnt/next mnt/latest && sync mnt || return 0
        echo "$number" >>synced
    done
}

check() {
    local file number
    while read -r number; do
        same "$(stat -c %s "mnt/file-$number")" "$(size_of "$number")"
    done <synced
    for file in mnt/*-*; do
        cmp --bytes "$(stat -c %s "$file")" --ignore-initial "0:$((${file##*-} * STRIDE))" "$file" stock
    done
    (($(<mnt/latest) >= $(tail -n 1 synced))) || fail "a synced rename was undone"
    [[ ! -e mnt/big ]] || cmp mnt/big big
}

has_synced() { (($(wc -l <synced) >= $1)); }
kill_under_writer() {
    local pid
    pid=$(field .pid)
    writer 2>/dev/null &
    eventually has_synced $(($(wc -l <synced) + $1))
    kill -KILL "$pid"
    wait $!
    tail -n 1 started >round
    eventually has_exited "$pid"
}

cut_power() {
    local image
    for image in "${IMAGES[@]}"; do shut_down "$image"; done
    for image in "${IMAGES[@]}"; do reattach "$image"; done
}

# cut_during BEGINS ENDS COMMAND: mounts, runs the command, and cuts the power just after the log
# says BEGINS. Fails if it got as far as ENDS.
cut_during() {
    local pid
    coopfs umount mnt
    start_daemon --repair-delay 0
    pid=${children[-1]}
    disown "$pid"
    tail -n +1 --follow --pid "$pid" --sleep-interval 0.01 daemon.log |
        { grep -q "$1" && sleep 0.0$((RANDOM % 2))5 && kill -KILL "$pid"; } &
    "$3" 2>/dev/null || true
    eventually has_exited "$pid"
    wait
    children=()
    cut_power
    coopfs mount pool mnt 2>/dev/null
    check
    await_healthy
    [[ $(sed -n "/$1/,\$p" daemon.log) != *"$2"* ]] && grep -q "$1" daemon.log
}

coopfs mount pool mnt
kill_under_writer 5
coopfs mount pool mnt
check
for rounds in 3 10 6; do
    kill_under_writer "$rounds"
    cut_power
    coopfs mount pool mnt 2>/dev/null
    check
done
grep 'rebuilding the index' pool/coopfs.log && fail "a crash should cost only a replay"

start_rebuild() {
    eventually rm -rf disks/{2,5}/data
}
# Writes half of the file over again with the same bytes.
start_compaction() {
    local number
    for number in {0..99}; do
        dd if=stock of=mnt/big bs=400K skip="$number" seek="$number" count=200K \
            iflag=count_bytes conv=notrunc status=none
    done
    sync mnt
}
cp stock big
cp stock mnt/big
eventually cut_during 'writing a checkpoint' 'checkpoint is done' unmount_with_checkpoint
eventually cut_during 'rebuilding stripe' 'repaired' start_rebuild
eventually cut_during 'compacting' 'compaction is done' start_compaction

# The whole promise at once: the power, three of the four keepers, and the pool's directory.
kill_under_writer 5
cut_power
rm -r home/pool disks/{0,1,2}/data
exits 0 'no more disks may fail' coopfs recover home/pool disks/{6,3,7,5,4}/data
coopfs mount pool mnt --no-repair 2>/dev/null
check
exits 0 healthy coopfs repair pool

# Of all that those crashes left half done, nothing stays.
rm mnt/*
holds_only_the_checkpoint() {
    (($(find disks/*/data -name 'tmp-*' -o -path '*/shards-*/*' 2>/dev/null | wc -l) == 8))
}
eventually holds_only_the_checkpoint
