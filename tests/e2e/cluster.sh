# shellcheck shell=bash
# For tests with servers. Sourced instead of lib.sh, it starts the test again in a network of its
# own, which has only a loopback device.
[[ -v IN_NETWORK ]] || IN_NETWORK=1 exec unshare --net "$0" "$@"
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

[[ $(readlink /proc/self/ns/net) != "$(readlink "/proc/$PPID/ns/net")" ]] ||
    fail 'this test has no network of its own'
ip link set lo up
mkdir served
DISK=served/disk
ADDRESS=127.0.0.1
coopfs keygen key >/dev/null

port() { echo $((7400 + $1)); }

# urls NUMBER...
urls() {
    local number
    for number; do echo "coopfs://$ADDRESS:$(port "$number")"; done
}

is_listening() { [[ -n $(ss --no-header --listening --tcp "sport = $(port "$1")") ]]; }

# serve NUMBER...: starts these servers, with the words of $LAUNCHER before the command.
serve() {
    local number
    for number; do
        # shellcheck disable=SC2086  # It is several words, or none.
        ${LAUNCHER:-} "$COOPFS" serve "$DISK$number" --listen "$ADDRESS:$(port "$number")" \
            --key-file "${KEY:-key}" 2>>"server$number.log" &
        servers[number]=$!
    done
    for number; do eventually is_listening "$number"; done
}

has_own_network() { [[ $(readlink "/proc/$1/ns/net") != "$(readlink /proc/self/ns/net)" ]]; }

# new_network NUMBER: the process at this place in $servers has a network and a host name of its own.
new_network() {
    unshare --net --uts sleep infinity &
    servers[$1]=$!
    eventually has_own_network $!
}

# signal NAME NUMBER...
signal() {
    local number
    for number in "${@:2}"; do kill "-$1" "${servers[number]}"; done
}

kill_server() {
    signal KILL "$1"
    wait "${servers[$1]}" 2>/dev/null || true
    unset "servers[$1]"
}

# make_cluster OPTION...: eight servers, and ./pool on them.
# shellcheck disable=SC2120  # Its options are optional.
make_cluster() {
    serve {0..7}
    # shellcheck disable=SC2046  # One word for each.
    coopfs format pool $(urls {0..7}) --key-file key "$@" >/dev/null 2>&1
}

# The bytes that the daemon of ./pool has sent and received.
through_the_mount() {
    ss --no-header --tcp --info --processes --oneline | grep -F "pid=$(field .pid)," |
        grep -oE 'bytes_(sent|received):[0-9]+' | cut -d : -f 2 | jq --slurp --exit-status add
}
