#!/bin/bash
# run.sh BINARY [NAME...]: runs the named end-to-end tests, or all of them. Needs root.
set -euo pipefail
COOPFS=$(realpath "${1:?usage: run.sh BINARY [NAME...]}")
export COOPFS
shift
cd "$(dirname "$0")"
((EUID == 0)) || { echo "these tests mount filesystems and change owners; run them as root" >&2; exit 1; }

names=("$@")
((${#names[@]})) || names=(*.test.sh)
passed=0 failed=0
for name in "${names[@]%.test.sh}"; do
    started=$SECONDS
    if timeout 900 "./$name.test.sh" </dev/null; then
        passed=$((passed + 1)) verdict=ok
    else
        failed=$((failed + 1)) verdict=FAILED
    fi
    echo "e2e $name: $verdict in $((SECONDS - started)) s"
done
echo "$passed passed, $failed failed"
((failed == 0))
