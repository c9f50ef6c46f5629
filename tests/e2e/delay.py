"""delay.py MILLISECONDS: makes the devices `near` and `far`, and carries each one's packets to the other that much later.

It stands in for netem, which not every kernel has.
"""

import collections
import fcntl
import os
import select
import struct
import sys
import time

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x1, 0x1000


def device(name):
    tun = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH", name, IFF_TUN | IFF_NO_PI))
    return tun


delay, near, far, line = int(sys.argv[1]) / 1000, device(b"near"), device(b"far"), collections.deque()
while True:
    for source in select.select([near, far], [], [], max(0.002, line[0][0] - time.monotonic()) if line else None)[0]:
        line.append((time.monotonic() + delay, near + far - source, os.read(source, 65536)))
    while line and line[0][0] <= time.monotonic():
        try:
            os.write(*line.popleft()[1:])
        except OSError:
            pass  # The device is not up yet.
