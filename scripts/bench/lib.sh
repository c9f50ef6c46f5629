# shellcheck shell=bash
# Measuring and reporting. Sourcing it builds coopfs and moves to a scratch directory.
((EUID == 0)) || { echo "benchmarks mount filesystems and drop caches; run them as root" >&2; exit 1; }
BENCH=$PWD/scripts/bench
need_fuse_device
install_packages fio fuse3 jq python3
[[ -v COOPFS ]] || build
# shellcheck source=tests/e2e/lib.sh
source tests/e2e/lib.sh

# The column that figures go to.
system=coopfs

check_stages() {
    local stage
    for stage; do
        declare -F "stage_$stage" >/dev/null || fail "there is no stage '$stage'"
    done
}

# record NAME EXPRESSION
record() {
    jq --null-input --compact-output --arg system "$system" --arg name "$1" \
        "{\$system, \$name, value: ($2)}" >>"$WORK/figures"
}

machine() {
    echo "$(nproc) cores of$(grep -m 1 'model name' /proc/cpuinfo | cut -d : -f 2), Linux" \
        "$(uname -r), on $(findmnt --noheadings --output FSTYPE --target "$WORK")"
}

# report COLUMN...: prints a Markdown table, with the ratios of the first column to the others.
report() {
    machine
    jq --slurp --raw-output --from-file "$BENCH/report.jq" --args "$@" <"$WORK/figures"
}

# Empties the kernel's caches, but not those of a daemon.
chill() {
    sync
    echo 3 >/proc/sys/vm/drop_caches
}

# seconds COMMAND...
seconds() {
    local started=$EPOCHREALTIME
    "$@" >/dev/null
    jq --null-input "$EPOCHREALTIME - $started"
}

# fio_figure FILTER OPTION...: a figure of fio's first job, with buffered I/O.
fio_figure() {
    fio --ioengine=psync --fallocate=none --refill_buffers --randrepeat=0 --output-format=json "${@:2}" |
        jq --exit-status ".jobs[0] | $1"
}

# job FILTER OPTION...: the same for one thread on mnt/big.
job() { fio_figure "$1" --name=bench --filename=mnt/big "${@:2}"; }

# The first two give MiB/s, the others operations a second.
write_big() { job '.write.bw / 1024' --rw=write --bs=1M --size="${1:-1G}" --create_on_open=1 --end_fsync=1; }
read_big() { job '.read.bw / 1024' --rw=read --bs=1M; }
read_at_random() { job .read.iops --rw=randread --bs=4k --runtime="${SECS:-5}" "$@"; }
write_at_random() { job .write.iops --rw=randwrite --bs=4k --runtime="${SECS:-5}" "$@"; }

# cold NAME COMMAND...: records what the command prints.
cold() {
    local value
    chill
    value=$("${@:2}")
    record "$1" "$value"
}

# Of the whole machine, since a kernel's filesystem works in threads of its own.
cpu_seconds() { awk -v hz="$(getconf CLK_TCK)" '$1 == "cpu" {printf "%.2f", ($2 + $3 + $4 + $7 + $8) / hz}' /proc/stat; }

# warm_row NAME COMMAND...: records what the command prints, and the CPU seconds that it takes.
warm_row() {
    local before after value
    before=$(cpu_seconds)
    value=$("${@:2}")
    after=$(cpu_seconds)
    record "$1" "$value"
    record "${1%,*}: CPU, s" "$after - $before"
}

# The same from cold caches, but for the benchmark's own files.
cold_row() {
    chill
    cat "$(command -v fio)" "$(command -v jq)" "$WORK/tree.tar" >/dev/null
    warm_row "$@"
}

record_memory() { record "$1" "$(from_proc status VmHWM) / 1024"; }
