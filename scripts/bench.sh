#!/bin/bash
# bench.sh [STAGE...]: measures coopfs, the kernel's btrfs raid6 and a FUSE filesystem that stores nothing, in
# turns, and prints medians and ratios. Needs root and 8 GiB of room in $TMPDIR.
# The stages are speed, noxattr, parallel, latency, rebuild, degraded and space. ROUNDS, SECS, ENTRIES, TREE and
# SYSTEMS can be set in the environment; the system `host` is the bare filesystem. COOPFS can name a binary that is
# built already, which then needs examples/floor beside it.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
install_packages btrfs-progs git
[[ -v COOPFS ]] || cargo build --release --locked --example floor
# shellcheck source=scripts/bench/lib.sh
source scripts/bench/lib.sh
# shellcheck source=scripts/bench/systems.sh
source "$BENCH/systems.sh"
# shellcheck source=scripts/bench/stages.sh
source "$BENCH/stages.sh"

(($#)) || set -- speed noxattr parallel latency rebuild degraded space
check_stages "$@"
read -ra systems <<<"${SYSTEMS:-coopfs btrfs floor}"

pack_tree
for ((round = 1; round <= ${ROUNDS:-3}; round++)); do
    for stage; do
        for system in "${systems[@]}"; do
            applies "$stage" || continue
            echo "round $round: $stage on $system" >&2
            if [[ $stage == noxattr ]]; then "${system}_up" noxattr; else "${system}_up"; fi
            "stage_$stage"
            "${system}_down"
        done
    done
done
report "${systems[@]}"
