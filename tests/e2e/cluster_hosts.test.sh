#!/bin/bash
# Four hosts of four servers lose a host, and rebuild it in free space. Moved shards travel directly.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "$0")/cluster.sh"

serve {0..17}
coopfs format other coopfs://localhost:7416 coopfs://127.0.0.1:7417 --key-file key >/dev/null 2>&1
same "$(coopfs status other --json | jq --compact-output '[.disks[].domain, .domain_tolerance]')" \
    '["localhost","localhost",0]'

domains=()
for host in 0 1 2 3; do domains+=(--domain "host$host=$(urls $(seq $((host * 4)) $((host * 4 + 3))) | paste -sd ,)"); done
# shellcheck disable=SC2046  # One word for each.
exits 0 '1 of its 4 failure domains' coopfs format pool $(urls {0..15}) "${domains[@]}" --key-file key
holds '.geometry == {n: 8, k: 5, d: 6, h: 2} and .tolerance == 3 and .domain_tolerance == 1'
coopfs mount pool mnt
fill 200M
unmount_with_checkpoint
coopfs mount pool mnt --spare-delay 1h

for number in 4 5 6 7; do kill_server "$number"; done
eventually is '.tolerance == 1 and ([.disks[] | select(.voter and .state == "online")] | length) == 8'
random_file late 20M
cp late mnt/
remount --spare-delay 1 2>/dev/null
await_healthy
only cooperative
moved cooperative 7 3
holds '.tolerance == 3 and .domain_tolerance == 1 and ([.warnings[].code] | index("disk_out"))'

# They come back to nothing, and a rebalance fills them again.
serve 4 5 6 7
is_empty() { [[ -z $(for slot in 4 5 6 7; do shards_of "$slot"; done) ]]; }
eventually is_empty
before=$(through_the_mount)
exits 0 healthy coopfs rebalance pool
holds ".copied_bytes > 50e6 and $(through_the_mount) - $before < .copied_bytes / 20 and .relays == []"

# With two shards of each stripe on a host, one more disk may fail beside it.
coopfs umount mnt
for number in 0 1 2 3 9; do kill_server "$number"; done
rm -r pool
# shellcheck disable=SC2046  # One word for each.
exits 0 degraded coopfs recover pool $(urls {4..8} {10..15}) --key-file key
coopfs mount pool mnt 2>/dev/null
verify
cmp late mnt/late
holds '.writable and .disks[0].domain == "host0"'
