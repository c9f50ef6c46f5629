#!/bin/bash
# Samba and nfs-ganesha serve a pool, with the configurations that the guide gives.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "$0")/cluster.sh"

# from_guide LANGUAGE: that block, for this test's mount and network.
from_guide() {
    awk -v fence="\`\`\`$1" '/^```/ {inside = $0 == fence; next} inside' "$TESTS/../../docs/guide.md" |
        sed "s|/srv/photos|$WORK/mnt|; s|192.168.1.0/24|127.0.0.1|"
}
listens() { [[ -n $(ss --no-header --listening --tcp "sport = $1") ]]; }
stop() {
    kill "${children[@]}"
    wait "${children[@]}" || true
    children=()
}

chmod 755 .
coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt -o allow_other
chmod 777 mnt
random_file first 3000000
random_file second 1000000
cp first mnt/file
coopfs set pool snapshots=daily:2
eventually test -d mnt/.coopfs/snapshots
cp second mnt/file
chmod 666 mnt/file

mkdir samba
cat >smb.conf <<END
[global]
map to guest = bad user
guest ok = yes
smb ports = 445
disable spoolss = yes
log file = $WORK/samba/log
$(printf "%s = $WORK/samba\n" {lock,state,cache,pid}' directory' 'private dir' 'ncalrpc dir')
$(from_guide ini)
END
smb() { smbclient --configfile smb.conf --no-pass //127.0.0.1/photos --command "$1"; }
setsid smbd --foreground --no-process-group --configfile smb.conf &
children=($!)
eventually listens 445
smb 'mkdir new; put first new/file; rename new/file new/renamed; get file current' >/dev/null 2>&1
cmp first mnt/new/renamed
cmp second current
version=$(smb 'allinfo file' | grep -m 1 '^@GMT')
smb "get $version/file previous" >/dev/null 2>&1
cmp first previous
stop

mkdir ganesha
cat >ganesha.conf <<END
NFSV4 { Graceless = true; RecoveryRoot = $WORK/ganesha; }
$(from_guide ganesha)
END
nfs() { echo "nfs://127.0.0.1/photos/$1?version=4"; }
serve_nfs() {
    ganesha.nfsd -F -f ganesha.conf -L "$WORK/ganesha/log" -p "$WORK/ganesha/pid" &
    children=($!)
    eventually nfs-ls "$(nfs '')" >/dev/null 2>&1
}
serve_nfs
# The client fails to write much more, to any export.
head -c 3000 first >small
nfs-cp small "$(nfs sent)" >/dev/null
cmp small mnt/sent
nfs-cat "$(nfs new/renamed)" | cmp - first
echo 2 >/proc/sys/vm/drop_caches
nfs-cat "$(nfs new/renamed)" | cmp - first
nfs-cat "$(nfs "$(cd mnt && echo .coopfs/snapshots/*)/file")" | cmp - first
stop
eventually coopfs umount mnt
coopfs mount pool mnt -o allow_other
serve_nfs
nfs-cat "$(nfs file)" | cmp - second
stop
