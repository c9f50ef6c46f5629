"""followers.py WRITER FOLLOWER STOP: overwrites files in one mount and checks them in the other, until STOP exists.

Each block says which round wrote it, and a round is made durable before the counter names it.
"""

import errno
import hashlib
import os
import sys
import threading
import time

writer, follower, stop = sys.argv[1:]
BLOCK, BLOCKS, PER_ROUND = 4096, 2048, 128


def block(number, turn):
    return turn.to_bytes(8, "little") + hashlib.shake_128(f"{number} {turn}".encode()).digest(BLOCK - 8)


def written_in(turn):
    return range(BLOCKS) if turn == 0 else {(turn * 331 + step * 17) % BLOCKS for step in range(PER_ROUND)}


def write():
    data = os.open(f"{writer}/blocks", os.O_CREAT | os.O_WRONLY)
    turn = 0
    while not os.path.exists(stop):
        for number in written_in(turn):
            os.pwrite(data, block(number, turn), number * BLOCK)
        os.fsync(data)
        os.symlink(str(turn), f"{writer}/next")
        os.rename(f"{writer}/next", f"{writer}/counter")
        os.fsync(data)
        turn += 1
        time.sleep(0.05)


thread = threading.Thread(target=write, daemon=True)
thread.start()
while not os.path.islink(f"{follower}/counter"):
    time.sleep(0.05)
least, seen, passes = [0] * BLOCKS, 0, 0
while thread.is_alive():
    try:
        counter = int(os.readlink(f"{follower}/counter"))
    except OSError as error:
        # The link that was looked up has been replaced since.
        if error.errno != errno.ESTALE:
            raise
        continue
    assert counter >= seen, f"the counter went back from {seen} to {counter}"
    for turn in range(seen + 1, counter + 1):
        for number in written_in(turn):
            least[number] = max(least[number], turn)
    seen = counter
    with open(f"{follower}/blocks", "rb") as file:
        if passes % 2:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        found = file.read()
    assert len(found) == BLOCK * BLOCKS
    for number in range(BLOCKS):
        turn = int.from_bytes(found[number * BLOCK : number * BLOCK + 8], "little")
        assert found[number * BLOCK : (number + 1) * BLOCK] == block(number, turn), f"block {number} is wrong"
        assert turn >= least[number], f"block {number} is from round {turn}, when the counter says {counter}"
    passes += 1
    time.sleep(0.05)
assert os.path.exists(stop) and seen > 0, "the writer failed, or was never seen"
print(f"a follower checked {passes} passes over {seen} rounds")
