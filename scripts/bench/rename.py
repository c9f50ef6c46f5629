"""rename.py DIRECTORY COUNT: renames the files in its subdirectories, round and round."""

import itertools
import os
import sys
from multiprocessing import Pool

WORKERS = 4


def rename_share(root: str, worker: int, count: int) -> None:
    directories = sorted(entry.path for entry in os.scandir(root) if entry.is_dir())
    for path in itertools.cycle(directories[worker::WORKERS]):
        directory = os.open(path, os.O_RDONLY)
        for name in os.listdir(directory)[:count]:
            other = name[1:] if name.startswith("x") else "x" + name
            os.rename(name, other, src_dir_fd=directory, dst_dir_fd=directory)
            count -= 1
        os.close(directory)
        if count == 0:
            return


if __name__ == "__main__":
    shares = [(sys.argv[1], worker, int(sys.argv[2]) // WORKERS) for worker in range(WORKERS)]
    with Pool(WORKERS) as pool:
        pool.starmap(rename_share, shares)
