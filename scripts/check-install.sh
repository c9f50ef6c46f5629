#!/bin/bash
# check-install.sh [git|crate|deb]...: installs coopfs outside the checkout in each of these ways,
# and has that copy format, mount and repair a pool. The git way takes the last commit.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

need_fuse_device
install_packages fuse3
project=$PWD
work=$(mktemp -d)
cleanup() {
    cd /
    ! mountpoint -q "$work/mnt" || fusermount3 -uz "$work/mnt"
    rm -rf --one-file-system "$work"
}
trap cleanup EXIT
trap 'exit 1' INT TERM
mkdir "$work/mnt"

# Each leaves the program at $work/WAY/usr/bin/coopfs.
cargo_install() { cargo install --quiet --locked --target-dir "$work/build" "$@"; }

install_git() { cargo_install --root "$work/git/usr" --git "file://$project" coopfs; }

install_crate() {
    cargo package --quiet --locked --no-verify --allow-dirty --target-dir "$work"
    tar --extract --file "$work"/package/coopfs-*.crate --directory "$work"
    cargo_install --root "$work/crate/usr" --path "$work"/coopfs-*/
}

# dpkg installs it under a root of its own, which lacks the packages that it depends on.
install_deb() {
    local root=$work/deb package file
    package=$(scripts/make-deb.sh)
    mkdir -p "$root/var/lib/dpkg"
    dpkg --root "$root" --log /dev/null --force-not-root --force-depends --force-bad-path \
        --install "$package" >"$work/dpkg.log" 2>&1 || { cat "$work/dpkg.log" >&2 && exit 1; }
    for file in lib/systemd/system/coopfs{,-serve}@.service usr/share/man/man1/coopfs{,-replace}.1.gz \
        usr/share/{bash-completion/completions/,zsh/vendor-completions/_}coopfs \
        usr/share/fish/vendor_completions.d/coopfs.fish; do
        [[ -s $root/$file ]] || { echo "the package lacks $file" >&2 && exit 1; }
    done
    [[ $(readlink "$root/sbin/umount.fuse.coopfs") == /usr/bin/coopfs ]] ||
        { echo "the package lacks umount's helper" >&2 && exit 1; }
}

try() (
    cd "$work"
    "$1" format pool --disks 8
    "$1" mount pool mnt
    cp "$1" mnt/file
    "$1" umount mnt
    rm -r pool/disk1 pool/disk6
    "$1" repair pool
    rm -r pool/disk0 pool/disk2 pool/disk3
    "$1" mount pool mnt --no-repair
    cmp "$1" mnt/file
    "$1" umount mnt
    rm -r pool
)

(($#)) || set -- git crate deb
for way; do
    case $way in
    git) install_git ;;
    crate) install_crate ;;
    deb) install_deb ;;
    *) echo "usage: check-install.sh [git|crate|deb]..." >&2 && exit 2 ;;
    esac
    try "$work/$way/usr/bin/coopfs" >/dev/null
    echo "installed from $way: it formats, mounts and repairs"
done
