#!/bin/bash
# Installs what the tests need, then runs the Rust tests and the end-to-end tests on real mounts.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

need_fuse_device
# The kernel's headers serve as a tree of real small files.
install_packages gcc libc6-dev linux-libc-dev fuse3 jq bindfs e2fsprogs xfsprogs btrfs-progs \
    acl attr libacl1-dev git python3 rsync sqlite3 curl iproute2
# As a plain `cargo test` has our own code, but on the dependencies that the binary needs anyway.
ours=profile.release.package.coopfs
cargo test --locked --release --config "$ours.opt-level=1" --config "$ours.debug-assertions=true" \
    --config "$ours.overflow-checks=true"
build
# Outside suites. Optimising them would take longer than it saves.
suites=$(dirname "$COOPFS")/../suites
cargo install --quiet --locked --debug --root "$suites" --target-dir "$suites/build" \
    pjdfstest@0.2.2 fsx@0.3.2
as_root tests/e2e/run.sh "$COOPFS"
scripts/check-install.sh deb
