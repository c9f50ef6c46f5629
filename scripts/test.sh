#!/bin/bash
# Installs what the tests need, then runs the Rust tests and the end-to-end tests on real mounts.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

need_fuse_device
# The kernel's headers serve as a tree of real small files.
install_packages gcc libc6-dev linux-libc-dev fuse3 jq bindfs e2fsprogs xfsprogs
cargo test --locked
build
as_root tests/e2e/run.sh "$COOPFS"
