#!/bin/bash
# fsx on a pool of servers: healthy, degraded and in a rebuild.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "$0")/cluster.sh"
# Each operation costs much more here than on local disks.
OPERATIONS=${OPERATIONS:-400}
# shellcheck source=tests/e2e/fsx.sh
source "$TESTS/fsx.sh"

# The pool is compressed and encrypted, and every command finds the passphrase here.
echo 'open sesame' >coopfs.passphrase
export CREDENTIALS_DIRECTORY=$PWD
make_cluster --compress zstd --encrypt
coopfs mount pool mnt -o allow_other
phase in_parallel 1

kill_server 1
kill_server 6
phase in_parallel 2
holds '.state == "degraded" and .tolerance == 1'

serve 1 6
remount -o allow_other --repair-delay 0.2 2>/dev/null
phase while_rebuilding
exits 0 healthy coopfs repair pool
moved cooperative 7 3
exits 0 'errors: 0' coopfs scrub pool
