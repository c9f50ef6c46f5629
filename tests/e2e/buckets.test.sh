#!/bin/bash
# A pool of buckets alone: one that is emptied, a store that stops, two writers, and `recover`.
# shellcheck source=tests/e2e/s3.sh
source "$(dirname "$0")/s3.sh"

start_stores 0 1
mapfile -t buckets < <(make_buckets 0 0 1 2 3 4 5 && make_buckets 1 6 7)

exits 1 'no credentials' coopfs format pool s3://disk{0..7}
exits 1 'no such bucket' coopfs format pool "${buckets[@]:1}" 's3://absent?env=store0.env'
exits 1 'inside the other' coopfs format pool "${buckets[@]:1}" 's3://disk1/pool/x?env=store0.env'
sed s/Hush/Wrong/ store0.env | install --mode 600 /dev/stdin wrong.env
exits 1 'credentials are wrong' coopfs format pool "${buckets[@]:1}" 's3://disk0?env=wrong.env'
chmod 644 wrong.env
exits 1 'chmod 600' coopfs format pool "${buckets[@]:1}" 's3://disk0?env=wrong.env'
# As a Windows editor would save it.
sed -i '1s/^/\xef\xbb\xbf/; 2s/^/  export /; s/$/\r/' store1.env
coopfs format pool "${buckets[@]}" >/dev/null 2>&1
exits 1 'already a disk' coopfs format other "${buckets[@]}"
coopfs mount pool mnt --repair-delay 0 --log-level trace 2>/dev/null
mkdir source
cp -a /usr/include/linux/netfilter source/
random_file source/big.iso 20000001
cp -a source mnt/
manifest source >expected
sync mnt
holds '.state == "healthy" and ([.disks[].domain] | unique | length == 2)'

empty_bucket 0 2
eventually is '.repair.decode.stripes > 0 and .state == "healthy"'
only decode

signal STOP $((STORES + 1))
random_file late 3000000
dd if=late of=mnt/late conv=fsync bs=1M status=none
holds '.state == "degraded" and .tolerance == 1'
signal CONT $((STORES + 1))
await_healthy
exits 0 'errors: 0' coopfs scrub pool

# There is no lock, so a second mount takes the pool, while both write. A mere command does not.
coopfs recover second "${buckets[@]}" >/dev/null 2>&1
exits 1 'in use' coopfs scrub second
mkdir mnt2
race() {
    local number
    for ((number = 0; number < $2; number++)); do
        echo "$1 $number" | dd of="$1/race" oflag=append conv=fsync,notrunc status=none 2>/dev/null || break
        echo "$1 $number" >>"acknowledged-$1"
    done
}
race mnt 100000 &
children+=($!)
eventually test -s acknowledged-mnt
coopfs mount second mnt2 2>/dev/null
race mnt2 20
wait "${children[@]}"
children=()
same "$(wc -l <acknowledged-mnt2)" 20
same "$(grep -Fxf <(cat acknowledged-*) mnt2/race)" "$(cat acknowledged-mnt acknowledged-mnt2)"
eventually is '.role == "fenced"'
coopfs status pool --json >reported || true
coopfs umount mnt 2>/dev/null || ! is_mounted
if grep -rsqaF Hush reported pool second store?/disk*; then fail 'the secret was written down'; fi

# The whole promise: a crash, with three disks and the pool's directory lost.
echo last | dd of=mnt2/last conv=fsync status=none
mv second pool.new && rm -r pool && mv pool.new pool
kill_daemon
umount mnt2
rm -r pool
for number in 0 1 3; do empty_bucket 0 "$number"; done
coopfs recover pool "${buckets[@]}" >/dev/null 2>&1
coopfs mount pool mnt --repair-delay 0 2>/dev/null
verify
cmp late mnt/late
same "$(<mnt/last)" last
await_healthy
