#!/bin/bash
# File handles outlast the kernel's cache and the mount, and the pool can be an overlay's upper layer.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

handles() { python3 "$TESTS/handles.py" "$1" mnt "${@:2}"; }

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
mkdir -p mnt/a/b/c mnt/gone
echo kept | tee mnt/a/b/{file,deleted} >/dev/null
coopfs snapshot create mnt old
old=mnt/.coopfs/snapshots/old
kept=(mnt/a/b/{c,file}) deleted=(mnt/a/b/deleted mnt/gone) saved=("$old"/{a/b/c,a/b/deleted})
handles save "${kept[@]}" "${deleted[@]}" "${saved[@]}"
mv mnt/a mnt/moved
rm -r mnt/moved/b/deleted mnt/gone
for forget in 'eval echo 2 >/proc/sys/vm/drop_caches' remount; do
    $forget
    handles check "${kept[@]}" "${saved[@]}"
    handles stale "${deleted[@]}"
done
same "$(ls -A mnt)" moved
coopfs snapshot delete mnt old
remount
handles stale "${saved[@]}"

# A mapping from before `chattr +i` cannot leave readers with other bytes than the file has.
python3 - <<'END'
import mmap, subprocess
with open("mnt/moved/b/file", "r+") as file:
    pages = mmap.mmap(file.fileno(), 0)
subprocess.run(["chattr", "+i", "mnt/moved/b/file"], check=True)
pages[:4] = b"lost"
END
eventually grep -q kept mnt/moved/b/file

mkdir -p lower/directory merged mnt/{upper,work}
echo old | tee lower/{renamed,changed,directory/deleted} >/dev/null
overlay() { mount -t overlay -o "lowerdir=lower,upperdir=$WORK/mnt/upper,workdir=mnt/work" overlay merged; }
overlay
exits 1 'overlay' coopfs umount mnt
mv merged/renamed merged/to
echo new >>merged/changed
rm -r merged/directory
mkdir merged/directory
umount merged
remount
overlay
same "$(cd merged && find . | sort | xargs && cat changed to)" $'. ./changed ./directory ./to\nold\nnew\nold'
umount merged
exits 0 'errors: 0' coopfs scrub pool
