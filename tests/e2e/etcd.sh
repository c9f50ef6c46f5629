# shellcheck shell=bash
# For tests with etcd and several hosts. Each host has a network and a name of its own, and its pool's
# directory and mount point are host/N/pool and host/N/mnt. Servers and etcd are at $ADDRESS.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "${BASH_SOURCE[0]}")/cluster.sh"
needs etcd etcdctl

ADDRESS=10.0.0.100
ETCD_URL=http://$ADDRESS:2379
# Places in $servers, beyond those of the disks' servers.
readonly ETCD=20 HOSTS=30
ip link add switch type bridge
ip address add "$ADDRESS/24" dev switch
ip link set switch up

# start_etcd OPTION...
# shellcheck disable=SC2120  # Its options are optional.
start_etcd() {
    etcd --data-dir etcd --listen-client-urls "$ETCD_URL" --advertise-client-urls "$ETCD_URL" "$@" 2>>etcd.log &
    servers[ETCD]=$!
    eventually is_listening $((2379 - $(port 0)))
}

# on HOST COMMAND...
on() { nsenter --target "${servers[HOSTS + $1]}" --net --uts "${@:2}"; }

# add_hosts HOST...: each finds ./pool's disks for itself.
add_hosts() {
    local host
    for host; do
        new_network $((HOSTS + host))
        ip link add "port$host" type veth peer name wire netns "${servers[HOSTS + host]}"
        ip link set "port$host" master switch up
        on "$host" sh -c "echo host$host >/proc/sys/kernel/hostname && ip address add 10.0.0.$host/24 dev wire && ip link set wire up && ip link set lo up"
        mkdir -p "host/$host/mnt"
        # shellcheck disable=SC2046  # One word for each.
        on "$host" "$COOPFS" recover "host/$host/pool" $(urls {0..7}) --key-file key >/dev/null 2>&1
    done
}

# stand HOST OPTION...: mounts the pool there, as a candidate.
stand() { on "$1" "$COOPFS" mount "host/$1/pool" "host/$1/mnt" --etcd "$ETCD_URL" "${@:2}" 2>>"host/$1/errors"; }

# status_on HOST FILTER
status_on() { (cd "host/$1" && field "$2"); }
is_on() { [[ $(status_on "$@") == true ]]; }

# writes HOST: whether a change can be made durable there.
writes() { echo "$1" | dd of="host/$1/mnt/owner" conv=fsync,notrunc status=none 2>/dev/null; }

# await_writer HOST...: sets $writer to the one that comes to write.
await_writer() { eventually one_writes "$@"; }
one_writes() { for writer; do writes "$writer" && return; done; }
