#!/bin/bash
# bench.sh [STAGE...]: measures coopfs, zfs-fuse raidz3 if it is installed, and the bare filesystem
# of $TMPDIR, in turns, and prints medians and ratios. Needs root and 8 GiB of room.
# The stages are speed, rebuild, degraded and space. ROUNDS, SECS, ENTRIES, TREE and SYSTEMS can be
# set in the environment.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/bench/lib.sh
source scripts/bench/lib.sh
# shellcheck source=scripts/bench/systems.sh
source "$BENCH/systems.sh"
# shellcheck source=scripts/bench/stages.sh
source "$BENCH/stages.sh"

(($#)) || set -- speed rebuild degraded space
check_stages "$@"
read -ra systems <<<"${SYSTEMS:-coopfs $(command -v zfs-fuse >/dev/null && echo zfs) host}"

pack_tree
for ((round = 1; round <= ${ROUNDS:-3}; round++)); do
    for stage; do
        for system in "${systems[@]}"; do
            applies "$stage" || continue
            echo "round $round: $stage on $system" >&2
            "${system}_up"
            "stage_$stage"
            "${system}_down"
        done
    done
done
report "${systems[@]}"
