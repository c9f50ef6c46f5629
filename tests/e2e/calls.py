"""System calls, as root, in the current directory. ext4 must pass these too, which proves them."""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import socket
import stat
import struct
import subprocess
import tempfile
import time
import traceback
import unittest

libc = ctypes.CDLL(None, use_errno=True)
PAGE, MIB, TIB = 4096, 1 << 20, 1 << 40
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16
NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4
AT_FDCWD, AT_SYMLINK_FOLLOW = -100, 0x400
USER, FRIEND, TEAM = 4001, 4002, 4003
OLD = 1_000_000_000_123_456_789
CAPABILITY = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def fallocate(fd, mode, offset, length):
    checked(libc.fallocate(fd, mode, ctypes.c_long(offset), ctypes.c_long(length)))


def rename(old, new, flags):
    checked(libc.renameat2(AT_FDCWD, old.encode(), AT_FDCWD, new.encode(), flags))


def next_entries(fd, room):
    """Names and inode numbers, as one getdents gives them."""
    buffer, found, at = ctypes.create_string_buffer(room), {}, 0
    length = libc.getdents64(fd, buffer, room)
    checked(length)
    while at < length:
        ino, _, size = struct.unpack_from("<QqH", buffer, at)
        found[buffer.raw[at + 19 : at + size].split(b"\0")[0]] = ino
        at += size
    return found


@contextlib.contextmanager
def mapped(fd, length):
    """Unlike Python's own, this mapping keeps no copy of the descriptor."""
    libc.mmap.restype = ctypes.c_void_p
    size, protection = ctypes.c_size_t(length), mmap.PROT_READ | mmap.PROT_WRITE
    address = libc.mmap(None, size, protection, mmap.MAP_SHARED, fd, ctypes.c_long(0))
    yield memoryview((ctypes.c_char * length).from_address(address)).cast("B")
    checked(libc.munmap(ctypes.c_void_p(address), size))


def put(name, content=b"", mode=0o644, owner=(0, 0)):
    with open(name, "wb") as file:
        file.write(content)
    os.chown(name, *owner)
    os.chmod(name, mode)


def get(name):
    """From the filesystem, not from the kernel's cache."""
    with open(name, "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def mode_of(name):
    return stat.S_IMODE(os.stat(name).st_mode)


def run(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def spawn(work, uid=0, groups=()):
    if pid := os.fork():
        return pid
    code = 0
    try:
        os.setgroups(groups)
        os.setgid(uid)
        os.setuid(uid)
        work()
    except OSError as error:
        code = error.errno
    except BaseException:
        traceback.print_exc()
        code = 255
    os._exit(code)


def outcome(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


class Case(unittest.TestCase):
    def setUp(self):
        self.addCleanup(os.chdir, os.getcwd())
        os.chdir(tempfile.mkdtemp(dir="."))
        os.chmod(".", 0o777)
        os.umask(0o022)

    def open(self, name="file", flags=os.O_RDWR | os.O_CREAT):
        fd = os.open(name, flags, 0o644)
        self.addCleanup(os.close, fd)
        return fd

    def fails(self, code, call, *arguments):
        with self.assertRaises(OSError) as caught:
            call(*arguments)
        self.assertEqual(errno.errorcode[caught.exception.errno], errno.errorcode[code])

    def as_user(self, work, uid=USER, groups=(), gets=0):
        self.assertEqual(outcome(spawn(work, uid, groups)), gets)

    def runs_of_data(self, fd):
        runs, at = [], 0
        while True:
            try:
                start = os.lseek(fd, at, os.SEEK_DATA)
            except OSError as error:
                self.assertEqual(error.errno, errno.ENXIO)
                return runs
            at = os.lseek(fd, start, os.SEEK_HOLE)
            runs.append((start, at))


class Names(Case):
    def test_any_bytes_up_to_255(self):
        names = {bytes([byte]) * 3 for byte in range(1, 256)} - {b"///"} | {b"\xff" * 255}
        for name in names:
            put(name, name)
        self.assertEqual({name: get(name) for name in os.listdir(b".")}, {n: n for n in names})
        for call in put, os.mkdir, os.stat, os.unlink:
            self.fails(errno.ENAMETOOLONG, call, b"x" * 256)
        os.symlink("x" * 4095, "link")
        self.assertEqual(os.readlink("link"), "x" * 4095)

    def test_rename_flags(self):
        put("file", b"content")
        os.makedirs("parent/directory")
        self.fails(errno.EEXIST, rename, "file", "parent/directory", NOREPLACE)
        self.fails(errno.ENOENT, rename, "file", "absent", EXCHANGE)
        rename("file", "parent/directory", EXCHANGE)
        rename("parent/directory", "parent/new", NOREPLACE)
        self.assertEqual((get("parent/new"), os.listdir("file")), (b"content", []))
        self.assertEqual([os.stat(name).st_nlink for name in (".", "parent")], [4, 2])

    def test_a_whiteout_takes_the_old_name(self):
        os.close(os.open("old", os.O_CREAT))
        number = os.stat("old").st_ino
        rename("old", "new", WHITEOUT | NOREPLACE)
        left = os.stat("old")
        self.assertEqual((left.st_mode, left.st_rdev, os.stat("new").st_ino), (stat.S_IFCHR, 0, number))
        self.fails(errno.EEXIST, rename, "new", "old", WHITEOUT | NOREPLACE)

    def test_a_replaced_file_lives_while_it_is_open(self):
        put("file", b"old")
        put("new", b"new")
        fd = self.open()
        os.rename("new", "file")
        os.pwrite(fd, b"er", 3)
        os.setxattr(fd, "user.a", b"b")
        self.assertEqual((get(f"/proc/self/fd/{fd}"), os.fstat(fd).st_nlink), (b"older", 0))
        self.assertEqual((os.listdir(), get("file")), (["file"], b"new"))

    def test_tmpfile(self):
        def link(fd):
            path = f"/proc/self/fd/{fd}".encode()
            checked(libc.linkat(AT_FDCWD, path, AT_FDCWD, b"named", AT_SYMLINK_FOLLOW))

        self.fails(errno.ENOENT, link, self.open(".", os.O_TMPFILE | os.O_RDWR | os.O_EXCL))
        os.umask(0o027)
        fd = self.open(".", os.O_TMPFILE | os.O_RDWR)
        os.write(fd, b"content")
        self.assertEqual((os.listdir(), os.fstat(fd).st_nlink), ([], 0))
        link(fd)
        self.assertEqual((get("named"), mode_of("named"), os.fstat(fd).st_nlink), (b"content", 0o640, 1))

    def test_the_limit_on_links(self):
        put("file")
        for number in range(1, 65_000):
            os.link("file", str(number))
        self.fails(errno.EMLINK, os.link, "file", "more")
        self.assertEqual(os.stat("1").st_nlink, 65_000)

    def test_special_files(self):
        os.mknod("device", stat.S_IFBLK | 0o600, os.makedev(4095, 1_048_575))
        self.assertEqual(os.stat("device").st_rdev, os.makedev(4095, 1_048_575))
        os.mkfifo("fifo")
        os.write(self.open("fifo"), b"piped")
        self.assertEqual(os.read(self.open("fifo"), 9), b"piped")
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as end:
            end.bind("socket")
            end.sendto(b"sent", "socket")
            self.assertEqual(end.recv(9), b"sent")

    def test_a_listing_has_each_survivor_once_and_ends(self):
        for number in range(3000):
            put(f"stays {number}")
            put(f"goes {number}")
        seen = []
        with os.scandir() as entries:
            for step, entry in enumerate(entries):
                self.assertLess(step, 30_000)
                seen.append(entry.name)
                put(f"new {step}")
                if step < 3000:
                    os.unlink(f"goes {step * 7 % 3000}")
        stayers = [name for name in seen if name.startswith("stays")]
        self.assertEqual((len(stayers), len(set(stayers))), (3000, 3000))

    def test_a_rewound_listing_has_new_entries(self):
        fd = self.open(".", os.O_RDONLY)
        self.assertEqual(os.listdir(fd), [])
        put("file")
        self.assertEqual(os.listdir(fd), ["file"])

    def test_a_listing_that_ends_late_hides_nothing_from_later_ones(self):
        names = {f"entry {number}" for number in range(600)}
        for name in names:
            put(name)
        for read_by_second in (1, 100, 400):
            first = self.open(".", os.O_RDONLY)
            next_entries(first, 1024)
            names.add(f"new {read_by_second}")
            put(f"new {read_by_second}")
            with os.scandir() as second:
                for _ in range(read_by_second):
                    next(second)
                while next_entries(first, 1024):
                    pass
            self.assertEqual(set(os.listdir()), names)
            os.lseek(first, 0, os.SEEK_SET)
            self.assertEqual(set(os.listdir(first)), names)
            # This releases the handle, and leaves its number for the cleanup to close.
            os.dup2(0, first)

    def test_a_moved_directory_lists_its_new_parent(self):
        os.makedirs("old/moved")
        os.mkdir("new")
        for parent, other in [("old", "new"), ("new", "old")]:
            fd = os.open(f"{parent}/moved", os.O_RDONLY)
            self.assertEqual(next_entries(fd, 1024)[b".."], os.stat(parent).st_ino)
            self.assertEqual(next_entries(fd, 1024), {})
            os.close(fd)
            os.rename(f"{parent}/moved", f"{other}/moved")


class Writes(Case):
    def test_appends_of_several_processes_do_not_overlap(self):
        def append(letter):
            fd = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
            for _ in range(200):
                os.write(fd, bytes([letter]) * 4999 + b"\n")

        writers = [spawn(lambda: append(letter)) for letter in b"abcdefgh"]
        self.assertEqual([outcome(pid) for pid in writers], [0] * 8)
        expected = [bytes([letter]) * 4999 for letter in b"abcdefgh" for _ in range(200)]
        self.assertTrue(sorted(get("log").split()) == expected)

    def test_direct_and_cached_io_agree(self):
        cached, direct = self.open(), self.open(flags=os.O_RDWR | os.O_DIRECT | os.O_SYNC)
        aligned, content = mmap.mmap(-1, 3 * MIB), os.urandom(3 * MIB)
        os.pwrite(cached, content, 0)
        self.assertEqual(os.preadv(direct, [aligned], 0), 3 * MIB)
        self.assertEqual(os.pwrite(direct, aligned, PAGE), 3 * MIB)
        self.assertTrue(os.pread(cached, 4 * MIB, 0) == content[:PAGE] + content)

    def test_locks(self):
        def lock(call, *span):
            return lambda: call(os.open("file", os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB, *span)

        fd = self.open()
        fcntl.flock(fd, fcntl.LOCK_SH)
        fcntl.lockf(fd, fcntl.LOCK_EX, 10, 100)
        self.as_user(lock(fcntl.flock), 0, gets=errno.EAGAIN)
        self.as_user(lock(fcntl.lockf, 1, 109), 0, gets=errno.EAGAIN)
        self.as_user(lock(fcntl.lockf, 1, 110), 0)
        waiter = spawn(lambda: fcntl.lockf(os.open("file", os.O_RDWR), fcntl.LOCK_EX))
        fcntl.flock(fd, fcntl.LOCK_UN)
        self.as_user(lock(fcntl.flock), 0)
        self.assertEqual(os.waitpid(waiter, os.WNOHANG), (0, 0))
        fcntl.lockf(fd, fcntl.LOCK_UN)
        self.assertEqual(outcome(waiter), 0)

    def test_a_mapping_outlives_its_descriptor(self):
        fd, content = os.open("file", os.O_RDWR | os.O_CREAT), os.urandom(3 * MIB + 5)
        os.ftruncate(fd, len(content))
        with mapped(fd, len(content)) as memory:
            os.close(fd)
            memory[:] = content
        self.assertTrue(get("file") == content)

    def test_copy_file_range(self):
        content, source, target = os.urandom(20 * MIB), self.open("source"), self.open()
        os.write(source, content)
        os.write(target, b"x" * 9)
        self.assertEqual(os.copy_file_range(source, target, TIB, 3, 7), len(content) - 3)
        self.assertEqual(os.copy_file_range(source, target, 1, len(content), 0), 0)
        self.assertEqual(os.copy_file_range(target, target, 3, 7, 1), 3)
        self.assertTrue(get("file") == b"x" + content[3:6] + b"xxx" + content[3:])
        self.fails(errno.EINVAL, os.copy_file_range, source, source, 10, 0, 5)


class Times(Case):
    def test_a_time_that_is_set_outlasts_late_pages(self):
        fd = self.open()
        os.write(fd, bytes(MIB))
        with mapped(fd, MIB) as memory:
            memory[:] = b"m" * MIB
            os.utime("file", ns=(OLD, OLD))
        self.assertTrue(get("file") == b"m" * MIB)
        self.assertEqual(os.stat("file").st_mtime_ns, OLD)

    def test_a_store_after_that_moves_the_time(self):
        fd = self.open()
        os.ftruncate(fd, PAGE)
        with mapped(fd, PAGE) as memory:
            os.utime("file", ns=(OLD, OLD))
            memory[0] = 1
            os.fsync(fd)
            self.assertGreater(os.stat("file").st_mtime_ns, OLD)

    def test_the_birth_time_stays(self):
        put("file")
        born = run("stat", "--format=%.9W", "file")
        self.assertAlmostEqual(float(born), time.time(), delta=600)
        put("file", b"changed")
        self.assertEqual(run("stat", "--cached=never", "--format=%.9W", "file"), born)


class Holes(Case):
    def test_seek_finds_data_that_was_not_synced(self):
        fd = self.open()
        os.ftruncate(fd, TIB)
        self.assertEqual((self.runs_of_data(fd), os.fstat(fd).st_blocks), ([], 0))
        for offset in 5, PAGE + 5, 9 * PAGE - 1, TIB + 5:
            os.pwrite(fd, b"ab", offset)
        self.assertEqual(os.pread(fd, MIB, MIB), bytes(MIB))
        self.assertEqual(self.runs_of_data(fd), [(0, 2 * PAGE), (8 * PAGE, 10 * PAGE), (TIB, TIB + 7)])
        self.assertEqual([os.lseek(fd, 1, os.SEEK_DATA), os.lseek(fd, MIB + 1, os.SEEK_HOLE)], [1, MIB + 1])
        for offset in -1, TIB + 7:
            self.fails(errno.ENXIO, os.lseek, fd, offset, os.SEEK_HOLE)

    def test_seek_finds_data_that_is_only_in_a_mapping(self):
        fd = self.open()
        os.write(fd, b"a" * PAGE)
        os.ftruncate(fd, 64 * MIB)
        with mapped(fd, 64 * MIB) as memory:
            memory[PAGE] = memory[32 * MIB] = 1
            # A filesystem may keep several pages as one.
            self.assertIn(os.lseek(fd, 0, os.SEEK_HOLE), range(2 * PAGE, 4 * MIB))
            self.assertIn(os.lseek(fd, 16 * MIB, os.SEEK_DATA), range(28 * MIB, 32 * MIB + 1))
            memory[48 * MIB] = 2
            run("cp", "--sparse=always", "file", "copy")
            self.assertTrue(get("copy") == memory)

    def test_fallocate(self):
        fd, content = self.open(), bytearray(os.urandom(10 * PAGE))
        os.write(fd, content)
        fallocate(fd, PUNCH_HOLE | KEEP_SIZE, PAGE - 1, 2 * PAGE + 2)
        self.assertEqual(self.runs_of_data(fd), [(0, PAGE), (3 * PAGE, 10 * PAGE)])
        self.assertEqual(os.fstat(fd).st_blocks, 8 * PAGE // 512)
        content[PAGE - 1 : 3 * PAGE + 1] = bytes(2 * PAGE + 2)
        for mode in KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE | KEEP_SIZE:
            fallocate(fd, mode, 10 * PAGE, MIB)
        fallocate(fd, 0, 0, 5 * PAGE)
        self.assertEqual(get("file"), content)
        fallocate(fd, ZERO_RANGE, 10 * PAGE - 3, 8)
        self.assertEqual(get("file"), content[:-3] + bytes(8))
        fallocate(fd, 0, 0, MIB)
        self.assertEqual(get("file"), content[:-3].ljust(MIB, b"\0"))
        self.fails(errno.EOPNOTSUPP, fallocate, fd, PUNCH_HOLE, 0, 1)
        self.fails(errno.EFBIG, fallocate, fd, 0, 2**63 - 1, 1)

    def test_tar_takes_a_sparse_file(self):
        fd = self.open()
        for number in range(1, 20):
            os.pwrite(fd, b"odd" * number, number * 100_003)
        run("tar", "--create", "--sparse", "--file", "archive", "file", "file")
        self.assertEqual(run("tar", "--list", "--file", "archive"), "file\nfile\n")
        os.rename("file", "original")
        run("tar", "--extract", "--file", "archive")
        self.assertTrue(get("file") == get("original"))


class Flags(Case):
    def chattr(self, flag, path):
        subprocess.run(["chattr", f"+{flag}", path], check=True)
        self.addCleanup(subprocess.run, ["chattr", f"-{flag}", os.path.abspath(path)], check=True)
        listed = subprocess.check_output(["lsattr", "-d", path], text=True).split()[0]
        self.assertIn(flag, listed)

    def refuses_changes(self, path):
        for call, *arguments in [
            (os.chmod, path, 0o700),
            (os.chown, path, USER, -1),
            (os.utime, path, (1, 1)),
            (os.rename, path, "moved"),
            (os.setxattr, path, "user.a", b"b"),
            (os.rmdir if os.path.isdir(path) else os.unlink, path),
        ]:
            self.fails(errno.EPERM, call, *arguments)

    def test_files(self):
        os.close(os.open("other", os.O_CREAT))
        for flag in "ia":
            with open(flag, "w") as file:
                file.write("kept")
            self.chattr(flag, flag)
            self.refuses_changes(flag)
            self.fails(errno.EPERM, os.link, flag, "linked")
            self.fails(errno.EPERM, os.rename, "other", flag)
            self.fails(errno.EPERM, os.truncate, flag, 0)
            self.fails(errno.EPERM, os.open, flag, os.O_WRONLY)
            self.fails(errno.EPERM, os.open, flag, os.O_WRONLY | os.O_APPEND | os.O_TRUNC)
        self.fails(errno.EPERM, os.open, "i", os.O_WRONLY | os.O_APPEND)
        self.fails(errno.EPERM, os.utime, "i")
        os.utime("a")
        with open("a", "a") as file:
            file.write(" more")
            self.fails(errno.EPERM, fallocate, file.fileno(), PUNCH_HOLE | KEEP_SIZE, 0, 2)
        with open("a", "a+") as file:
            self.assertRaises(OSError, mmap.mmap, file.fileno(), 0)
        with open("i") as immutable, open("a") as appended:
            self.assertEqual((immutable.read(), appended.read()), ("kept", "kept more"))

    def test_directories(self):
        for flag in "ia":
            os.makedirs(f"{flag}/inner")
            os.mkdir(f"empty-{flag}")
            for path in flag, f"empty-{flag}":
                self.chattr(flag, path)
            self.refuses_changes(f"empty-{flag}")
            self.fails(errno.EPERM, os.rmdir, f"{flag}/inner")
            self.fails(errno.EPERM, os.rename, f"{flag}/inner", "moved")
            os.mkdir(f"{flag}/inner/deeper")
        self.fails(errno.EPERM, os.mkdir, "i/new")
        os.symlink("anywhere", "a/new")


class Attributes(Case):
    def test_set_get_list_and_remove(self):
        put("file")
        os.setxattr("file", b"user.\xff\n", b"\0\1")
        os.setxattr("file", "user.empty", b"", os.XATTR_CREATE)
        self.fails(errno.EEXIST, os.setxattr, "file", "user.empty", b"", os.XATTR_CREATE)
        self.fails(errno.ENODATA, os.setxattr, "file", "user.absent", b"", os.XATTR_REPLACE)
        os.link("file", "link")
        found = {os.fsencode(name): os.getxattr("link", name) for name in os.listxattr("link")}
        self.assertEqual(found, {b"user.\xff\n": b"\0\1", b"user.empty": b""})
        one_byte = ctypes.create_string_buffer(1)
        self.fails(errno.ERANGE, lambda: checked(libc.getxattr(b"file", b"user.\xff\n", one_byte, 1)))
        self.assertEqual(libc.listxattr(b"file", None, 0), 19)
        os.removexattr("file", "user.empty")
        for call in os.getxattr, os.removexattr:
            self.fails(errno.ENODATA, call, "file", "user.empty")

    def test_bad_names_and_sizes(self):
        put("file")
        for code, name, size in [
            (errno.EOPNOTSUPP, "other.name", 0),
            (errno.EOPNOTSUPP, "system.name", 0),
            (errno.EINVAL, "user.", 0),
            (errno.ERANGE, "user." + "x" * 251, 0),
            (errno.E2BIG, "user.name", 65_537),
            (errno.EINVAL, "system.posix_acl_access", 3),
        ]:
            self.fails(code, os.setxattr, "file", name, bytes(size))
        self.fails(errno.ENOSPC, lambda: [os.setxattr("file", f"user.{n}", bytes(60_000)) for n in range(20)])

    def test_who_may_see_and_set_them(self):
        put("file")
        os.setxattr("file", "trusted.secret", b"x")
        self.assertEqual(os.listxattr("file"), ["trusted.secret"])
        self.as_user(lambda: self.assertEqual(os.listxattr("file"), []))
        self.as_user(lambda: os.getxattr("file", "trusted.secret"), gets=errno.ENODATA)
        self.as_user(lambda: os.setxattr("file", "user.a", b""), gets=errno.EACCES)


class Permissions(Case):
    def acl(self, name):
        return " ".join(run("getfacl", "--omit-header", "--numeric", "--no-effective", name).split())

    def test_an_acl_is_enforced_and_follows_chmod(self):
        put("file", mode=0o600)
        self.as_user(lambda: get("file"), gets=errno.EACCES)
        run("setfacl", "--modify", f"u:{USER}:rw,g:{TEAM}:r", "file")
        self.assertEqual(mode_of("file"), 0o660)
        self.as_user(lambda: os.open("file", os.O_RDWR))
        self.as_user(lambda: get("file"), FRIEND, [TEAM])
        self.as_user(lambda: get("file"), FRIEND, gets=errno.EACCES)
        self.as_user(lambda: os.removexattr("file", "system.posix_acl_access"), gets=errno.EPERM)
        os.chmod("file", 0o740)
        self.as_user(lambda: os.open("file", os.O_RDWR), gets=errno.EACCES)
        expected = f"user::rwx user:{USER}:rw- group::--- group:{TEAM}:r-- mask::r-- other::---"
        self.assertEqual(self.acl("file"), expected)
        run("setfacl", "--remove-all", "file")
        self.assertEqual((mode_of("file"), os.listxattr("file")), (0o700, []))
        self.as_user(lambda: get("file"), gets=errno.EACCES)

    def test_a_default_acl_takes_the_place_of_the_umask(self):
        os.umask(0o077)
        run("setfacl", "--default", "--set", f"u::rwx,u:{USER}:rwx,g::rx,o::r", ".")
        os.mkdir("directory")
        os.mkfifo("directory/fifo")
        os.symlink("fifo", "link")
        self.open("directory/file")
        self.assertEqual([mode_of(f"directory/{n}") for n in (".", "fifo", "file")], [0o774, 0o664, 0o644])
        self.assertEqual(self.acl("directory/file"), f"user::rw- user:{USER}:rwx group::r-x mask::r-- other::r--")
        self.assertEqual(os.listxattr("link", follow_symlinks=False), [])
        self.assertEqual(os.fstat(self.open(".", os.O_TMPFILE | os.O_RDWR)).st_mode & 0o777, 0o644)
        self.as_user(lambda: os.mkdir("directory/mine"))
        for _ in range(2):
            os.removexattr("directory", "system.posix_acl_default")
        os.mkdir("directory/plain")
        self.assertEqual((mode_of("directory/plain"), os.listxattr("directory/plain")), (0o700, []))

    def test_setting_an_acl_keeps_setgid_only_for_the_group(self):
        for groups, left in ([TEAM], 0o2000), ([], 0):
            put("file", mode=0o2755, owner=(USER, TEAM))
            self.as_user(lambda: run("setfacl", "--modify", f"u:{FRIEND}:r", "file"), groups=groups)
            self.assertEqual(mode_of("file"), 0o755 | left)
            os.unlink("file")

    CHANGES = {
        "write": lambda fd: os.write(fd, b"x"),
        "direct": lambda _: os.write(os.open("file", os.O_RDWR | os.O_DIRECT), mmap.mmap(-1, PAGE)),
        "truncate": lambda fd: os.ftruncate(fd, 1),
        "open": lambda _: os.open("file", os.O_RDWR | os.O_TRUNC),
        "allocate": lambda fd: fallocate(fd, 0, 0, MIB),
        "punch": lambda fd: fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 0, 1),
        "copy": lambda fd: os.copy_file_range(fd, fd, 1, 0, 1),
    }

    def test_a_change_drops_setuid_and_setgid(self):
        for name, change in self.CHANGES.items():
            for uid, groups, before, after in [
                (USER, [], 0o6777, 0o777),
                (USER, [TEAM], 0o2777, 0o777),
                (USER, [TEAM], 0o6767, 0o2767),
                (USER, [], 0o2767, 0o767),
                (0, [], 0o6777, 0o6777),
            ]:
                with self.subTest(name, uid=uid, groups=groups, mode=oct(before)):
                    put("file", b"content", before, (FRIEND, TEAM))
                    self.as_user(lambda: change(os.open("file", os.O_RDWR)), uid, groups)
                    # Asking for the mode alone is answered from the cache, as running the file is.
                    self.assertEqual(run("stat", "--format=%a", "file"), f"{after:o}\n")

    def test_a_change_drops_capabilities(self):
        for name, change in {**self.CHANGES, "chown": lambda fd: os.fchown(fd, 0, 0)}.items():
            with self.subTest(name):
                fd = self.open()
                os.pwrite(fd, b"content", 0)
                os.setxattr(fd, "security.capability", CAPABILITY)
                change(fd)
                self.assertEqual(os.listxattr(fd), [])

    def test_an_empty_chown_drops_setuid_only_for_the_owner(self):
        put("file", mode=0o4755, owner=(USER, USER))
        outcome(spawn(lambda: os.chown("file", -1, -1), FRIEND))
        self.assertEqual(mode_of("file"), 0o4755)
        self.as_user(lambda: os.chown("file", -1, -1))
        self.assertEqual(mode_of("file"), 0o755)

    def test_setgid_and_sticky_directories(self):
        os.chown(".", 0, TEAM)
        os.chmod(".", 0o3777)
        self.as_user(lambda: (os.mkdir("directory"), os.open("file", os.O_CREAT, 0o2755)))
        found = [(os.stat(name).st_gid, mode_of(name)) for name in ("directory", "file")]
        self.assertEqual(found, [(TEAM, 0o2755), (TEAM, 0o755)])
        self.as_user(lambda: os.unlink("file"), FRIEND, gets=errno.EPERM)
        self.as_user(lambda: os.unlink("file"))


unittest.main()
