# shellcheck shell=bash
# Shared by the scripts here. Sourcing it moves to the project's root.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# install_packages NAME...: installs those of these Debian packages that are missing.
install_packages() {
    local name missing=()
    for name; do
        [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$name" 2>/dev/null) == installed ]] ||
            missing+=("$name")
    done
    ((${#missing[@]})) || return 0
    echo "installing ${missing[*]}"
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --yes --no-install-recommends "${missing[@]}" >/dev/null
}

# Builds the binary and sets COOPFS to it. PROFILE is release, unless it is set to dev.
build() {
    local profile=${PROFILE:-release}
    # zstd for sled and AWS-LC for rustls are C.
    command -v cc >/dev/null || install_packages gcc libc6-dev
    cargo build --profile "$profile" --locked
    COOPFS=$(realpath "${CARGO_TARGET_DIR:-target}/${profile/dev/debug}/coopfs")
    export COOPFS
}

need_fuse_device() {
    [[ -c /dev/fuse ]] && return
    echo "There is no /dev/fuse. Run 'sudo modprobe fuse'; or, for a container," \
        "start it with '--device /dev/fuse --cap-add SYS_ADMIN'." >&2
    exit 1
}

# Debian starts a server as it installs it, unless this file says not to.
without_starting_services() (
    policy=/usr/sbin/policy-rc.d
    if [[ ! -e $policy ]]; then
        trap 'as_root rm "$policy"' EXIT
        printf '#!/bin/sh\nexit 101\n' | as_root install /dev/stdin "$policy"
    fi
    "$@"
)
