#!/bin/bash
# Buckets beside directories and behind servers: fsx, a cooperative repair, and what an idle pool asks of them.
# shellcheck source=tests/e2e/s3.sh
source "$(dirname "$0")/s3.sh"
OPERATIONS=${OPERATIONS:-300}
# shellcheck source=tests/e2e/fsx.sh
source "$TESTS/fsx.sh"

start_stores 0
make_buckets 0 {0..11} >/dev/null
set -a
# shellcheck source=/dev/null
source store0.env
set +a

# This pool is left idle meanwhile.
mkdir -p idle/mnt
(cd idle && coopfs format pool s3://disk{8,9,10} s3://disk11/a/b >/dev/null 2>&1 && coopfs mount pool mnt --metrics 127.0.0.1:9100 2>/dev/null)
echo idle | dd of=idle/mnt/file conv=fsync status=none
is_in_standby() { curl --silent --noproxy '*' http://127.0.0.1:9100/metrics | grep '^coopfs_standby.* 1$' >/dev/null; }
{
    eventually is_in_standby
    before=$(disk_io operations_total 9100) since=$SECONDS
    ((before > 0 && $(disk_io bytes_total 9100 write) > 0)) || fail 'requests are not counted'
    sleep "${IDLE:-15}"
    made=$(($(disk_io operations_total 9100) - before))
    echo "4 idle buckets had $made requests in $((SECONDS - since)) s"
    ((made <= 4 * ((SECONDS - since) / 60 + 1))) || fail 'an idle bucket gets more than a request a minute'
} &
idle=$!

DISK=s3://disk serve {0..5}
# shellcheck disable=SC2046  # One word for each.
coopfs format pool $(urls {0..5}) served/disk{6,7} --key-file key >/dev/null 2>&1
coopfs mount pool mnt -o allow_other 2>/dev/null
phase in_parallel 1
empty_bucket 0 1
empty_bucket 0 4
exits 0 healthy coopfs repair pool
moved cooperative 7 3

# The same buckets without their servers, in the place of a directory too.
coopfs replace pool 6 s3://disk6 >/dev/null 2>&1
coopfs umount mnt
for number in {0..5}; do kill_server "$number"; done
rm -r pool
coopfs recover pool s3://disk{0..6} served/disk7 >/dev/null 2>&1
coopfs mount pool mnt -o allow_other 2>/dev/null
phase in_parallel 2
exits 0 'errors: 0' coopfs scrub pool
wait "$idle"
