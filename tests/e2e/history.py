"""history.py run FILE MOUNT... | check FILE MOUNT

`run` appends numbered records to FILE in each mount but the last, where it only reads, until ./stop exists.
./acknowledged gets each record whose fsync returned, with its offset. ./seen gets what the reader saw.
"""

import collections
import itertools
import os
import sys
import threading
import time
import zlib

command, name, *mounts = sys.argv[1:]


def append(host, mount, log):
    for number in itertools.takewhile(lambda _: not os.path.exists("stop"), itertools.count()):
        record = f"{host} {number}\n".encode()
        try:
            with open(f"{mount}/{name}", "ab", buffering=0) as file:
                assert file.write(record) == len(record)
                end = file.tell()
                os.fsync(file.fileno())
            os.write(log, f"{host} {number} {end - len(record)}\n".encode())
        except OSError:
            time.sleep(0.05)
        time.sleep(0.02)


def watch(mount, log):
    while not os.path.exists("stop"):
        try:
            with open(f"{mount}/{name}", "rb") as file:
                found = file.read()
            print(len(found), zlib.crc32(found), file=log)
        except FileNotFoundError:
            pass
        time.sleep(0.1)


def faults(final):
    for record, count in collections.Counter(final.splitlines()).items():
        if count > 1:
            yield f"record {record} is there {count} times"
    for host, number, offset in map(str.split, open("acknowledged")):
        record = f"{host} {number}\n".encode()
        if b"\n" + record not in b"\n" + final:
            yield f"record {record} is lost"
        elif not final.startswith(record, int(offset)):
            yield f"a fork: record {record} was acknowledged at {offset}, and is elsewhere"
    for length, checksum in (map(int, line.split()) for line in open("seen")):
        if zlib.crc32(final[:length]) != checksum:
            yield f"a fork: the follower saw other bytes in the first {length}"


if command == "run":
    log = os.open("acknowledged", os.O_WRONLY | os.O_APPEND)
    for host, mount in enumerate(mounts[:-1], 1):
        threading.Thread(target=append, args=(host, mount, log)).start()
    with open("seen", "w") as seen:
        watch(mounts[-1], seen)
else:
    found = list(faults(open(f"{mounts[0]}/{name}", "rb").read()))
    hosts = collections.Counter(line.split()[0] for line in open("acknowledged"))
    print(f"{sum(hosts.values())} records from {len(hosts)} hosts; {len(found)} faults", *found[:1], sep="; ")
    sys.exit(bool(found) or len(hosts) < 2)
