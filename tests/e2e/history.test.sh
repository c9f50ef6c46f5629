#!/bin/bash
# Kills, pauses and partitions three mounts, the servers and etcd while clients append records, and checks the
# history. SEED and ROUNDS choose the faults.
# shellcheck disable=SC2317  # Its faults are called by name.
# shellcheck source=tests/e2e/etcd.sh
source "$(dirname "$0")/etcd.sh"
RANDOM=${SEED:-1}

make_cluster
start_etcd
add_hosts 1 2 3 4
# While a dead mount is being replaced, its bare mount point must take no records.
for host in 1 2 3; do mount -t tmpfs -o ro,size=1M tmpfs "host/$host/mnt"; done
on 4 "$COOPFS" mount host/4/pool host/4/mnt --follow 2>/dev/null
for host in 1 2 3; do
    stand "$host"
    daemons[host]=$(status_on "$host" .pid)
done

# start_clients NAME
start_clients() {
    rm -f stop
    : >acknowledged
    python3 "$TESTS/history.py" run "$1" host/{1,2,3,4}/mnt &
    clients=$!
    children=("$clients" "${daemons[@]}")
}

stop_clients() {
    touch stop
    wait "$clients"
    children=()
}

# Sets $writer to the host whose record is acknowledged next, other than this one.
await_progress() {
    local before
    before=$(wc -l <acknowledged)
    has_news() { writer=$(awk -v from="$before" -v not="$1" 'NR > from && $1 != not {host = $1} END {print host}' acknowledged) && [[ -n $writer ]]; }
    eventually has_news "${1:-0}"
}

# cut HOST PORTS add|del: drops what it sends to these ports.
cut() { on "$1" ip rule "$3" priority 10 dport "$2" blackhole; }

kill_mount() {
    kill -KILL "${daemons[$1]}"
    eventually has_exited "${daemons[$1]}"
    await_progress "$1"
    eventually stand "$1"
    daemons[$1]=$(status_on "$1" .pid)
    children=("$clients" "${daemons[@]}")
}
pause_mount() { kill -STOP "${daemons[$1]}" && await_progress "$1" && kill -CONT "${daemons[$1]}"; }
cut_from_all() { cut "$1" 1-65534 add && await_progress "$1" && cut "$1" 1-65534 del; }
cut_from_servers() { cut "$1" 7400-7407 add && await_progress "$1" && cut "$1" 7400-7407 del; }
cut_from_some_servers() { cut "$1" 7400-7403 add && await_progress "$1" && cut "$1" 7400-7403 del; }
cut_from_etcd() { cut "$1" 2379 add && sleep 7 && await_progress && cut "$1" 2379 del; }

# Runs its arguments while a server or etcd is in trouble too.
beside_another_fault() {
    local server=$((RANDOM % 8))
    case $((RANDOM % 5)) in
    0) kill_server "$server" && "$@" && serve "$server" ;;
    1) signal STOP "$server" && "$@" && signal CONT "$server" ;;
    2) kill_server "$ETCD" && await_progress && start_etcd && "$@" ;;
    3) signal STOP "$ETCD" && await_progress && sleep 2 && signal CONT "$ETCD" && "$@" ;;
    4) "$@" ;;
    esac
}

# Without the fence, a writer that has lost only etcd goes on beside its successor.
if [[ -v COOPFS_TEST_NO_FENCE ]]; then
    start_clients unfenced
    await_progress
    cut "$writer" 2379 add
    await_progress "$writer"
    stop_clients
    # With a fence, the host that acknowledged last would have every record.
    python3 "$TESTS/history.py" check unfenced "host/$(awk 'END {print $1}' acknowledged)/mnt" >verdict || true
    # They could not commit, and an unmount would wait for that.
    kill -KILL "${daemons[@]}" 2>/dev/null || true
    grep 'is lost\|fork' verdict
    exit
fi

start_clients fenced
faults=(kill_mount pause_mount cut_from_all cut_from_etcd cut_from_servers cut_from_some_servers)
for ((round = 0; round < ${ROUNDS:-4}; round++)); do
    await_progress
    started=$SECONDS fault=${faults[round % ${#faults[@]}]}
    beside_another_fault "$fault" "$writer"
    echo "round $round: $fault, $((SECONDS - started)) s"
done
await_progress
stop_clients
# The last fault may still have the writer change.
is_sound() {
    await_writer 1 2 3
    [[ $(coopfs scrub "host/$writer/pool" 2>&1) == *healthy*'errors: 0'* ]]
}
eventually is_sound
python3 "$TESTS/history.py" check fenced "host/$writer/mnt"
for host in 1 2 3 4; do eventually cmp --silent host/{"$host","$writer"}/mnt/fenced; done

# The check can fail. Two writers may also wreck their pool before both have had a record acknowledged, so each
# attempt has a cluster of its own.
[[ $COOPFS == */debug/* ]] || exit 0
for _ in 1 2 3 4; do
    if env --unset IN_NETWORK COOPFS_TEST_NO_FENCE=1 PATIENCE=30 LOG_LINES=0 "$TESTS/history.test.sh"; then exit 0; fi
done
fail 'the check has not noticed two writers'
