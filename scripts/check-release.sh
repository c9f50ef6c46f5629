#!/bin/bash
# check-release.sh [BINARY]: has this build and the released one share pools and servers. Without
# BINARY, it builds the release from the git history, which is why `.ci/run` leaves this out.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

readonly COMMIT=843fa1d
install_packages fuse3 jq attr iproute2 linux-libc-dev
if (($#)); then
    RELEASED=$(realpath "$1")
else
    source=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}/released")
    mkdir -p "$source"
    git archive "$COMMIT" | tar --extract --directory "$source"
    cargo build --release --locked --manifest-path "$source/Cargo.toml" --target-dir "$source/target"
    RELEASED=$source/target/release/coopfs
fi
[[ -v COOPFS ]] || build
as_root env RELEASED="$RELEASED" COOPFS="$COOPFS" tests/e2e/released.sh
