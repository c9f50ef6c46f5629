#!/bin/bash
# A `stat` that races with a change must not leave the old attributes in the kernel's cache.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

coopfs format pool --disks 8 >/dev/null
coopfs mount pool mnt
cd mnt
python3 - <<'END'
import multiprocessing, os, struct, subprocess, time

def acl(others):
    entries = [(0x01, 6, -1), (0x02, 4, 77), (0x04, 4, -1), (0x10, 4, -1), (0x20, others, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)

def look():
    while True:
        os.stat("file"), os.stat("directory")

def comes_true(check):
    # The kernel marks its attributes valid a moment before it has stored them all.
    return check() or time.sleep(0.5) or check()

def is_fresh(path):
    seen = [subprocess.check_output(["stat", cached, "-c", "%a %s %h %y %z", path])
            for cached in ("--cached=default", "--cached=never")]
    return seen[0] == seen[1]

open("file", "w").close()
os.mkdir("directory")
for _ in range(2):
    multiprocessing.Process(target=look, daemon=True).start()
for number in range(1500):
    others = number % 2 * 4
    os.setxattr("file", "system.posix_acl_access", acl(others))
    assert comes_true(lambda: os.stat("file").st_mode & 7 == others), f"the old mode in round {number}"
    for change, entries in [
        (lambda: os.link("file", "directory/a"), 1),
        (lambda: os.rename("directory/a", "b"), 0),
        (lambda: os.rename("b", "directory/a"), 1),
        (lambda: os.unlink("directory/a"), 0),
        (lambda: os.mkdir("directory/a"), 1),
        (lambda: os.rmdir("directory/a"), 0),
    ]:
        change()
        assert comes_true(lambda: os.stat("directory").st_size == entries), f"the old size in round {number}"
    assert comes_true(lambda: os.stat("file").st_nlink == 1), f"the old links in round {number}"
    if number % 50 == 0:
        os.setxattr("file", "user.round", b"%d" % number)
        assert comes_true(lambda: is_fresh("file") and is_fresh("directory")), f"old times in round {number}"
END
