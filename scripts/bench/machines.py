"""The timed parts of bench-machines.sh.

    lag WRITER FOLLOWER      milliseconds from an fsync until a follower shows the file
    fsyncs DIRECTORY         4 KiB writes with fsync, per second
    files DIRECTORY COUNT    makes that many empty files
"""

import os
import random
import statistics
import sys
import time


def lag(writer: str, follower: str) -> None:
    lags: list[float] = []
    for number in range(200):
        time.sleep(random.random() / 5)
        with open(f"{writer}/lag{number}", "wb") as file:
            os.fsync(file.fileno())
        synced = time.monotonic()
        while not os.path.exists(f"{follower}/lag{number}"):
            time.sleep(0.002)
        lags.append(1000 * (time.monotonic() - synced))
    print(f"median {statistics.median(lags):.0f} ms, longest {max(lags):.0f} ms")


def fsyncs(directory: str) -> None:
    count, started = 0, time.monotonic()
    with open(f"{directory}/small", "wb", buffering=0) as file:
        while time.monotonic() - started < 5:
            file.write(os.urandom(4096))
            os.fsync(file.fileno())
            count += 1
    print(round(count / (time.monotonic() - started)))


def files(directory: str, count: str) -> None:
    for number in range(int(count)):
        if number % 1000 == 0:
            os.mkdir(f"{directory}/{number // 1000}")
        os.mknod(f"{directory}/{number // 1000}/{number}")


if __name__ == "__main__":
    {"lag": lag, "fsyncs": fsyncs, "files": files}[sys.argv[1]](*sys.argv[2:])
