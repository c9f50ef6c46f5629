# shellcheck shell=bash
# Runs fsx on ./mnt.

readonly OPERATIONS=${OPERATIONS:-1000}

# exercise SEED: odd seeds leave mapped pages for the kernel to write when it likes.
exercise() {
    # Truncation is rare, or the file would be mostly holes.
    cat >"$1.toml" <<END
flen = $((48 << 20))
nomsyncafterwrite = $( (($1 % 2)) && echo true || echo false)
opsize = { max = $((512 << 10)) }

[weights]
read = 10
write = 10
mapread = 10
mapwrite = 10
truncate = 0.2
$(printf '%s = 1\n' close_open invalidate fsync fdatasync posix_fallocate punch_hole sendfile \
        posix_fadvise copy_file_range)
END
    "$SUITES/fsx" -N "$OPERATIONS" -S "$1" -f "$1.toml" -P . "mnt/$1" >"$1.log" 2>&1 ||
        fail "seed $1: $(grep -v '^\[[A-Z]* *fsx\] *[0-9]* [A-Z]' "$1.log" | tail -n 20)"
    cksum "mnt/$1" >>sums
}

# Otherwise fsx would check the kernel's cache, and hardly ever the filesystem.
evict() {
    local file
    until [[ -e stop ]]; do
        for file in mnt/[0-9]*; do dd if="$file" iflag=nocache count=0 status=none || true; done
        sleep 0.05
    done 2>/dev/null
}

# phase COMMAND...: runs it, and checks all files once more on a mount that leaves lost disks alone.
phase() {
    evict &
    children+=($!)
    "$@"
    touch stop
    wait "${children[@]}"
    children=()
    rm stop
    remount -o allow_other --no-repair 2>/dev/null
    awk '{print $3}' sums | xargs cksum | diff sums - >&2 || fail "the files have changed"
}

in_parallel() {
    local seed pids=()
    for seed; do
        exercise "$seed" &
        pids+=($!)
        children+=($!)
    done
    for seed in "${pids[@]}"; do wait "$seed"; done
    children=("${children[0]}")
}

# Seeds are run until two whole rebuilds have passed, and disks are lost until two seeds have.
while_rebuilding() {
    local seed=7
    touch rebuilds
    until [[ -e exercised ]]; do
        await_healthy
        echo >>rebuilds
        lose $(($(wc -l <rebuilds) % 8)) $((($(wc -l <rebuilds) + 3) % 8))
    done &
    children+=($!)
    until ((seed > 8 && $(wc -l <rebuilds) > 2)); do exercise $((seed++)); done
    touch exercised
    wait "${children[-1]}"
    children=("${children[0]}")
    echo "fsx: $((seed - 1)) seeds of $OPERATIONS operations, and $(wc -l <rebuilds) rebuilds"
}
