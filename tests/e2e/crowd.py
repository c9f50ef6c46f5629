"""crowd.py NUMBER: works in directories that it shares with others, until ./stop exists.

Prints what its own files must then hold, as `md5sum` does. Files called common-* are fought over;
each of those starts with the digest of its rest.
"""

import contextlib
import hashlib
import os
import random
import sys

me = int(sys.argv[1])
rng = random.Random(me)
files = {}


def place(name):
    return f"mnt/shared/{rng.choice(['a', 'a/b', 'c'])}/{name}"


def read(path):
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def write(path, offset, data):
    fd = os.open(path, os.O_WRONLY | os.O_CREAT)
    assert os.pwrite(fd, data, offset) == len(data)
    if rng.random() < 0.1:
        os.fsync(fd)
    os.close(fd)


def step():
    own, common = place(f"{me}-{rng.randrange(10)}"), place(f"common-{rng.randrange(3)}")
    data = rng.randbytes(rng.randrange(1, rng.choice([100, 20_000, 600_000])))
    action = rng.choice(["write"] * 4 + ["read", "rename", "unlink", "publish", "race", "directory"])
    if action == "write" or own not in files:
        old = files.get(own, b"")
        offset = rng.randrange(min(len(old), 1 << 20) + 1)
        write(own, offset, data)
        files[own] = old[:offset] + data + old[offset + len(data) :]
    elif action == "read":
        assert read(own) == files[own], own
        directory = os.path.dirname(own)
        listed = [f"{directory}/{name}" for name in os.listdir(directory) if name.startswith(f"{me}-")]
        assert sorted(listed) == sorted(path for path in files if os.path.dirname(path) == directory)
    elif action == "rename":
        new = place(f"{me}-{rng.randrange(10)}")
        os.rename(own, new)
        files[new] = files.pop(own)
    elif action == "unlink":
        os.unlink(own)
        del files[own]
    elif action == "publish":
        write(f"{own}.new", 0, hashlib.md5(data).digest() + data)
        os.rename(f"{own}.new", common)
    elif action == "race":
        with contextlib.suppress(FileNotFoundError):
            content = read(common)
            assert content[:16] == hashlib.md5(content[16:]).digest(), common
            os.rename(common, place("common-0")) if rng.random() < 0.7 else os.unlink(common)
    else:
        with contextlib.suppress(FileNotFoundError, FileExistsError):
            os.mkdir(made := place("directory"))
            os.rename(made, place("directory"))
            os.rmdir(place("directory"))


with open(f"steps-{me}", "wb", buffering=0) as steps:
    while not os.path.exists("stop"):
        step()
        steps.write(b".")
for path, content in files.items():
    print(f"{hashlib.md5(content).hexdigest()}  {path}")
