#!/bin/bash
# A follower beside the writer: live, read-only, and right while the writer overwrites, reshapes and rebuilds.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

shows() { [[ $(cat "view/$1" 2>/dev/null) == "$2" ]]; }
put() { echo "$2" | dd of="mnt/$1" conv=fsync status=none; }
of_view() { { coopfs status view --json || true; } | jq --compact-output --raw-output "$1"; }

coopfs format pool --disks 8 >/dev/null
mkdir view
# It comes first, and does not lock the writer out.
coopfs mount pool view --follow
same "$(of_view '[.role, .writer]')" '["follower",null]'
coopfs mount pool mnt --repair-delay 0
fill 20000001
put note one
eventually shows note one
manifest view/source | diff expected - >&2
same "$(of_view '.writer | "\(.host) \(.pid)"')" "$(uname -n) $(field .pid)"
holds '.role == "writer"'
exits 1 'Read-only' touch view/mine
exits 1 'only follows' coopfs scrub view

# What the kernel has cached does not outlive a change.
test ! -e view/later
exec 3<view/note 4<view/source/big.iso
put note two
put later here
chmod 600 mnt/source/big.iso
rm mnt/source/big.iso
sync mnt
eventually test ! -e view/source/big.iso
shows later here
same "$(cat <&3)" two
exits 1 'Stale file handle' cat <&4
exec 3<&- 4<&-
coopfs snapshot create pool first >/dev/null
eventually shows .coopfs/snapshots/first/note two

# One that hardly ever polls catches up when it finds a stripe gone.
mkdir slow
coopfs snapshot delete pool first >/dev/null
before=$(shards_of 0)
random_file mnt/moved 15000000
sync mnt
old=$(shards_of 0 | grep -vFx "$before")
eventually cmp --silent {mnt,view}/moved
coopfs mount pool slow --follow --poll-interval 1h
random_file moved 15000000
dd if=moved of=mnt/moved bs=1M conv=notrunc,fsync status=none
for shard in $old; do eventually test ! -e "$shard"; done
cmp moved slow/moved
coopfs umount slow

python3 "$TESTS/followers.py" mnt view stop &
children+=($!)
eventually test -L view/counter
lose 1 6
eventually is '.repair.cooperative.stripes > 0 and .state == "healthy"'
coopfs add pool added >/dev/null 2>&1
coopfs reshape pool -n 9 -k 6 >/dev/null 2>&1
touch stop
wait "${children[@]}"
children=()

# It outlives the writer, and goes on with the next, also after records that it missed have been trimmed.
follower=$(of_view .pid)
children+=("$follower")
kill -STOP "$follower"
put note three
unmount_with_checkpoint
coopfs mount pool mnt
put later again
kill -CONT "$follower"
children=()
eventually shows later again
shows note three
diff -r --no-dereference mnt view
coopfs umount view
