#!/bin/bash
# run.sh BINARY [NAME...]: runs the named end-to-end tests, or all of them. Needs root.
# Most of their time is spent waiting, so JOBS of them run at once.
set -euo pipefail
COOPFS=$(realpath "${1:?usage: run.sh BINARY [NAME...]}")
export COOPFS
shift
cd "$(dirname "$0")"
((EUID == 0)) || { echo "these tests mount filesystems and change owners; run them as root" >&2; exit 1; }

run_one() {
    local started=$SECONDS verdict=ok output
    output=$(mktemp)
    timeout 900 "./$1.test.sh" </dev/null >"$output" 2>&1 || verdict=FAILED
    echo "e2e $1: $verdict in $((SECONDS - started)) s" >>"$output"
    cat "$output"
    rm "$output"
    [[ $verdict == ok ]]
}

names=("$@")
# The longest goes first, or it would end alone.
((${#names[@]})) || mapfile -t names < <(printf '%s\n' large_file.test.sh *.test.sh | awk '!seen[$0]++')
running=0 failed=0
reap() {
    wait -n || failed=$((failed + 1))
    running=$((running - 1))
}
# A test with mounts of its own holds copies of the others', which could then not end. It runs alone.
alone=()
for name in "${names[@]%.test.sh}"; do
    if grep -q '^source .*/private.sh' "$name.test.sh"; then
        alone+=("$name")
        continue
    fi
    ((running < ${JOBS:-3})) || reap
    run_one "$name" &
    running=$((running + 1))
done
while ((running > 0)); do reap; done
for name in "${alone[@]}"; do run_one "$name" || failed=$((failed + 1)); done
echo "$((${#names[@]} - failed)) passed, $failed failed"
((failed == 0))
