#!/bin/bash
# bench-machines.sh followers|takeover|buckets|regions: measures pools that span machines, each of which is a network
# namespace here. Needs root, and the etcd and MinIO that scripts/test.sh installs. COOPFS can name a binary to use.
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

[[ -v COOPFS ]] || build
[[ -v IN_NETWORK ]] || IN_NETWORK=1 exec unshare --net scripts/bench-machines.sh "$@"
TIMED=$PWD/scripts/bench/machines.py
case ${1:-} in
followers | takeover)
    # shellcheck source=tests/e2e/etcd.sh
    source tests/e2e/etcd.sh
    ;;
buckets | regions)
    # shellcheck source=tests/e2e/s3.sh
    source tests/e2e/s3.sh
    ;;
*) echo "usage: bench-machines.sh followers|takeover|buckets|regions" >&2 && exit 2 ;;
esac

now() { date +%s%3N; }

# rate MIB COMMAND...: MiB/s.
rate() {
    local started
    started=$(now)
    "${@:2}"
    echo $(($1 * 1000 / ($(now) - started)))
}
write_large() { dd if=large of="$1/large" bs=1M conv=fsync status=none; }

followers() {
    make_cluster
    add_hosts 1 2
    random_file large $((512 << 20))
    coopfs mount pool mnt 2>/dev/null
    for round in 1 2 3; do
        for count in 0 2; do
            for host in $(seq "$count"); do on "$host" "$COOPFS" mount host/"$host"/{pool,mnt} --follow 2>/dev/null; done
            echo "round $round, $count followers: $(rate 512 write_large mnt) MiB/s, $(python3 "$TIMED" fsyncs mnt) fsyncs/s"
            if ((round == 3 && count > 0)); then
                mkdir mnt/{idle,busy}
                echo "lag: $(python3 "$TIMED" lag {.,host/1}/mnt/idle)"
                until [[ -e stop ]]; do write_large mnt; done &
                echo "lag beside a streaming writer: $(python3 "$TIMED" lag {.,host/1}/mnt/busy)"
                touch stop
                wait $!
            fi
            for host in $(seq "$count"); do coopfs umount "host/$host/mnt"; done
        done
    done
}

# after kill|pause|unmount: ends the writer so, prints the milliseconds until another has committed, and brings it back.
after() {
    local old=$writer pid started
    pid=$(status_on "$old" .pid)
    started=$(now)
    case $1 in
    kill) kill -KILL "$pid" ;;
    pause) kill -STOP "$pid" ;;
    unmount) coopfs umount "host/$old/mnt" ;;
    esac
    await_writer $((old % 3 + 1)) $(((old + 1) % 3 + 1))
    echo -n " $(($(now) - started))"
    if [[ $1 == pause ]]; then kill -CONT "$pid"; else eventually stand "$old"; fi
    eventually is_on "$old" '.role == "follower" and .lag_seconds != null and .lag_seconds < 1'
    sleep 1
}

takeovers() {
    for how in "${@:2}"; do
        echo -n "$1, ms after $how:"
        for _ in 1 2 3 4 5; do after "$how"; done
        echo
    done
}

takeover() {
    make_cluster
    start_etcd
    add_hosts 1 2 3
    for host in 1 2 3; do stand "$host"; done
    await_writer 1 2 3
    takeovers 'an empty pool' kill pause unmount
    signal STOP 7
    takeovers 'with a silent server' kill pause unmount
    signal CONT 7
    python3 "$TIMED" files "host/$writer/mnt" "${FILES:-1000000}"
    sync "host/$writer/mnt"
    sleep 10
    takeovers "${FILES:-1000000} files" kill pause unmount
}

buckets() {
    start_stores 0
    # shellcheck disable=SC2046  # One word for each.
    coopfs format pool $(make_buckets 0 {0..7}) >/dev/null 2>&1
    random_file large $((512 << 20))
    for round in 1 2 3; do
        coopfs mount pool mnt 2>/dev/null
        echo -n "round $round: write $(rate 512 write_large mnt) MiB/s, $(python3 "$TIMED" fsyncs mnt) fsyncs/s"
        remount 2>/dev/null
        echo ", cold read $(rate 512 cmp large mnt/large) MiB/s"
        rm mnt/large
        coopfs umount mnt
    done
}

# The bytes that the kernel has sent for the processes which match, on connections between servers and mounts.
sent_by() {
    ss --no-header --tcp --info --processes --oneline "( sport >= $(port 0) and sport <= $(port 7) ) or ( dport >= $(port 0) and dport <= $(port 7) )" |
        grep -F "pid=$1," | grep -oE 'bytes_sent:[0-9]+' | awk -F : '{sum += $2} END {printf "%d\n", sum}'
}
left_regions() { for number in {0..7}; do sent_by "${servers[number]}"; done | paste --serial; }

regions() {
    start_stores 0
    make_buckets 0 {0..7} >/dev/null
    set -a
    # shellcheck source=/dev/null
    source store0.env
    set +a
    DISK=s3://disk make_cluster
    random_file large $((480 << 20))
    coopfs mount pool mnt --no-repair 2>/dev/null
    write_large mnt
    for scheme in cooperative decode decode-each direct; do
        if [[ $scheme == direct ]]; then
            coopfs umount mnt && rm -r pool
            coopfs recover pool s3://disk{0..7} >/dev/null 2>&1
            coopfs mount pool mnt --no-repair --metrics 127.0.0.1:9100 2>/dev/null
        fi
        totals='.repair | [map(.rebuilt_bytes), map(.disk_read_bytes)] | map(add)'
        empty_bucket 0 1 && empty_bucket 0 6
        counted=$(field "$totals")
        if [[ $scheme == direct ]]; then
            before=$(disk_io bytes_total 9100 '"read"')
            coopfs repair pool >/dev/null 2>&1
            now=$(disk_io bytes_total 9100 '"read"')
        else
            before=$(left_regions)
            coopfs repair pool --scheme "$scheme" >/dev/null 2>&1
            now=$(left_regions)
        fi
        jq --null-input --raw-output --arg scheme "$scheme" --argjson old "$counted" --argjson new "$(field "$totals")" \
            --argjson before "[${before//$'\t'/,}]" --argjson now "[${now//$'\t'/,}]" '
            def per: . / ($new[0] - $old[0]) * 100 | round / 100;
            [$now, $before] | transpose | map(.[0] - .[1]) |
            "\($scheme): per byte rebuilt, \(add | per) left the regions \(map(per)), and \($new[1] - $old[1] | per) were read"'
    done
}

"$1"
