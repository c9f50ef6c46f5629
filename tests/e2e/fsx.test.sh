#!/bin/bash
# fsx, with every operation, on a file of over three stripes: healthy, degraded and in a rebuild.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

# shellcheck source=tests/e2e/fsx.sh
source "$TESTS/fsx.sh"

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt -o allow_other
phase in_parallel 1 2 3
(($(du --block-size=1M mnt/[0-9]* | sort -n | awk 'END {print $1}') > 30)) ||
    fail "no file holds two stripes' worth: $(du -h mnt/*)"

lose 1 6
phase in_parallel 4 5 6
holds '.state == "degraded" and .tolerance == 1'

remount -o allow_other --repair-delay 0.2 2>/dev/null
phase while_rebuilding
exits 0 healthy coopfs repair pool
moved cooperative 7 3
exits 0 'errors: 0' coopfs scrub pool
