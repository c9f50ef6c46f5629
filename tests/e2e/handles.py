"""handles.py save|check|stale MOUNT PATH...: keeps the paths' file handles in ./handles, and opens them again."""

import ctypes
import errno
import os
import pickle
import sys

libc = ctypes.CDLL(None, use_errno=True)
verb, mount, *paths = sys.argv[1:]


def handle_of(path):
    handle = ctypes.create_string_buffer((128).to_bytes(4, sys.byteorder), 136)
    assert libc.name_to_handle_at(-100, path.encode(), handle, ctypes.byref(ctypes.c_int()), 0) == 0, path
    return handle.raw


def describe(fd):
    return os.fstat(fd).st_ino, sorted(os.listdir(fd)) if os.path.isdir(fd) else os.pread(fd, 100, 0)


if verb == "save":
    with open("handles", "wb") as file:
        pickle.dump({path: (handle_of(path), describe(os.open(path, os.O_RDONLY))) for path in paths}, file)
    sys.exit()

with open("handles", "rb") as file:
    saved = pickle.load(file)
for path in paths:
    handle, description = saved[path]
    fd = libc.open_by_handle_at(os.open(mount, os.O_RDONLY), handle, os.O_RDONLY)
    found = describe(fd) if fd >= 0 else errno.errorcode[ctypes.get_errno()]
    assert found == (description if verb == "check" else "ESTALE"), (path, found)
