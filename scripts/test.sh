#!/bin/bash
# test.sh [quick]: installs what the tests need, then runs the Rust tests and the end-to-end tests
# on real mounts. The quick tier leaves out the sweeps, the erasure code and most mounts.
# PROFILE=release tests the optimised build, which lacks the checks on overflows and lock order.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

[[ $* =~ ^(quick)?$ ]] || { echo "usage: test.sh [quick]" >&2 && exit 2; }
need_fuse_device
# The kernel's headers serve as a tree of real small files.
install_packages gcc libc6-dev linux-libc-dev fuse3 jq bindfs e2fsprogs xfsprogs btrfs-progs \
    acl attr libacl1-dev git python3 rsync sqlite3 curl iproute2 openssl
# Installing a server must not start it.
(($#)) || without_starting_services install_packages nfs-ganesha nfs-ganesha-vfs libnfs-utils samba samba-vfs-modules smbclient
export PROFILE=${PROFILE:-dev}
# The check on lock order would otherwise record a backtrace for each new pair of locks.
export RUST_LIB_BACKTRACE=0

if (($#)); then
    cargo test --locked --profile "$PROFILE" --lib --test layers -- --skip crashes:: --skip a_pool_full
    build
    as_root tests/e2e/run.sh "$COOPFS" commands degraded formats kills monitor two_disks
    exit
fi

cargo test --locked --profile "$PROFILE"
build
for example in decode repair; do cargo run --quiet --locked --profile "$PROFILE" --example "$example"; done
# Outside suites. Optimising them would take longer than it saves.
suites=$(dirname "$COOPFS")/../suites
CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked --debug --root "$suites" \
    --target-dir "$suites/build" pjdfstest@0.2.2 fsx@0.3.2
# The tests that need one of these are skipped without it, unless NO_SKIPS is set.
without_starting_services install_packages etcd-server etcd-client || echo "cannot install etcd" >&2
[[ -x $suites/minio/bin/minio ]] ||
    micromamba create --quiet --yes --prefix "$(realpath "$suites")/minio" --channel conda-forge minio-server >/dev/null ||
    echo "cannot install MinIO, which takes micromamba" >&2
as_root env ${NO_SKIPS:+NO_SKIPS=1} tests/e2e/run.sh "$COOPFS"
scripts/check-install.sh deb
