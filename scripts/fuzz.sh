#!/bin/bash
# fuzz.sh [SECONDS [TARGET...]]: fuzzes each parser, or those named, for that long.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

seconds=${1:-60}
targets=("${@:2}")
install_packages g++
cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz
((${#targets[@]})) || mapfile -t targets < <(cargo fuzz list)

COOPFS_CORPUS=$PWD/fuzz/corpus cargo test --locked --lib tests::parsers
# The same versions of every crate as the product has.
cp Cargo.lock fuzz/
for target in "${targets[@]}"; do
    # Sanitizers need a nightly compiler, and the parsers have no unsafe code.
    cargo fuzz run --sanitizer none "$target" -- \
        "-max_total_time=$seconds" -timeout=5 -malloc_limit_mb=16 -verbosity=0 -print_final_stats=1
done
