#!/bin/bash
# umount(8) with its helper, mounts that others hold, and a name server that does not answer.
# shellcheck source=tests/e2e/private.sh
source "$(dirname "$0")/private.sh"

mkdir helpers bound
ln -s /usr/local/sbin/coopfs helpers/umount.fuse.coopfs
mount -t overlay -o "lowerdir=$WORK/helpers:/sbin" overlay /sbin
coopfs format pool --disks 8 >/dev/null
random_file data 30000000

# Once umount(8) has returned, the machine may go down.
for options in '' --no-canonicalize --lazy --force; do
    coopfs mount pool mnt
    pid=$(field .pid)
    cp data "mnt/data$options"
    umount $options "$WORK/mnt"
    kill -KILL "$pid" 2>/dev/null || true
    eventually has_exited "$pid"
    coopfs mount pool mnt
    cmp data "mnt/data$options"
    umount mnt
done

# It gives changes up only by force.
coopfs mount pool mnt --no-repair
mkdir away
echo doomed >mnt/doomed
mv pool/disk{0..3} away/
exits 32 'umount -f' umount mnt
exits 0 'may be lost' umount --force mnt
eventually is '.pid == null'
mv away/* pool/

# A bind mount and another namespace are named, and the mount stays.
coopfs mount pool mnt 2>/dev/null
mount --bind mnt bound
exits 1 "at \"$WORK/bound\"" coopfs umount mnt
umount bound
unshare --mount sleep 600 &
children=($!)
eventually grep -qx sleep "/proc/$!/comm"
exits 1 "namespace of process $! \"sleep\"" coopfs umount mnt
umount mnt
exits 1 "namespace of process $! \"sleep\"" coopfs mount pool mnt
kill "$!"
wait "$!" || true
children=()

# A daemon that has been detached leaves alone what is mounted in its place.
coopfs mount pool mnt
pid=$(field .pid)
exec 3<mnt/data
umount --lazy mnt
mount -t tmpfs other mnt
kill "$pid"
eventually has_exited "$pid"
exec 3<&-
same "$(findmnt --noheadings --output SOURCE mnt)" other
umount mnt

# The first name server is silent, so the resolver asks the second after 5 s.
printf 'nameserver 127.0.0.2\nnameserver 127.0.0.3\n' >resolv.conf
mount --bind resolv.conf /etc/resolv.conf
coopfs keygen key >/dev/null
unshare --net python3 - <<'END'
import socket, subprocess, threading
subprocess.run("ip link set lo up".split(), check=True)
silent, working = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
silent.bind(("127.0.0.2", 53))
working.bind(("127.0.0.3", 53))

def answer():
    while True:
        query, client = working.recvfrom(512)
        is_a = query.endswith(b"\0\1\0\1")
        record = b"\xc0\x0c\0\1\0\1\0\0\0\x3c\0\4\x7f\0\0\1" if is_a else b""
        working.sendto(query[:2] + b"\x81\x80\0\1\0" + bytes([is_a, 0, 0, 0, 0]) + query[12:] + record, client)
        # One slow lookup shows enough.
        silent.close()

threading.Thread(target=answer, daemon=True).start()
server = subprocess.Popen("coopfs serve served --listen 127.0.0.1:7400 --key-file key --log-level off".split())
try:
    subprocess.run("coopfs format named local coopfs://disk.test:7400 --key-file key".split(),
                   check=True, capture_output=True)
finally:
    server.terminate()
END
