#!/bin/bash
# Three hosts and one election, in an etcd that wants TLS and a password.
# shellcheck source=tests/e2e/etcd.sh
source "$(dirname "$0")/etcd.sh"

now() { date +%s%3N; }
shows() { [[ $(cat "host/$1/mnt/$2" 2>/dev/null) == "$3" ]]; }

openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=authority -keyout ca.key -out ca.pem 2>/dev/null
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=member -keyout etcd.key -out etcd.pem \
    -CA ca.pem -CAkey ca.key -addext "subjectAltName=IP:$ADDRESS" -addext basicConstraints=CA:FALSE 2>/dev/null
ETCD_URL=https://$ADDRESS:2379
tls=(--cert-file etcd.pem --key-file etcd.key --client-cert-auth --trusted-ca-file ca.pem --bcrypt-cost 4)
start_etcd "${tls[@]}"
export ETCDCTL_CACERT=$WORK/ca.pem ETCDCTL_CERT=$WORK/etcd.pem ETCDCTL_KEY=$WORK/etcd.key
for words in 'user add root:hush-1234' 'role add root' 'user grant-role root root' 'auth enable'; do
    # shellcheck disable=SC2086  # It is several words.
    eventually etcdctl --endpoints "$ETCD_URL" $words >/dev/null 2>&1
done
echo hush-1234 >password
login=(--etcd-user root --etcd-password-file password)

make_cluster
add_hosts 1 2 3
ETCDCTL_USER=root:wrong exits 1 'etcd refuses' coopfs mount pool mnt --etcd "$ETCD_URL"
stand 1 "${login[@]}" --alert "tee --append $WORK/events"
await_writer 1
stand 2 "${login[@]}"
ETCDCTL_USER=root:hush-1234 stand 3
eventually shows 2 owner 1
exits 1 'Read-only' touch host/2/mnt/mine
is_on 3 '.role == "follower" and .writer.host == "host1"'
holds '.writer.host == "host1" and .state == "healthy"'

# While etcd is down the writer goes on, and keeps its place for as long as its disks hang.
kill_server "$ETCD"
eventually is_on 1 'any(.warnings[]; .code == "no_election")'
writes 1
start_etcd "${tls[@]}"
eventually is_on 1 '.role == "writer" and all(.warnings[]; .code != "no_election")'
signal STOP 0 1 2
writes 1 &
sleep 6
signal CONT 0 1 2
wait $!

# Nor do servers that restart cost it its place, or what it has yet to commit.
echo kept >host/1/mnt/buffered
for number in 0 1 2; do kill_server "$number"; done
sleep 2
serve 0 1 2
eventually writes 1
shows 1 buffered kept
is_on 1 'all(.warnings[]; .code != "demoted")'

# A writer that was paused comes back as a follower, and its fsync tells what was lost.
paused=$(status_on 1 .pid)
children+=("$paused")
exec 3>host/1/mnt/unsynced
sync host/1/mnt
echo lost >&3
kill -STOP "$paused"
started=$(now)
await_writer 2 3
echo "after a pause, host $writer took over in $(($(now) - started)) ms"
kill -CONT "$paused"
children=()
if [[ ! -s host/$writer/mnt/unsynced ]]; then exits 1 'Input/output error' python3 -c 'import os; os.fsync(3)'; fi
exec 3>&-
eventually shows 1 owner "$writer"
is_on 1 '.role == "follower" and any(.warnings[]; .code == "demoted")'
cmp host/{1,"$writer"}/mnt/unsynced
eventually grep -qs '"event":"role".*"role":"follower"' events

last=$writer other=$((5 - writer))
kill -KILL "$(status_on "$last" .pid)"
started=$(now)
await_writer 1 "$other"
echo "after a kill, host $writer took over in $(($(now) - started)) ms"

other=$((1 + other - writer))
echo kept >"host/$writer/mnt/at-unmount"
started=$(now)
coopfs umount "host/$writer/mnt"
await_writer "$other"
echo "after an unmount, host $writer took over in $(($(now) - started)) ms"
shows "$writer" at-unmount kept
exits 0 'errors: 0' coopfs scrub "host/$writer/pool"
kill -KILL "$(status_on "$writer" .pid)"
eventually is '.writer == null'
if grep -rsqaF hush-1234 host/?/pool; then fail 'the password was written down'; fi
