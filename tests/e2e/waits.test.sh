#!/bin/bash
# A limit ends with its command, a stopped daemon blames no disk, and no handshake is awaited for ever.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "$0")/cluster.sh"

serve {0..3}
# shellcheck disable=SC2046  # One word for each.
coopfs format pool $(urls {0..3}) "$DISK"{4..7} --key-file key >/dev/null 2>&1
coopfs mount pool mnt --repair-limit 100K --repair-delay 0.5
fill 120000001

# At these limits the work would outlast the whole test.
lose 4 5
eventually is 'any(.progress[]; .task == "repair" and .done.bytes > 0)'
exits 124 '' timeout 1 "$COOPFS" repair pool --limit 1K
exits 124 '' timeout 1 "$COOPFS" scrub pool --limit 1K
remount --repair-limit 1K --disk-timeout 3 2>/dev/null
eventually is 'any(.progress[]; .task == "repair" and .done.bytes > 0)'
exits 0 healthy coopfs repair pool

: >pool/coopfs.log
pid=$(field .pid)
while [[ ! -e enough ]]; do dd if=source/big.iso of=mnt/busy bs=1M count=20 conv=fsync status=none; done &
writer=$!
children=("$pid" "$writer")
for _ in 1 2; do
    sleep 0.5
    kill -STOP "$pid"
    sleep 4
    kill -CONT "$pid"
done
touch enough
wait "$writer"
children=()
if grep -E 'faulted|lacks its shard' pool/coopfs.log; then fail 'a sound disk was blamed'; fi
await_healthy

# Something takes the next connections to a server's port, and never answers on them.
kill_server 2
python3 - "$(port 2)" <<'END' &
import socket, sys, time
with socket.create_server(("127.0.0.1", int(sys.argv[1]))) as listener:
    held = listener.accept()
open("swallowed", "w").close()
time.sleep(600)
END
children=($!)
eventually test -e swallowed
serve 2
await_healthy
verify
