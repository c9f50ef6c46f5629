#!/bin/bash
# Builds a Debian package with the binary, the units, the man pages and the completions, and prints
# its path.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

install_packages dpkg-dev >&2
build >&2
umask 022
project=$PWD
version=$("$COOPFS" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)
package=${COOPFS%/*/*}/coopfs_${version}_$architecture.deb
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/debian/coopfs/DEBIAN"
cd "$work/debian/coopfs"

# put PATH: stores standard input.
put() { install -D --mode 644 /dev/stdin "$1"; }

install -D --strip "$COOPFS" usr/bin/coopfs
# umount(8) looks for its helpers only there.
mkdir sbin
ln -s /usr/bin/coopfs sbin/umount.fuse.coopfs
install -D --mode 644 --target-directory lib/systemd/system "$project"/packaging/*.service
"$COOPFS" completions bash | put usr/share/bash-completion/completions/coopfs
"$COOPFS" completions zsh | put usr/share/zsh/vendor-completions/_coopfs
"$COOPFS" completions fish | put usr/share/fish/vendor_completions.d/coopfs.fish
"$COOPFS" manpages usr/share/man/man1
gzip -9 --no-name usr/share/man/man1/*
install -D --mode 644 --target-directory usr/share/doc/coopfs "$project"/{README.md,packaging/alert-rules.yml}
cp -r "$project/docs" usr/share/doc/coopfs/
{
    echo "coopfs is under either the MIT licence, below, or the Apache License 2.0"
    echo "(/usr/share/common-licenses/Apache-2.0), as you choose."
    echo
    cat "$project/LICENSE-MIT"
} | put usr/share/doc/coopfs/copyright
mkdir -p etc/coopfs

cd "$work"
touch debian/control
libraries=$(dpkg-shlibdeps -O debian/coopfs/usr/bin/coopfs)
cat >debian/coopfs/DEBIAN/control <<END
Package: coopfs
Version: $version
Architecture: $architecture
Maintainer: ${MAINTAINER:-The coopfs authors}
Installed-Size: $(du --summarize --block-size 1K debian/coopfs | cut -f 1)
Depends: ${libraries#*=}, fuse3
Section: utils
Priority: optional
Description: erasure-coded FUSE filesystem with cooperative repair
 coopfs stripes files over several disks, survives the loss of some of them,
 and rebuilds lost disks together with the least possible traffic.
END
dpkg-deb --root-owner-group -Zgzip --build debian/coopfs "$package" >&2
echo "$package"
