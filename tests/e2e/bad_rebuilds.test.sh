#!/bin/bash
# A rebuild meets a corrupt helper, loses another disk, and finds a stripe beyond repair.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

payloads() { find pool/disk* -path '*/shards-*' -type f -size +2M -exec cksum {} + | sort; }

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
fill 200000001
coopfs umount mnt
sound=$(payloads)

for shard in $(shards_of 3); do flip "$shard" 100; done
lose 1 6
coopfs mount pool mnt --repair-delay 0 2>/dev/null
await_healthy
holds '.disks[3].checksum_errors > 10 and .repair.cooperative.stripes == 0 and .repair.decode.stripes > 10'
same "$(payloads)" "$sound"
coopfs umount mnt

# The daemon is held still in mid-rebuild while a helper's disk goes.
has_begun() { [[ -d pool/disk1 && -n $(shards_of 1 2>/dev/null) ]]; }
loses_a_third() {
    local rebuilt
    lose 1 6
    start_daemon --repair-delay 0
    eventually has_begun
    kill -STOP "${children[-1]}"
    rebuilt=$(shards_of 1 | wc -l)
    lose 4
    kill -CONT "${children[-1]}"
    await_healthy
    same "$(payloads)" "$sound"
    verify
    coopfs umount mnt
    children=()
    ((rebuilt < 10))
}
eventually loses_a_third

# The victim's second stripe loses its parity, and one block of its data.
coopfs mount pool mnt
random_file victim 40000000
cp victim mnt/
coopfs umount mnt
name=$(basename "$(shards_of 0 | xargs ls -1 --sort=none --size --block-size=1 | awk '$1 > 3145728 {print $2}' | tail -n 1)")
node_path() { echo pool/disk$((($1 + ${name%-*} + ${name#*-}) % 8))/*/shards-*/"$name"; }
for node in 5 6 7; do : >"$(node_path "$node")"; done
flip "$(node_path 0)" 1000000
# Meanwhile the rest needs a rebuild.
slot=$(((7 + ${name%-*} + ${name#*-}) % 8))
lose "$slot"

coopfs mount pool mnt --repair-delay 0 2>/dev/null
exits 4 /victim coopfs scrub pool
holds '.state == "damaged" and .damaged_files == ["/victim"] and .stripes_to_repair == 0'
# An odd name is shown whole, and cannot steer a terminal.
mv mnt/victim mnt/$'\xff\\xff\n\e[2J"\xc3\xa9\xe2\x80\xae'
holds '.damaged_files == ["/\\xff\\\\xff\n\u001b[2J\"\u00e9\u202e"]'
exits 4 '/\xff\\xff\n\u{1b}[2J"é\u{202e}' coopfs status pool
mv mnt/$'\xff'* mnt/victim
exits 1 'Input/output error' cp mnt/victim salvaged
exits 0 'Input/output error' dd if=mnt/victim of=salvaged bs=4K conv=noerror,sync
truncate --reference victim salvaged
same "$({ cmp --verbose victim salvaged || true; } | awk '{print int(($1 - 1) / 4096)}' | uniq | wc -l)" 1
verify
rm mnt/victim
await_healthy
coopfs umount mnt
survives $(((slot + 1) % 8)) $(((slot + 2) % 8)) $(((slot + 3) % 8))
