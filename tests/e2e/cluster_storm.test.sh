#!/bin/bash
# Servers are killed, stopped and wiped at random beside a writer, who must see no error. SEED
# chooses the blows, and BLOWS their number.
# shellcheck source=tests/e2e/cluster.sh
source "$(dirname "$0")/cluster.sh"

write() {
    local count=0 sizes=(300 70000 3000000 9000 18000000)
    until [[ -e stop ]]; do
        random_file "source/$((count % 20))" "${sizes[count % 5]}"
        dd if="source/$((count % 20))" of="mnt/$((count % 20))" bs=1M conv=fsync status=none
        dd if="mnt/$((count / 2 % 20))" iflag=direct bs=1M status=none |
            cmp - "source/$((count / 2 % 20))"
        count=$((count + 1))
    done
    echo "$count files written and read beside ${BLOWS:-8} blows"
}

make_cluster
mkdir source
coopfs mount pool mnt --repair-delay 0.3 --disk-timeout 15
write &
children+=($!)
RANDOM=${SEED:-1}
for ((blow = 0; blow < ${BLOWS:-8}; blow++)); do
    one=$((RANDOM % 8))
    other=$(((one + 1 + RANDOM % 7) % 8))
    case $((blow % 4)) in
    0) kill_server "$one" && kill_server "$other" && serve "$one" "$other" ;;
    1) signal STOP "$one" "$other" && sleep "$((RANDOM % 7))" && signal CONT "$one" "$other" ;;
    2) lose "$one" "$other" ;;
    3) kill_server "$one" && lose "$other" && sleep 1 && serve "$one" ;;
    esac
    sleep "0.$((RANDOM % 10))"
    await_healthy
done
touch stop
wait "${children[0]}"
children=()
coopfs umount mnt
exits 0 'errors: 0' coopfs scrub pool
rm -r pool/index
for number in 1 4 6; do kill_server "$number"; done
coopfs mount pool mnt 2>/dev/null
diff -r source mnt
