#!/bin/bash
# pjdfstest passes, and so do our own tests of system calls, which ext4 is put through first.
# shellcheck source=tests/e2e/images.sh
source "$(dirname "$0")/images.sh"
# shellcheck source=tests/e2e/pjdfstest.sh
source "$TESTS/pjdfstest.sh"

new_image ext4 600M
(cd ext4 && python3 "$TESTS/calls.py" --quiet 2>../log) || fail "on ext4: $(<log)"

# Other users must be able to reach the mount.
chmod 755 .
coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt -o allow_other
(cd mnt && python3 "$TESTS/calls.py" --quiet 2>../log) || fail "$(<log)"
grep '^Ran' log

pjdfstest "$WORK/ext4"

# Setuid programs and devices work only when asked for.
install --mode 4755 --owner daemon "$(command -v id)" mnt/id
mknod mnt/zero c 1 5
same "$(mnt/id --user --name)" root
exits 1 'Permission denied' head -c 1 mnt/zero
remount -o allow_other,suid,dev
same "$(mnt/id --user --name) $(head -c 1 mnt/zero | od -An -tu1 | xargs)" 'daemon 0'
exits 0 'errors: 0' coopfs scrub pool
