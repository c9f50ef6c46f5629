#!/bin/bash
# An encrypted pool of servers: what shows without the passphrase, and what works without it and with it.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "$0")/cluster.sh"
# shellcheck source=tests/e2e/pjdfstest.sh
source "$TESTS/pjdfstest.sh"

readonly SECRET=hush-hush-1234
chmod 755 .
printf 'open sesame' >bare
printf '\xef\xbb\xbfopen sesame\r\n' >saved
echo 'open barley' >other
# unattended COMMAND...: with no terminal to ask on.
unattended() { setsid --wait "$COOPFS" "$@"; }

serve {0..7}
mapfile -t disks < <(urls {0..7})
exits 2 '--encrypt' coopfs format pool "${disks[@]}" --key-file key --passphrase-file bare
exits 1 'no terminal' unattended format pool "${disks[@]}" --key-file key --encrypt
coopfs format pool "${disks[@]}" --key-file key --compress lz4 --encrypt --passphrase-file bare >/dev/null 2>&1

before=$(contents served pool/index)
exits 1 'passphrase is wrong' coopfs mount pool mnt --passphrase-file other
exits 1 '--passphrase-file' unattended scrub pool
same "$(contents served pool/index)" "$before"
exits 5 locked coopfs status pool
holds '.locked and .encrypted and ([.disks[].state] | unique == ["online"]) and (.disks | length == 8)'
exits 0 healthy coopfs status pool --passphrase-file saved

RUST_LOG=debug coopfs mount pool mnt -o allow_other,passphrase_file=saved --repair-delay 0.2
grep -q '^Max core file size *0 *0' "/proc/$(field .pid)/limits"
fill 60M
for round in sealed open; do
    yes $SECRET | head -n 5000 >mnt/$SECRET-$round || true
    setfattr -n user.$SECRET -v $SECRET mnt/$SECRET-$round
    ln -s $SECRET mnt/$round
    coopfs snapshot create mnt $SECRET-$round
    [[ $round == open ]] || sleep 6
done
kill_daemon
exits 1 '' grep -rlaF -e $SECRET -e sesame -e netfilter served pool server*.log

# A unit's credential stands in for the file.
mkdir credentials elsewhere
cp bare credentials/coopfs.passphrase
mount -t tmpfs -o size=10M tmpfs elsewhere
CREDENTIALS_DIRECTORY=$PWD/credentials unattended mount pool mnt -o allow_other --repair-delay 0.2 --repair-limit 200K
lose 1 6
eventually is '.state == "repairing"'
pjdfstest "$WORK/elsewhere"
holds '.state == "repairing"'
exits 0 healthy coopfs repair mnt
moved cooperative 7 3

kill_server 4
exits 1 'passphrase is wrong' coopfs passphrase mnt --passphrase-file other --new-passphrase-file other
exits 0 'disk 4' coopfs passphrase mnt --passphrase-file bare --new-passphrase-file other
pjdfstest "$WORK/elsewhere"
serve 4
await_healthy
coopfs umount mnt

rm -r pool
exits 1 'passphrase is wrong' coopfs recover pool "${disks[@]:3}" --key-file key --passphrase-file bare
[[ ! -e pool ]]
coopfs recover pool "${disks[@]:3}" --key-file key --passphrase-file other >/dev/null
# Typed only once the echo is off, since turning it off drops what has been typed.
{ eventually grep -qs 'Passphrase of' screen && sleep 0.5 && cat other; } |
    script --quiet --return --flush --command "$COOPFS mount pool mnt" screen >/dev/null
exits 1 '' grep barley screen
verify

coopfs format plain --disks 3 >/dev/null
exits 1 'not encrypted' coopfs scrub plain --passphrase-file bare
CREDENTIALS_DIRECTORY=$PWD/credentials exits 1 'not encrypted' coopfs scrub plain
coopfs send mnt $SECRET-open 2>warning | coopfs receive plain
grep -q 'stream is plain' warning
