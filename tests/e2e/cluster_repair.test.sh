#!/bin/bash
# Servers rebuild each other directly, by the kernel's count, also when one is killed at it.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "$0")/cluster.sh"

on_the_wire() { ip -json -statistics link show lo | jq '.[0].stats64.tx.bytes'; }

# rebuild METHOD MOST SLOT...: at most MOST bytes on the wire for each one rebuilt.
rebuild() {
    local wire mount rebuilt
    wire=$(on_the_wire) mount=$(through_the_mount)
    lose "${@:3}"
    eventually is ".repair.$1.stripes > 0 and .state == \"healthy\""
    wire=$(($(on_the_wire) - wire)) mount=$(($(through_the_mount) - mount))
    rebuilt=$(field ".repair.$1.rebuilt_bytes")
    jq --null-input --raw-output "def per: . / $rebuilt * 1000 | round / 1000;
        \"$1: \($wire | per) on the wire, \($mount | per) through the mount, per byte rebuilt\""
    holds "$rebuilt >= $(($# - 2)) * $SIZE / 5 and $wire > $rebuilt * 2 and $wire <= $rebuilt * $2"
    holds "$mount < $rebuilt / 50 and .relays == []"
    same "$(shards)" "$sound"
}

readonly SIZE=$((420 << 20))
make_cluster
coopfs mount pool mnt
fill "$SIZE"
unmount_with_checkpoint
coopfs mount pool mnt --repair-delay 1
await_healthy
sound=$(shards)

rebuild cooperative 2.5 1 6
only cooperative
moved cooperative 7 3
rebuild single 3.2 4

# The links are slowed, so that the kill comes with messages on their way.
has_some() { (($(shards_of "$1" 2>/dev/null | wc -l) >= 2)); }
is_killed_in_mid_repair() {
    tc qdisc add dev lo root tbf rate 400mbit burst 256kb latency 50ms
    lose 2 5
    eventually has_some 2
    kill_server "$1"
    tc qdisc del dev lo root
    (($(shards_of 5 | wc -l) < $(shards_of 7 | wc -l))) || fail 'the repair had ended'
    # The others are rebuilt without it, and it is not taken for lost.
    eventually is "[.disks[] | select(.state != \"online\") | .slot, .state] == [$1, \"offline\"]"
    serve "$1"
    await_healthy
    same "$(shards)" "$sound"
}
is_killed_in_mid_repair 0
is_killed_in_mid_repair 2
holds '.abandoned_repair_bytes > 0 and ([.disks[] | .checksum_errors + .read_errors] | add) == 0'

# Those that were rebuilt last are all that the files now rest on.
coopfs umount mnt
rm -r pool/index
for number in 0 3 7; do kill_server "$number"; done
coopfs mount pool mnt 2>/dev/null
verify
