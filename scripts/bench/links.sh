# shellcheck shell=bash
# A switch and some servers, each in a network namespace. The script's own is the client's.
DISK=served/disk
# By number, a process in each namespace. The client's comes last.
hosts=()

[[ $(readlink /proc/self/ns/net) != "$(readlink "/proc/$PPID/ns/net")" ]] ||
    fail 'this script has no network of its own'

inside() { nsenter --net="/proc/$1/ns/net" "${@:2}"; }
is_apart() { [[ $(readlink "/proc/$1/ns/net") != "$(readlink /proc/self/ns/net)" ]]; }
is_serving() { [[ -n $(inside "$1" ss --no-header --listening --tcp) ]]; }

# urls NUMBER...
urls() {
    local number
    for number; do echo "coopfs://10.0.0.$((10 + number)):7400"; done
}

# shape NUMBER RATE: each end of a link limits what it sends.
shape() {
    local limit=(root tbf rate "$2" burst 64kb latency 50ms)
    inside "$switch" tc qdisc replace dev "port$1" "${limit[@]}"
    inside "${hosts[$1]}" tc qdisc replace dev eth0 "${limit[@]}"
}

# shape_all MBIT
shape_all() {
    local number
    for number in "${!hosts[@]}"; do shape "$number" "$1mbit"; done
}

# make_network SERVERS
make_network() {
    local number
    mkdir served
    coopfs keygen key >/dev/null
    unshare --net sleep infinity &
    switch=$!
    servers+=("$switch")
    eventually is_apart "$switch"
    inside "$switch" ip link add switch up type bridge
    for ((number = 0; number < $1; number++)); do
        unshare --net "$COOPFS" serve "$DISK$number" --listen 0.0.0.0:7400 --key-file key \
            2>"server$number.log" &
        hosts[number]=$!
        servers+=($!)
        eventually is_apart $!
        eventually is_serving $!
    done
    hosts+=($$)
    for number in "${!hosts[@]}"; do
        inside "$switch" ip link add "port$number" type veth peer name eth0 netns "${hosts[number]}"
        inside "$switch" ip link set "port$number" master switch up
        inside "${hosts[number]}" ip address add "10.0.0.$((10 + number))/24" dev eth0
        # tbf would cut what exceeds its burst into single packets, and that would take most of the CPU.
        # A real network card does it for free. The counts still have each packet's headers.
        inside "${hosts[number]}" ip link set eth0 gso_max_size 60000 up
    done
}

# The bytes that each link has passed, with every packet's headers: the servers', then the client's.
link_counts() {
    local number
    for number in "${!hosts[@]}"; do
        inside "${hosts[number]}" tc -json -statistics qdisc show dev eth0
        inside "$switch" tc -json -statistics qdisc show dev "port$number"
    done | jq --slurp --compact-output 'map(.[0].bytes) | [range(0; length; 2) as $at |
        {sent: .[$at], received: .[$at + 1]}]'
}
