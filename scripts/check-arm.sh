#!/bin/bash
# check-arm.sh [TEST...]: builds the code alone for 64-bit Arm, and runs its tests under qemu-user.
# It uses the cargo on the PATH, whose Rust needs the standard library for that target. Without rustup,
# conda-forge has both, as rust and rust-std-aarch64-unknown-linux-gnu of the same version.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

readonly TARGET=aarch64-unknown-linux-gnu
if [[ ! -d $(rustc --print target-libdir --target $TARGET) ]]; then
    echo "This Rust cannot build for Arm. Run 'rustup target add $TARGET'." >&2
    exit 1
fi
install_packages qemu-user gcc-12-aarch64-linux-gnu libc6-dev-arm64-cross

# The rest of coopfs would need its C libraries built for Arm too, and has no code of its own for any CPU.
crate=${CARGO_TARGET_DIR:-target}/arm
mkdir -p "$crate"/{src,tests}
ln -sfn "$PWD/src/code" "$crate/src/code"
ln -sfn "$PWD/tests/code" "$crate/tests/code"
cp Cargo.lock "$crate"
echo 'pub mod code;' >"$crate/src/lib.rs"
{
    printf '%s\n' '[workspace]' '[package]'
    grep -E '^(name = "coopfs"|version|edition)' Cargo.toml
    printf '%s\n' '[[test]]' 'name = "code"' 'path = "tests/code/main.rs"' '[dependencies]'
    grep -E '^(crc32fast|itertools|log|rand|serde|serde_json|thiserror) =' Cargo.toml
    # The filesystem is all that uses some of the code.
    printf '%s\n' '[lints.rust]' 'dead_code = "allow"'
} >"$crate/Cargo.toml"

export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc-12
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER='qemu-aarch64 -L /usr/aarch64-linux-gnu'
cargo test --manifest-path "$crate/Cargo.toml" --release --target $TARGET --lib --test code -- "$@"
