//! Translates the kernel's requests to calls on [`Fs`]. No rule of the filesystem lives here.

mod convert;

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;

use crate::fs::{self, Clash, Cookie, Fs, FsError, Ino, Inode, Kind, Name, New, Update};
use convert::{attributes, errno};

/// Every change comes through the kernel, so what it has cached stays right.
const TTL: Duration = Duration::from_secs(3600);
const OPENED: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE;
const MAX_WRITE: u32 = 1 << 20;
const STATFS_BLOCK: u32 = 4096;
/// Inodes take no fixed room. For `df -i`, one is assumed to take this much.
const BYTES_PER_INODE: u64 = 256;
/// A listing's offsets 1 and 2 are `.` and `..`, and cookies follow.
const DOTS: u64 = 2;
const SMALLEST_DIRENT: usize = 32;

pub struct Adapter(pub Arc<Fs>);

fn name(parent: INodeNo, name: &OsStr) -> Name<'_> {
    Name { directory: Ino(parent.0), name: name.as_bytes() }
}

fn new(kind: Kind, mode: u32, Owner { uid, gid }: Owner) -> New<'static> {
    let (permissions, owner) = (convert::permissions(mode), fs::Owner { uid, gid });
    New { kind, permissions, owner, device: 0, target: &[] }
}

fn reply_entry(reply: ReplyEntry, result: fs::Result<(Ino, Inode)>) {
    match result {
        Ok((ino, inode)) => reply.entry(&TTL, &attributes(ino, &inode), Generation(0)),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_attr(reply: ReplyAttr, ino: INodeNo, result: fs::Result<Inode>) {
    match result {
        Ok(inode) => reply.attr(&TTL, &attributes(Ino(ino.0), &inode)),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_data(reply: ReplyData, result: fs::Result<impl AsRef<[u8]>>) {
    match result {
        Ok(bytes) => reply.data(bytes.as_ref()),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_empty(reply: ReplyEmpty, result: Result<(), Errno>) {
    match result {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

impl Adapter {
    fn fill_listing(&self, ino: Ino, offset: u64, reply: &mut ReplyDirectory) -> fs::Result<()> {
        if offset < DOTS {
            let dots = [(1, ino, "."), (2, self.0.parent_of(ino)?, "..")];
            for (next, ino, name) in dots.into_iter().skip(offset as usize) {
                if reply.add(INodeNo(ino.0), next, FileType::Directory, name) {
                    return Ok(());
                }
            }
        }
        let (after, limit) =
            (Cookie(offset.saturating_sub(DOTS)), reply.remaining_capacity() / SMALLEST_DIRENT);
        for (cookie, entry) in self.0.list(ino, after, limit)? {
            let (kind, name) = (convert::file_type(entry.kind), OsStr::from_bytes(&entry.name));
            if reply.add(INodeNo(entry.ino.0), cookie.0 + DOTS, kind, name) {
                break;
            }
        }
        Ok(())
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // These only add speed, so a kernel may refuse them.
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEntry) {
        reply_entry(reply, self.0.lookup(name(parent, entry)));
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.0.forget(Ino(ino.0), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply_attr(reply, ino, self.0.attributes(Ino(ino.0)));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let permissions = mode.map(convert::permissions);
        let (accessed, modified) = (atime.map(convert::time), mtime.map(convert::time));
        let update = Update { permissions, uid, gid, size, accessed, modified };
        reply_attr(reply, ino, self.0.update(Ino(ino.0), update));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        reply_data(reply, self.0.read_link(Ino(ino.0)));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        entry: &OsStr,
        mode: u32,
        _umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = convert::node_kind(mode).map(|kind| New { device, ..new(kind, mode, owner) });
        reply_entry(reply, node.and_then(|node| self.0.create(name(parent, entry), node)));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        entry: &OsStr,
        mode: u32,
        _umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        reply_entry(reply, self.0.create(name(parent, entry), new(Kind::Directory, mode, owner)));
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        entry: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let link =
            New { target: target.as_os_str().as_bytes(), ..new(Kind::Symlink, 0o777, owner) };
        reply_entry(reply, self.0.create(name(parent, entry), link));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        entry: &OsStr,
        mode: u32,
        _umask: u32,
        _flags: i32,
        _kill_suid_gid: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        match self.0.create(name(parent, entry), new(Kind::File, mode, owner)) {
            Ok((ino, inode)) => {
                reply.created(&TTL, &attributes(ino, &inode), Generation(0), FileHandle(0), OPENED)
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, entry: &OsStr, reply: ReplyEntry) {
        reply_entry(reply, self.0.link(Ino(ino.0), name(parent, entry)));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEmpty) {
        reply_empty(reply, self.0.unlink(name(parent, entry)).map_err(errno));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEmpty) {
        reply_empty(reply, self.0.remove_directory(name(parent, entry)).map_err(errno));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        entry: &OsStr,
        new_parent: INodeNo,
        new_entry: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let clash = match flags.bits() {
            0 => Ok(Clash::Replace),
            libc::RENAME_NOREPLACE => Ok(Clash::Refuse),
            libc::RENAME_EXCHANGE => Ok(Clash::Exchange),
            _ => Err(FsError::Invalid),
        };
        let (from, to) = (name(parent, entry), name(new_parent, new_entry));
        reply_empty(reply, clash.and_then(|clash| self.0.rename(from, to, clash)).map_err(errno));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _kill_suid_gid: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), OPENED);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        reply_data(reply, self.0.read(Ino(ino.0), offset, size));
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.0.write(Ino(ino.0), offset, data) {
            Ok(written) => reply.written(written as u32),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        flags: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        if flags.acc_mode() != OpenAccMode::O_RDONLY {
            self.0.end_writing(Ino(ino.0));
        }
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _data_only: bool, reply: ReplyEmpty) {
        reply_empty(reply, self.0.sync().map_err(convert::sync_errno));
    }

    fn fsyncdir(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, ino, handle, data_only, reply);
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        match self.fill_listing(Ino(ino.0), offset, &mut reply) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let fs::Usage { used, free, inodes } = match self.0.usage() {
            Ok(usage) => usage,
            Err(error) => return reply.error(errno(error)),
        };
        let block = u64::from(STATFS_BLOCK);
        let (free_blocks, free_inodes) = (free / block, free / BYTES_PER_INODE);
        let (blocks, inodes) = (used.div_ceil(block) + free_blocks, inodes + free_inodes);
        let max_name = fs::MAX_NAME as u32;
        reply.statfs(
            blocks,
            free_blocks,
            free_blocks,
            inodes,
            free_inodes,
            STATFS_BLOCK,
            max_name,
            STATFS_BLOCK,
        );
    }
}
