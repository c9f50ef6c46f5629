#!/bin/bash
# mount-times.sh [FILES]: times a mount after an unmount, after kill -9 and with no index, and a
# recover and a scrub, on a pool of that many small files. Needs root.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

files=${1:-200000}
build
# shellcheck source=tests/e2e/lib.sh
source tests/e2e/lib.sh

timed() {
    local started=${EPOCHREALTIME/./}
    "${@:2}" >/dev/null 2>&1
    echo "$1: $(((${EPOCHREALTIME/./} - started) / 1000)) ms"
}
journal_size() { echo "$(du -cm pool/disk0/*/journal-* | tail -n 1 | cut -f 1) MiB of journal"; }

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
for ((directory = 0; directory < files / 1000; directory++)); do
    mkdir "mnt/$directory"
    head -c 1000000 /dev/urandom | split --bytes 1000 --suffix-length 3 - "mnt/$directory/"
done
sync mnt
kill_daemon
timed "mount after kill -9, with $(journal_size)" coopfs mount pool mnt
coopfs umount mnt
timed "mount after an unmount, with $(journal_size)" coopfs mount pool mnt
coopfs umount mnt
rm -r pool/index
timed 'mount with no index' coopfs mount pool mnt
timed scrub coopfs scrub pool
coopfs umount mnt
rm -r pool/index pool/pool.json
timed recover coopfs recover pool pool/disk*
