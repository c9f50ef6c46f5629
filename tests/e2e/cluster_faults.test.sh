#!/bin/bash
# A server that stops, servers that cannot reach each other, a wrong key, and a second writer.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "$0")/cluster.sh"

make_cluster
coopfs mount pool mnt
fill 40000001

# Were a read to wait for the stopped server, it would outlast the whole test.
remount --disk-timeout 1h
signal STOP 3
verify
signal CONT 3

# It is offline, not lost, and gets only the stripes that it missed.
remount --disk-timeout 6 --repair-delay 0
await_healthy
inodes() { shards_of 3 | xargs stat --format '%i %n'; }
before=$(inodes)
signal STOP 3
eventually is '.disks[3].state == "offline"'
random_file late 20000000
dd if=late of=mnt/late bs=1M conv=fsync status=none
missed=$(($(shards_of 0 | wc -l) - $(shards_of 3 | wc -l)))
signal CONT 3
await_healthy
only single
holds "$missed > 0 and .repair.single.stripes == $missed"
same "$(inodes | grep -Fx "$before")" "$before"

# A wrong key gets nothing, on either side.
coopfs keygen wrong >/dev/null
kill_server 5
KEY=wrong serve 5
eventually is '.disks[5] | .state == "offline" and (.reason | contains("another key"))'
kill_server 5
serve 5
await_healthy
# shellcheck disable=SC2046  # One word for each.
exits 1 'another key' coopfs recover stranger $(urls {0..7}) --key-file wrong
test ! -e stranger
for credentials in '' '--cert wrong'; do
    # shellcheck disable=SC2086  # It is two words, or none.
    same "$(curl --silent --insecure --noproxy '*' --http2 $credentials --write-out '%{http_code}' \
        "https://127.0.0.1:$(port 0)/" || true)" 000
done
exits 0 'protocol%20version%202,%20and%20its%20client%20version%203' \
    curl --silent --insecure --noproxy '*' --http2 --cert key --include \
    --header 'coopfs-protocol: 3' "https://127.0.0.1:$(port 0)/"

# Server 1 runs as a user who may connect to neither server 0 nor server 6.
chmod 755 "$WORK"
install "$COOPFS" served/coopfs
cp key served/
kill_server 1
chown -R nobody "${DISK}1" served/key
ip rule add priority 100 lookup local
ip rule del priority 0
for number in 0 6; do
    ip rule add priority 50 uidrange "$(id -u nobody)-$(id -u nobody)" dport "$(port "$number")" prohibit
done
COOPFS=served/coopfs KEY=served/key LAUNCHER='setpriv --reuid nobody' serve 1
remount --no-repair
sound=$(shards)
find "${DISK}1" -mindepth 1 -delete
lose 6
exits 0 relayed coopfs repair pool
same "$(field '[.relays[] | [.from, .to, .bytes > 0]]')" '[[0,1,true],[6,1,true]]'
moved cooperative 7 3
same "$(shards)" "$sound"

# A mount that works cannot be pushed out. One that was cut off can, and never writes again.
# shellcheck disable=SC2046  # One word for each.
coopfs recover second $(urls {0..7}) --key-file key >/dev/null 2>&1
mkdir mnt2
take_over() { coopfs mount second mnt2; }
exits 1 'in use' take_over
echo first | dd of=mnt/owner conv=fsync status=none
exec 3>>mnt/owner
first=$(field .pid)
children+=("$first")
kill -STOP "$first"
eventually take_over >/dev/null 2>&1
echo second | dd of=mnt2/owner conv=fsync status=none
coopfs umount mnt2
# The fence is on the disks, so it outlives the servers.
for number in 0 1 2 3; do kill_server "$number"; done
serve {0..3} 3>&-
before=$(contents served/disk?)
kill -CONT "$first"
if echo stale | dd conv=fsync status=none >&3 2>/dev/null; then fail 'the fenced mount wrote'; fi
exec 3>&-
eventually is '.state == "unavailable" and all(.disks[]; .reason | contains("fenced"))'
holds ".next.command == [\"coopfs\", \"umount\", \"$WORK/mnt\"] and .warnings[0].code == \"fenced\""
coopfs umount mnt 2>/dev/null || ! is_mounted
eventually has_exited "$first"
same "$(contents served/disk?)" "$before"

# Its pool's directory is merely behind.
coopfs mount pool mnt
same "$(<mnt/owner)" second
verify
cmp late mnt/late
if grep -qF "$(grep -A 1 'BEGIN PRIVATE' key | tail -n 1)" ./*.log ./*/*.log; then fail 'the key was logged'; fi
