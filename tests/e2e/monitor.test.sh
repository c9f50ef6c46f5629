#!/bin/bash
# Alerts, metrics, log levels, and what `plan` and `status` show.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

alerted() { jq --exit-status --slurp "any(.[]; $1)" events >/dev/null 2>&1; }
metrics() { curl --silent --fail --noproxy '*' "http://$address/metrics"; }
has_metric() { metrics | grep -F "$1" | grep " $2\$" >/dev/null; }
# on_terminal COMMAND: what it shows there.
on_terminal() { TERM=xterm script --quiet --command "$1" /dev/null; }

exits 0 'gains nothing' coopfs plan --disks 20
exits 2 'try n=8' coopfs plan --disks 8 -k 8
exits 2 'plan -n' coopfs plan --disks 14 -k 10 -d 12
exits 0 'too large' coopfs plan -n 14 -k 10 -d 12 --svg traffic.svg
grep -q 'cut-set bound' traffic.svg
same "$(coopfs plan -n 14 -k 10 -d 12 --json | jq -c '[.geometries, (.too_large[] | .shard_symbols, .h_lost.cut_set_bound)]')" '[[],19131876,3.25]'
plan=$(coopfs plan --disks 8 --json | jq '.geometries[] | select(.default)')
same "$(jq -c '[.geometry[], .losses_survived, .losses_that_stop_writes, .gains, .h_lost.reed_solomon[]]' <<<"$plan")" \
    '[8,5,6,2,3,3,true,3,5,2.5]'

# A name that would do harm in a shell, in JSON or in a metric's label.
odd=$'d "$(touch hacked)" \\ \n\e[2J'
exits 0 'share a device' coopfs format pool d{0..6} "$odd"
same "$(coopfs format simulated --disks 8 2>&1 | grep -c 'share a device' || true)" 0
cat >'my alert' <<'END'
#!/bin/sh
cat >>"$1"
END
exits 2 'no program' coopfs mount pool mnt --alert './my alert'
chmod +x 'my alert'
alert=(--alert "'./my alert' $WORK/events")
exits 1 'cannot serve metrics' coopfs mount pool mnt --metrics nowhere
coopfs mount pool mnt "${alert[@]}" --metrics 127.0.0.1:0 --repair-delay 1
address=$(sed -n 's/.*serving metrics on //p' pool/coopfs.log)
fill 50000001
has_metric coopfs_tolerance 3
has_metric coopfs_writable 1
has_metric 'coopfs_io_bytes_total{pool="'"$WORK"'/pool",operation="write"}' "$(find source -type f -printf '%s\n' | jq --slurp add)"
metrics | grep '^coopfs_disk_io_seconds_count.*slot="3".*operation="write"} [1-9]' >/dev/null
has_metric 'code="shared_device"' 1
has_metric 'code="nearly_full"' 0
has_metric 'state="healthy"' 1
same "$(curl --silent --noproxy '*' --output /dev/null --write-out '%{http_code}' "$address/x")" 404
# A client that says nothing holds no other up.
exec 3<>"/dev/tcp/${address/://}"
# shellcheck disable=SC2016  # It must stay text.
has_metric 'path="'"$WORK"'/d \"$(touch hacked)\" \\ \n' 1
exec 3>&-
test ! -e events

remount "${alert[@]}" --metrics "$address" --repair-delay 1
eventually rm -rf d2 "$odd" 2>/dev/null
eventually alerted '.event == "pool" and .state == "healthy" and .tolerance == 3'
alerted '.event == "disk" and .disk.slot == 2 and .disk.state == "lost"'
alerted '.disk.slot == 7 and .disk.state == "online" and (.disk.path | contains("hacked)\" \\ \n"))'
# The two losses may be noticed one after the other.
alerted '.event == "pool" and .previous_state == "healthy" and .state == "degraded"'
alerted '.event == "pool" and .tolerance == 1'
test ! -e hacked
has_metric 'kind="rebuilt",method="cooperative"' "$(field .repair.cooperative.rebuilt_bytes)"
# The plan's figures are those of the real repair.
holds ".repair.cooperative | [.download_bytes + .exchange_bytes, .disk_read_bytes] as [\$moved, \$read]
    | [\$moved / .rebuilt_bytes, \$read / .rebuilt_bytes] == ($plan | .h_lost | [.traffic, .disk_reads])"

flip "$(find d0 -path '*/shards-*' -type f -print -quit)" 10
bar=$(on_terminal "$COOPFS scrub mnt")
[[ $bar == *$'scrub   [\e['*'100%'* ]] || fail "no coloured bar in: $bar"
eventually alerted '.event == "errors" and .disk.checksum_errors == 1'
exits 0 'disk 0 had errors' coopfs status mnt/
plain=$(NO_COLOR=1 on_terminal "$COOPFS scrub mnt")
[[ $plain == *'scrub   [=='* && ! $plain =~ $'\e'\[[0-9]+m ]] || fail "colours in: $plain"
[[ $(coopfs status pool) != *$'\e'* ]] || fail 'a name steers the terminal'
# Each metric that the shipped rules name is there.
same "$(grep -o 'coopfs_[a-z_]*' "$TESTS/../../packaging/alert-rules.yml" | sort -u |
    comm -23 - <(metrics | grep -o '^coopfs_[a-z_]*' | sort -u))" ''
exits 0 'nothing to do' coopfs clear mnt 0
holds 'all(.disks[]; .checksum_errors == 0)'
holds ".capacity.used_bytes > 50000001 and .capacity.total_bytes > .capacity.used_bytes
    and all(.disks[]; .free_bytes > 0) and .scrub.last.stripes > 0"
coopfs umount mnt

# A disk that is absent at the start, and so many that the mount fails.
rm events pool/coopfs.log
mv d1 away1 && touch d1
coopfs mount pool mnt "${alert[@]}" --log-level error 2>/dev/null
eventually alerted '.disk.slot == 1 and .disk.state == "offline" and .next.command[1] == "replace"'
coopfs umount mnt
test ! -s pool/coopfs.log
# An alert whose command fails is sent again.
printf '#!/bin/sh\ntest -e %s/works && cat >>%s/events\n' "$WORK" "$WORK" >flaky
chmod +x flaky
rm events
coopfs mount pool mnt --alert ./flaky 2>/dev/null
eventually grep -q 'alert command .* failed' pool/coopfs.log
touch works
eventually alerted '.disk.slot == 1 and .disk.state == "offline"'
coopfs umount mnt
rm -r d3 d4 d5
exits 5 unavailable coopfs mount pool mnt "${alert[@]}"
alerted '.event == "pool" and .state == "unavailable" and .writable == false'
