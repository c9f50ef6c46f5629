//! Translates the kernel's requests to calls on [`Fs`]. No rule of the filesystem lives here.
//!
//! The kernel checks permissions and keeps locks by itself. Writes are not cached there, so each
//! gets its ENOSPC at once.

mod adapter;
mod cache;
mod convert;
mod dispatch;
mod expiry;
mod flags;
mod handle;
mod invalidate;
mod kernel;
mod listing;
mod mode;
mod reply;
mod seek;
mod served;

use fuser::*;

pub use adapter::FuseAdapter;
use adapter::origin;
use convert::{Allocation, caller, name};
use dispatch::Origin;
pub use dispatch::THREADS;
pub use expiry::Expiry;
use flags::FlagsCall;
use handle::Handle;
pub use invalidate::Invalidator;
pub use kernel::KernelChannel;
pub use mode::{MountMode, SharedMode, Xattrs};
use reply::{Answer, OPENED};
pub use served::Served;

use crate::format::{Ino, Inode, InodeFlags, Kind};
use crate::fs::{FilePosition, FsError, NewInode, SetAttributes};
use crate::prelude::*;
use crate::sys::{Operation, process_name};

const MAX_WRITE: u32 = 1 << 20;
/// Reads ahead and writes of mapped pages that the kernel may have under way.
const MAX_BACKGROUND: u16 = 64;
/// A longer read is taken to be the kernel's readahead.
const MAX_LONE_READ: u32 = 64 << 10;
/// The most that Linux moves in one call.
const MAX_COPY: u64 = 0x7fff_f000;

impl Filesystem for FuseAdapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // A kernel that refuses one of these is slower, or has no ACLs.
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.set_max_background(MAX_BACKGROUND);
        for wanted in [
            InitFlags::FUSE_DO_READDIRPLUS,
            InitFlags::FUSE_EXPORT_SUPPORT,
            InitFlags::FUSE_HAS_IOCTL_DIR,
            if self.mode.get().is_relatime {
                InitFlags::empty()
            } else {
                InitFlags::FUSE_CACHE_SYMLINKS
            },
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_DONT_MASK,
            if self.xattrs == Xattrs::Shown {
                InitFlags::FUSE_POSIX_ACL
            } else {
                InitFlags::empty()
            },
            // Without it, the kernel asks for a file's capabilities before every write.
            InitFlags::FUSE_HANDLE_KILLPRIV_V2,
        ] {
            let _ = config.add_capabilities(wanted);
        }
        // A file's pages are then dropped as soon as its new time is seen.
        if self.mode.expiry() != Expiry::Alone {
            let _ = config.add_capabilities(InitFlags::FUSE_AUTO_INVAL_DATA);
        }
        Ok(())
    }

    fn lookup(&self, req: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEntry) {
        let call = self.begin(req);
        let ino = Ino(parent.0);
        // The kernel asks for these two only to open a file handle.
        match entry.as_bytes() {
            b"." => reply.answer(call.found(call.fs.lookup_number(ino))),
            b".." => {
                self.listings.note_parent_lookup(ino, req.pid());
                reply.answer(call.found(
                    call.fs.parent_of(ino).and_then(|parent| call.fs.lookup_number(parent)),
                ));
            }
            _ => reply::found(
                reply,
                name(parent, entry),
                call.expiry,
                call.fs.lookup(name(parent, entry)),
            ),
        }
    }

    fn forget(&self, req: &Request, ino: INodeNo, count: u64) {
        let call = self.begin(req);
        call.fs.reclaimer().forget(Ino(ino.0), count);
    }

    fn batch_forget(&self, req: &Request, nodes: &[Forget]) {
        let call = self.begin(req);
        nodes.iter().for_each(|node| call.fs.reclaimer().forget(Ino(node.ino().0), node.nlookup()));
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let call = self.begin(req);
        reply.answer(call.attributes(ino));
    }

    fn statx(
        &self,
        req: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _flags: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let call = self.begin(req);
        reply.answer(call.attributes(ino));
    }

    fn setattr(
        &self,
        req: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        handle: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let call = self.begin(req);
        let (ino, caller, permissions) = (Ino(ino.0), caller(req), mode.map(convert::mode));
        let is_touch = matches!(
            (atime, mtime, mode, uid, gid),
            (Some(TimeOrNow::Now), Some(TimeOrNow::Now), None, None, None)
        );
        let (accessed, modified) = (atime.map(convert::time), mtime.map(convert::time));
        let update = SetAttributes { permissions, uid, gid, size, accessed, modified };
        // chown(-1, -1) arrives with nothing set, and with no check of who asks.
        let may_chown = |inode: Inode| caller.is_root() || caller.uid == inode.owner.uid;
        let kills = kill_suid_gid
            || update == SetAttributes::default() && call.fs.attributes(ino).is_ok_and(may_chown);
        if (kills || size.is_some())
            && let Err(error) = call.drop_privileges(ino, kills.then_some(caller))
        {
            return reply.answer(Err(error));
        }
        // Pages written later would move the time on. None can be written during a truncation.
        if modified.is_none() || size.is_some() {
            let set = || call.fs.set_attributes(ino, update);
            let updated = handle.map_or_else(set, |handle| call.through(handle, set));
            let updated = updated.inspect_err(|_| self.cache.drop_attributes(ino));
            return reply.answer(call.found(updated.map(|inode| (ino, inode))));
        }
        let (fs, expiry) = (call.fs.clone(), call.expiry);
        self.cache.with_pages(ino, move |write_back| {
            write_back(0..u64::MAX);
            let updated = if is_touch { fs.touch(ino) } else { fs.set_attributes(ino, update) };
            reply.answer(updated.map(|inode| ((ino, inode), expiry)));
        });
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        let call = self.begin(req);
        call.note_access(ino);
        reply.answer(call.fs.read_link(Ino(ino.0)).map(Into::into));
    }

    fn mknod(
        &self,
        req: &Request,
        parent: INodeNo,
        entry: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let call = self.begin(req);
        let node = convert::node_kind(mode)
            .map(|k| NewInode { device, ..self.new_inode(k, mode, umask, owner) });
        let made = node.and_then(|node| call.fs.create(name(parent, entry), node));
        reply.answer(call.found(self.entries_changed(parent, made)));
    }

    fn mkdir(
        &self,
        req: &Request,
        parent: INodeNo,
        entry: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let call = self.begin(req);
        let directory = self.new_inode(Kind::Directory, mode, umask, owner);
        reply.answer(
            call.found(
                self.entries_changed(parent, call.fs.create(name(parent, entry), directory)),
            ),
        );
    }

    fn symlink(
        &self,
        req: &Request,
        parent: INodeNo,
        entry: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let call = self.begin(req);
        let target = target.as_os_str().as_bytes();
        let link = NewInode { target, ..self.new_inode(Kind::Symlink, 0o777, 0, owner) };
        reply.answer(
            call.found(self.entries_changed(parent, call.fs.create(name(parent, entry), link))),
        );
    }

    fn create(
        &self,
        req: &Request,
        parent: INodeNo,
        entry: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _kill_suid_gid: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let call = self.begin(req);
        let file = self.new_inode(Kind::File, mode, umask, owner);
        let made = call.fs.create(name(parent, entry), file);
        call.reply_created(reply, flags, self.entries_changed(parent, made));
    }

    fn tmpfile(
        &self,
        req: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _kill_suid_gid: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let call = self.begin(req);
        let file = self.new_inode(Kind::File, mode, umask, owner);
        call.reply_created(reply, flags, call.fs.create_unnamed(Ino(parent.0), file));
    }

    fn link(&self, req: &Request, ino: INodeNo, parent: INodeNo, entry: &OsStr, reply: ReplyEntry) {
        let call = self.begin(req);
        reply.answer(
            call.found(self.entries_changed(parent, call.fs.link(Ino(ino.0), name(parent, entry)))),
        );
    }

    fn unlink(&self, req: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEmpty) {
        let call = self.begin(req);
        reply.answer(self.entries_changed(parent, call.fs.unlink(name(parent, entry))));
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, entry: &OsStr, reply: ReplyEmpty) {
        let call = self.begin(req);
        reply.answer(self.entries_changed(parent, call.fs.remove_directory(name(parent, entry))));
    }

    fn rename(
        &self,
        req: &Request,
        parent: INodeNo,
        entry: &OsStr,
        new_parent: INodeNo,
        new_entry: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let call = self.begin(req);
        let (from, to) = (name(parent, entry), name(new_parent, new_entry));
        let renamed = convert::rename_mode(flags).and_then(|mode| match whiteout {
            Some(owner) if flags.bits() & libc::RENAME_WHITEOUT != 0 => {
                call.fs.rename_leaving_whiteout(from, to, mode, convert::owner(owner))
            }
            _ => call.fs.rename(from, to, mode),
        });
        let renamed = renamed.map(|(moved, other)| {
            for ino in other.into_iter().chain([moved]) {
                // A directory lists its parent.
                match call.fs.attributes(ino) {
                    Ok(Inode { kind: Kind::Directory, .. }) => self.cache.drop_directory(ino),
                    _ => self.cache.drop_attributes(ino),
                }
            }
        });
        reply.answer(self.entries_changed(parent, self.entries_changed(new_parent, renamed)));
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _kill: bool, reply: ReplyOpen) {
        let call = self.begin(req);
        let (ino, writes) = (Ino(ino.0), flags.acc_mode() != OpenAccMode::O_RDONLY);
        let allowed = if writes {
            call.fs.check_writable(ino, flags.0 & libc::O_APPEND != 0)
        } else {
            Ok(Default::default())
        };
        let must_hear = flags.acc_mode() != OpenAccMode::O_WRONLY && call.must_hear_of_reads(ino);
        let caching = if must_hear { FopenFlags::empty() } else { OPENED };
        // Without the cache there is no shared mapping, whose stores other readers would see at once.
        let caching = |it: InodeFlags| {
            if it.is_append_only { caching | FopenFlags::FOPEN_DIRECT_IO } else { caching }
        };
        reply.answer(allowed.map(|protection| (call.open_file(ino, flags), caching(protection))));
    }

    fn read(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut call = self.begin_as(
            Operation::Read,
            if size <= MAX_LONE_READ { origin(req) } else { Origin::Batch },
        );
        if flags.0 & libc::O_NOATIME == 0 {
            call.note_access(ino);
        }
        let read = call.read(Ino(ino.0), offset, size);
        reply.answer(read.inspect(|bytes| call.timer.add_bytes(bytes.len())));
    }

    fn write(
        &self,
        req: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let call = self.begin_as(Operation::Write, origin(req));
        let (ino, kills) = (Ino(ino.0), flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
        let written = match flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            true => call.through(handle, || {
                self.changed(INodeNo(ino.0), call.write_pages(ino, offset, data))
            }),
            false => call
                .check_writer(Handle::from(handle).opened)
                .and_then(|()| call.check_append(ino, open_flags, offset))
                .and_then(|()| call.drop_privileges(ino, kills.then(|| caller(req))))
                .and_then(|()| call.fs.write(ino, offset, data)),
        };
        reply.answer(written.inspect(|&len| call.timer.add_bytes(len)).map(|len| len as u32));
    }

    fn fallocate(
        &self,
        req: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let call = self.begin(req);
        let (ino, range) = (Ino(ino.0), offset..offset.saturating_add(len));
        let allocate = || {
            let (allocation, size) = convert::allocation(mode)?;
            call.drop_privileges_unless_root(ino, req)?;
            match allocation {
                Allocation::Plain => call.fs.preallocate(ino, range, size),
                Allocation::Hole => call.fs.zero(ino, range, size),
                Allocation::Zeros => call.fs.zero_and_preallocate(ino, range, size),
            }
        };
        reply.answer(call.through(handle, || self.changed(INodeNo(ino.0), allocate())));
    }

    fn lseek(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let call = self.begin(req);
        let (fs, ino) = (call.fs.clone(), Ino(ino.0));
        self.cache.with_pages(ino, move |write_back| {
            reply.answer(seek::seek(&fs, ino, offset, whence, write_back));
        });
    }

    fn copy_file_range(
        &self,
        req: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        handle: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let call = self.begin(req);
        let from = FilePosition { ino: Ino(from.0), offset: from_offset };
        let to = FilePosition { ino: Ino(to.0), offset: to_offset };
        let copy = || {
            call.drop_privileges_unless_root(to.ino, req)?;
            call.fs.copy(from, to, len.min(MAX_COPY))
        };
        let copied = call.through(handle, copy).inspect_err(|_| self.cache.drop_attributes(to.ino));
        reply.answer(copied.map(|len| len as u32));
    }

    fn release(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        flags: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        let call = self.begin(req);
        self.cache.note_release(Ino(ino.0), flags);
        call.fs.release(Ino(ino.0), flags.acc_mode() != OpenAccMode::O_RDONLY);
        reply.ok();
    }

    fn fsync(
        &self,
        req: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _data_only: bool,
        reply: ReplyEmpty,
    ) {
        let call = self.begin_as(Operation::Sync, origin(req));
        match call.sync(Ino(ino.0), Handle::from(handle).opened) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(convert::sync_errno(error)),
        }
    }

    fn fsyncdir(&self, by: &Request, ino: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.fsync(by, ino, handle, false, reply);
    }

    fn opendir(&self, req: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let call = self.begin(req);
        let (ino, handle) = (Ino(ino.0), self.listings.open(call.demotions));
        // A cached listing never expires, so it is only for a pool that no other mount changes.
        let caching = match call.expiry == Expiry::Alone && !call.must_hear_of_reads(ino) {
            true => self.listings.offer_cache(&call.fs, ino, handle, req.pid()),
            false => FopenFlags::empty(),
        };
        reply.opened(handle, caching);
    }

    fn readdirplus(
        &self,
        req: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let call = self.begin(req);
        call.note_access(ino);
        let filled = self.listings.fill(
            (&call.fs, call.expiry),
            Ino(ino.0),
            handle,
            (offset, req.pid()),
            &mut reply,
        );
        reply.answer(filled);
    }

    fn releasedir(
        &self,
        req: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        let _call = self.begin(req);
        self.listings.release(Ino(ino.0), handle);
        reply.ok();
    }

    fn statfs(&self, req: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let call = self.begin(req);
        // Given a whole path by root, umount(8) takes the mount's type from this call, gets only
        // "fuse", and so runs no helper. It is then the last that we hear before the unmount.
        if process_name(req.pid()) == "umount"
            && !call.fs.volume().is_following()
            && let Err(error) = call.fs.volume().sync_own_changes()
        {
            return reply.answer(Err(error.into()));
        }
        reply.answer(
            call.fs.space_at(Ino(ino.0)).and_then(|space| Ok((space, call.fs.inode_count()?))),
        );
    }

    fn ioctl(
        &self,
        req: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        len: u32,
        reply: ReplyIoctl,
    ) {
        let call = self.begin(req);
        let (fs, kernel, ino) = (call.fs.clone(), self.cache.kernel().clone(), Ino(ino.0));
        match FlagsCall::parse(command, input) {
            Err(error) => reply.answer(Err(error)),
            Ok(FlagsCall::Get { bits }) => {
                reply.answer(fs.attributes(ino).map(|it| flags::encode(it.flags, bits, len)))
            }
            // Kernels before 5.13 do not check who asks.
            Ok(FlagsCall::Set(flags)) if !caller(req).is_root() => {
                let is_same = |inode: Inode| {
                    (inode.flags == flags).then(Vec::new).ok_or(FsError::NotPermitted)
                };
                reply.answer(fs.attributes(ino).and_then(is_same));
            }
            // Mapped pages could not be written afterwards.
            Ok(FlagsCall::Set(flags)) => self.cache.with_pages(ino, move |write_back| {
                write_back(0..u64::MAX);
                let set = fs.set_flags(ino, flags);
                kernel.invalidate(ino, -1, 0);
                reply.answer(set.map(|()| Vec::new()));
            }),
        }
    }

    fn setxattr(
        &self,
        req: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _position: u32,
        reply: ReplyEmpty,
    ) {
        let call = self.begin(req);
        let set = self.check_xattrs().and(convert::xattr_mode(flags)).and_then(|expect| {
            call.fs.set_xattr(Ino(ino.0), name.as_bytes(), value, expect, caller(req))
        });
        reply.answer(self.changed(ino, set));
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let call = self.begin(req);
        let value = self.check_xattrs().and_then(|()| call.fs.xattr(Ino(ino.0), name.as_bytes()));
        reply.answer(value.map(|value| (value, size)));
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let call = self.begin(req);
        let names = self.check_xattrs().and_then(|()| call.fs.xattr_names(Ino(ino.0), caller(req)));
        reply.answer(names.map(|names| (names, size)));
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let call = self.begin(req);
        let remove = |()| call.fs.remove_xattr(Ino(ino.0), name.as_bytes());
        reply.answer(self.changed(ino, self.check_xattrs().and_then(remove)));
    }
}
