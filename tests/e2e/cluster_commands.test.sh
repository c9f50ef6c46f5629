#!/bin/bash
# Every command, on a pool of servers and local disks.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "$0")/cluster.sh"

same "$(stat --format %a key)" 600
exits 1 'exists already' coopfs keygen key
install --mode 644 key public
exits 1 'chmod 600' coopfs serve served/x --listen 127.0.0.1:1 --key-file public
head -c 700 key | install --mode 600 /dev/stdin cut
exits 1 'not a whole key file' coopfs serve served/x --listen 127.0.0.1:1 --key-file cut
iconv --to-code UTF-16 key | install --mode 600 /dev/stdin wide
exits 1 'saved as UTF-16' coopfs serve served/x --listen 127.0.0.1:1 --key-file wide
sed 's/^/  /; s/$/\r/' key | install --mode 600 /dev/stdin indented
"$COOPFS" serve "${DISK}0" --listen "127.0.0.1:$(port 0)" --key-file indented --metrics 127.0.0.1:9464 2>server0.log &
servers[0]=$!
eventually is_listening 0
serve {1..9}
exits 1 'cannot listen' coopfs serve served/x --listen "127.0.0.1:$(port 0)" --key-file key
mapfile -t at < <(urls {0..10})

mkdir "${DISK}9"
echo precious >"${DISK}9/letter"
exits 1 'is not empty: it holds "letter"' coopfs format pool "${at[@]:7:3}" --key-file key
exits 1 'cannot be reached' coopfs format pool "${at[@]:0:2}" "${at[10]}" --key-file key
exits 1 'given twice' coopfs format pool "${at[@]:0:2}" "coopfs://localhost:$(port 0)" --key-file key
exits 1 'given twice' coopfs format pool "${at[@]:0:2}" "${DISK}0" --key-file key
same "$(find served -type f) $(echo poo?)" "${DISK}9/letter poo?"
rm "${DISK}9/letter"

disks=("${at[@]:0:5}" "$DISK"{5,6,7}.local)
exits 0 'share a device' coopfs format pool "${disks[@]}" --key-file key
exits 1 'already a disk' coopfs format other "${at[@]:0:3}" --key-file key
coopfs mount pool mnt --repair-delay 0.5
fill 40000001
same "$(field '.disks[0].path')" "${at[0]}"

curl --silent --noproxy '*' 127.0.0.1:9464/metrics | grep '^coopfs_server_io_bytes_total.*"write"} [1-9]' >/dev/null
lose 1 6.local
eventually is '.state == "healthy" and .repair.cooperative.stripes > 0'
moved cooperative 7 3
holds '.relays == []'
coopfs umount mnt
lose 2 3
exits 3 degraded coopfs status pool
exits 0 healthy coopfs repair pool --scheme decode
moved decode 3 1
before=$(field .repair.decode)
lose 0 7.local
exits 0 healthy coopfs repair pool --scheme decode-each
holds ".repair.decode | .download_bytes - $before.download_bytes ==
    5 * (.rebuilt_bytes - $before.rebuilt_bytes) and .stripes == 2 * $before.stripes"

# Parity is checked where it is, and data at the mount.
name=$(basename "$(find "${DISK}0" -path '*/shards-*' -size +2M -print -quit)")
for number in 0 3 4; do flip "$(echo "$DISK$number"/*/shards-*/"$name")" 5000; done
exits 0 'errors: 3' coopfs scrub pool
exits 0 'errors: 0' coopfs scrub pool

# From a directory to a server, from a server to a directory, and to a spare.
coopfs mount pool mnt --spare-delay 0.5
coopfs keygen wrong >/dev/null
exits 1 'another key' coopfs replace pool 5 "${at[5]}" --key-file wrong
exits 1 'labelled disk 1' coopfs replace pool 5 "coopfs://localhost:$(port 1)"
exits 0 healthy coopfs replace pool 5 "${at[5]}" "${at[0]}" "${DISK}0.local"
coopfs spare add pool "${at[8]}" "${at[9]}" >/dev/null 2>&1
coopfs spare remove pool "${at[9]}" >/dev/null
kill_server 4
eventually is ".state == \"healthy\" and .disks[4].path == \"${at[8]}\" and .spares == []"
coopfs umount mnt

# Given five, it finds the rest.
places=$(field '[.disks[].path]')
rm -r pool
exits 1 'give --key-file' coopfs recover pool "${at[@]:1:3}" "${at[5]}" "${at[8]}"
exits 0 healthy coopfs recover pool "${at[8]}" "${at[@]:1:3}" "${at[5]}" --key-file key
same "$(field '[.disks[].path]')" "$places"
mv key moved
exits 1 'cannot use the key file' coopfs mount pool mnt
mv moved key
lose {0,6,7}.local
coopfs mount pool mnt --no-repair 2>/dev/null
verify
coopfs umount mnt

# A served filesystem that is unmounted is offline, and its mount point stays empty.
rm -r pool
lose {1..3}
mkdir real "${DISK}3"
mount --bind real "${DISK}3"
coopfs format pool "${at[@]:1:3}" --key-file key >/dev/null 2>&1
umount --lazy "${DISK}3"
exits 3 'nothing is mounted at' coopfs repair pool
same "$(ls -A "${DISK}3")" ''

# A server lets go of the disk of a mount that has died.
coopfs mount pool mnt 2>/dev/null
kill_daemon
coopfs umount mnt
eventually flock --nonblock "$DISK"1/*/ true

# A spare's key is not needed to open the pool, nor to recover it.
rm -r pool
coopfs format pool a b c >/dev/null 2>&1
cp -p key lent
coopfs spare add pool "${at[9]}" --key-file lent >/dev/null 2>&1
rm lent
exits 0 'key' coopfs status pool
exits 0 healthy coopfs recover pool a b c
exits 0 healthy coopfs spare remove pool "${at[9]}"

# The unit's own command.
start=$(sed -n 's|^ExecStart=/usr/bin/coopfs||p' "$TESTS/../../packaging/coopfs-serve@.service")
DIRECTORY=served/unit LISTEN=0.0.0.0:$(port 10) KEY_FILE=key bash -c "exec \$0 $start" "$COOPFS" 2>/dev/null &
servers[10]=$!
eventually is_listening 10
signal TERM 10
wait "${servers[10]}"
