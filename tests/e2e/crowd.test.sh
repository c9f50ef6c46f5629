#!/bin/bash
# Eight processes create, write, rename and delete in shared directories while disks are deleted.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

all_have_passed() {
    local worker
    for worker in {0..7}; do
        kill -0 "${children[worker]}" || fail "worker $worker has failed"
        (($(stat -c %s "steps-$worker") > $1)) || return 1
    done
}
await_steps() { eventually all_have_passed $(($(stat -c %s steps-* | sort -n | tail -n 1) + 100)); }

check() {
    same "$(find mnt/shared -name '[0-7]-*' -exec md5sum {} + | sort)" "$(sort sums-*)"
}

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt -o allow_other
mkdir -p mnt/shared/{a/b,c}
fill 20000003
remount -o allow_other
for worker in {0..7}; do
    touch "steps-$worker"
    python3 "$TESTS/crowd.py" "$worker" >"sums-$worker" &
    children+=($!)
done

# Three at once leave too few for writing, so the workers must wait for the new ones.
for slots in '1 6' '0 2 7'; do
    await_steps
    # shellcheck disable=SC2086
    lose $slots
    await_steps
    await_healthy
done
await_steps
touch stop
for worker in "${children[@]}"; do wait "$worker"; done
children=()

echo "crowd: $(cat steps-* | wc -c) steps"
holds '.repair.cooperative.stripes > 0 and .repair.decode.stripes > 0'
check
exits 0 'errors: 0' coopfs scrub pool
coopfs umount mnt
lose 3 4 5
coopfs mount pool mnt --no-repair 2>/dev/null
check
verify
