# shellcheck shell=bash
# Sourced by each test. Moves into a scratch directory that is unmounted and removed on exit.
set -euo pipefail
shopt -s inherit_errexit
export LC_ALL=C

COOPFS=$(realpath "${COOPFS:?set COOPFS to the coopfs binary}")
TESTS=$(realpath "$(dirname "${BASH_SOURCE[0]}")")
# Where scripts/test.sh installs them.
SUITES=$(realpath --canonicalize-missing "$(dirname "$COOPFS")/../suites/bin")
export TESTS SUITES
WORK=$(realpath "$(mktemp -d)")
children=()
frozen=()
# These end last, since a pool needs them to unmount.
servers=()
# With a slot after it, the directory of that disk.
DISK=pool/disk

cleanup() {
    local code=$? pid mount_point
    set +e
    cd /
    ((code == 0 || code == 77)) || tail -n "${LOG_LINES:-30}" "$WORK"/{,host/?/}pool/{,followers/*/}coopfs.log >&2 2>/dev/null
    for mount_point in "${frozen[@]}"; do fsfreeze --unfreeze "$mount_point"; done
    for pid in "${servers[@]}"; do kill -CONT "$pid"; done 2>/dev/null
    for pid in "${children[@]}"; do kill -CONT "$pid" && kill "$pid"; done 2>/dev/null
    # Newest first, so that a pool goes before the filesystems under its disks.
    findmnt --list --noheadings --output TARGET | grep -F "$WORK/" | tac |
        while read -r mount_point; do
            timeout 60 "$COOPFS" umount "$mount_point" 2>/dev/null || umount --lazy "$mount_point"
        done
    for pid in "${servers[@]}"; do kill "$pid"; done 2>/dev/null
    wait
    rm -rf --one-file-system "$WORK"
    exit "$code"
}
trap cleanup EXIT
trap 'exit 1' INT TERM
trap 'echo "FAIL: line $LINENO: $BASH_COMMAND" >&2' ERR
cd "$WORK"
mkdir mnt

coopfs() { "$COOPFS" "$@"; }

fail() {
    echo "FAIL: $*" >&2
    exit 1
}

# needs PROGRAM...: skips the test without these, unless NO_SKIPS is set.
needs() {
    local program
    for program; do
        command -v "$program" >/dev/null && continue
        echo "there is no $program" >&2
        [[ -v NO_SKIPS ]] && exit 1
        exit 77
    done
}

# same ACTUAL EXPECTED
same() {
    [[ $1 == "$2" ]] ||
        fail "line ${BASH_LINENO[0]}: got <, expected >: $(diff <(echo "$1") <(echo "$2"))"
}

# exits CODE TEXT COMMAND...: the command exits with CODE, and its output contains TEXT.
exits() {
    local code=0 output
    output=$("${@:3}" 2>&1) || code=$?
    [[ $code == "$1" && $output == *"$2"* ]] ||
        fail "'${*:3}' should exit $1 and say '$2'; it exited $code and said: $output"
}

# eventually COMMAND...: the limit is only there to end a test that has failed.
eventually() {
    local deadline=$((SECONDS + ${PATIENCE:-120}))
    until "$@"; do
        ((SECONDS < deadline)) || fail "'$*' never came true"
        sleep 0.1
    done
}

# field FILTER: a value from the status of ./pool.
field() { { coopfs status pool --json || true; } | jq --compact-output --raw-output "$1"; }
is() { [[ $(field "$1") == true ]]; }
holds() { is "$1" || fail "$1 is not true of $(field .)"; }
await_healthy() { eventually is '.state == "healthy"'; }

# from_proc FILE FIELD: a number that the kernel keeps about the daemon of ./pool.
from_proc() { awk -v field="$2:" '$1 == field {print $2}' "/proc/$(field .pid)/$1"; }

# moved METHOD NUMERATOR DENOMINATOR: checks the exact bytes moved per byte rebuilt, and prints them.
moved() {
    holds ".repair.$1 | .stripes > 0 and
        (.download_bytes + .exchange_bytes) * $3 == .rebuilt_bytes * $2"
    field "\"\(.geometry | map(.)) $1: \" + (.repair.$1 | def per: . * 100 | round / 100;
        \"moved \((.download_bytes + .exchange_bytes) / .rebuilt_bytes | per), \" +
        \"read \(.disk_read_bytes / .rebuilt_bytes | per) per byte rebuilt\")"
}

# only METHOD: no other method has been used.
only() { holds "[.repair | to_entries[] | select(.value.stripes > 0).key] == [\"$1\"]"; }

# lose SLOT...: rm fails if the daemon adds a file to a directory that it is emptying.
lose() {
    local slot
    for slot; do eventually rm -rf "$DISK$slot" 2>/dev/null; done
}

# Also empties the kernel's cache of the mount, so that reads reach the disks.
# shellcheck disable=SC2120  # Its options are optional.
remount() {
    coopfs umount mnt
    coopfs mount pool mnt "$@"
}

is_mounted() { grep -qF " $WORK/mnt " /proc/mounts; }
has_exited() { ! compgen -G "/proc/$1/task/*/fd/*" >/dev/null; }

kill_daemon() {
    local pid
    pid=$(field .pid)
    kill -KILL "$pid"
    eventually has_exited "$pid"
}

# start_daemon OPTION...: mounts ./pool, logs every step to ./daemon.log, and adds to $children.
start_daemon() {
    RUST_LOG=coopfs=debug "$COOPFS" mount pool mnt --foreground "$@" 2>daemon.log &
    children+=($!)
    eventually is_mounted
}

# Every file under these directories, with its checksum.
contents() { find "$@" -type f -exec cksum {} + | sort; }

# shards_of SLOT: the shard files of a disk, oldest first.
shards_of() { find "$DISK$1" -path '*/shards-*' -type f | sort --version-sort; }

# Every shard file of every disk, with its checksum.
shards() { find "$DISK"* -path '*/shards-*' -type f -exec cksum {} + | sort; }

# flip FILE OFFSET: inverts one byte.
flip() {
    printf '%b' "\\x$(printf %02x $((255 - $(od -An -tu1 -j "$2" -N1 "$1"))))" |
        dd of="$1" bs=1 seek="$2" conv=notrunc status=none
}

# df_says COLUMN: of ./mnt, in bytes or inodes.
df_says() { df --block-size=1 --output="$1" mnt | awk 'END {print $1}'; }

swap() { mv "$1" held && mv "$2" "$1" && mv held "$2"; }

random_file() { head -c "$2" /dev/urandom >"$1"; }

# Everything about a tree that should survive: names, attributes, link targets and contents.
manifest() (
    cd "$1"
    find . -mindepth 1 -printf '%p %y %m %U %G %T@ %l\n' | sort
    find . -mindepth 1 -print0 | sort --zero-terminated |
        xargs -0 --no-run-if-empty getfattr --no-dereference --dump --match - --encoding hex
    find . -type f -print0 | sort --zero-terminated | xargs -0 --no-run-if-empty cksum
)

# fill BYTES: puts real small files and one large one in ./mnt, and notes what should be there.
fill() {
    mkdir source
    cp -a /usr/include/linux source/
    random_file source/big.iso "$1"
    cp -a source mnt/
    manifest source >expected
    sync mnt
}

# More than 1 MiB of journal makes a checkpoint due at unmount.
unmount_with_checkpoint() {
    for _ in 1 2 3 4; do dd if=/dev/urandom iflag=fullblock of=mnt/scratch bs=400K count=1 conv=fsync status=none; done
    rm mnt/scratch
    coopfs umount mnt
}

verify() { manifest mnt/source | diff expected - >&2 || fail "the files have changed"; }

# survives SLOT...: a copy of the unmounted pool has every file without these disks and its index.
survives() (
    mkdir -p copy/mnt
    cp -a pool expected copy/
    cd copy
    lose "$@"
    rm -r pool/index
    coopfs mount pool mnt --no-repair 2>/dev/null
    verify
    coopfs umount mnt
    cd ..
    rm -r copy
)
