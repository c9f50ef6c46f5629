#!/bin/bash
# run.sh BINARY [NAME...]: runs the named end-to-end tests, or all of them. Needs root.
# Most of their time is spent waiting, so JOBS of them run at once.
set -euo pipefail
COOPFS=$(realpath "${1:?usage: run.sh BINARY [NAME...]}")
export COOPFS
shift
cd "$(dirname "$0")"
((EUID == 0)) || { echo "these tests mount filesystems and change owners; run them as root" >&2; exit 1; }

# Each test has mounts and processes of its own. A pool that hangs then holds up no other test,
# and all that is left of a test ends with its first process, the shell that reaps the daemons.
isolated() {
    unshare --mount-proc --pid --kill-child bash -c '"$@"; exit' - "$@"
}

run_one() {
    local started=$SECONDS verdict=ok output
    output=$(mktemp)
    isolated timeout --kill-after 90 600 "./$1.test.sh" </dev/null >"$output" 2>&1 ||
        if (($? == 77)); then verdict=SKIPPED; else verdict=FAILED; fi
    echo "e2e $1: $verdict in $((SECONDS - started)) s" >>"$output"
    cat "$output"
    rm "$output"
    [[ $verdict != SKIPPED ]] || echo "$1" >>"$skipped"
    [[ $verdict != FAILED ]]
}

names=("$@")
# The longest go first, or they would end alone.
((${#names[@]})) || mapfile -t names < <(printf '%s\n' {cluster_far,history,buckets,bucket_mix,failover,bad_replacements,programs,standby,cluster_fsx,large_file}.test.sh *.test.sh | awk '!seen[$0]++')
running=0 failed=0 skipped=$(mktemp)
reap() {
    wait -n || failed=$((failed + 1))
    running=$((running - 1))
}
for name in "${names[@]%.test.sh}"; do
    ((running < ${JOBS:-5})) || reap
    run_one "$name" &
    running=$((running + 1))
done
while ((running > 0)); do reap; done
echo "$((${#names[@]} - failed - $(wc -l <"$skipped"))) passed, $failed failed, skipped: $(xargs <"$skipped" | grep . || echo none)"
rm "$skipped"
((failed == 0))
