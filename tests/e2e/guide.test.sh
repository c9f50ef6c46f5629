#!/bin/bash
# Runs the `sh` blocks of the operator's guide, in order, on filesystems that only this test sees.
# shellcheck source=tests/e2e/private.sh
source "$(dirname "$0")/private.sh"

awk '/^```/ {inside = $0 == "```sh"; next} inside' "$TESTS/../../docs/guide.md" >guide.sh
cp -a /etc etc
: >etc/fstab
mount --bind etc /etc
for place in /mnt /srv /var/lib /var/log; do mount -t tmpfs tmpfs "$place"; done
for disk in /mnt/{a..n} /mnt/{w..z}; do
    mkdir "$disk"
    mount -t tmpfs -o size=200M tmpfs "$disk"
done

mkdir -p /etc/cron.d
# The other machine is this one.
printf '#!/bin/sh\nshift\nexec "$@"\n' >/usr/local/sbin/ssh
chmod +x /usr/local/sbin/ssh

code=0
bash -eux guide.sh >output 2>&1 || code=$?
diff -r /usr/include/linux /srv/photos/linux || code=1
echo 'the second night' >/srv/photos/new
nightly-backup >>output && coopfs mount /var/lib/backup mnt && diff -r /srv/photos mnt || code=1
status=$(coopfs status /srv/photos --json) || code=1
coopfs umount /srv/photos
umount /etc
((code == 0)) || fail "$(<output)"

# The encrypted pool shares the vault's disks.
same "$(grep -v 'holds other files' output | grep -c warning || true)" 0
same "$(jq -r '[.disks[].path, .spares[].path] | map(.[5:6]) | add' <<<"$status")" aijkefghl
same "$(find mnt/.coopfs/snapshots -mindepth 1 -maxdepth 1 | wc -l)" 2
coopfs umount mnt
grep -q 'disk 1 at /mnt/i/photos is online' /var/log/pool-alerts
