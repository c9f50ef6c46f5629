//! What the handlers of the kernel's requests share.

use std::ops::Deref;

use fuser::{FileHandle, INodeNo, OpenFlags, Owner, ReplyCreate, Request};
use parking_lot::RwLockReadGuard;

use super::cache::KernelCache;
use super::convert::{caller, mode, owner};
use super::dispatch::{ActiveRequest, Dispatcher, Origin};
use super::expiry::Expiry;
use super::handle::Handle;
use super::kernel::KernelChannel;
use super::listing::Listings;
use super::mode::{MountMode, SharedMode, Xattrs};
use super::reply::{Answer, Found};
use super::served::{Current, Served};
use crate::format::{Ino, Inode, Kind};
use crate::fs::{BusyGuard, Caller, FsError, NewInode, Result};
use crate::prelude::*;
use crate::sys::{IoStats, IoTimer, Operation};

pub struct FuseAdapter {
    pub(super) mode: SharedMode,
    pub(super) xattrs: Xattrs,
    stats: IoStats,
    pub(super) served: Arc<Served>,
    pub(super) cache: KernelCache,
    dispatcher: Dispatcher,
    pub(super) listings: Listings,
}

/// One request. It is held until that has been answered.
pub struct Call<'a> {
    adapter: &'a FuseAdapter,
    /// As it was before anything was looked up.
    pub expiry: Expiry,
    pub timer: IoTimer<'a>,
    _busy: BusyGuard,
    current: RwLockReadGuard<'a, Current>,
    /// Dropped last, since that may put the thread to rest.
    _active: ActiveRequest<'a>,
}

pub fn origin(req: &Request) -> Origin {
    match req.pid() {
        0 => Origin::Kernel,
        id => Origin::Caller(id),
    }
}

impl FuseAdapter {
    pub fn new(
        served: Arc<Served>,
        kernel: &KernelChannel,
        mode: SharedMode,
        xattrs: Xattrs,
        stats: IoStats,
    ) -> io::Result<Self> {
        let (cache, dispatcher) = (KernelCache::new(kernel)?, Dispatcher::new(kernel));
        Ok(Self { mode, xattrs, stats, served, cache, dispatcher, listings: Default::default() })
    }

    pub(super) fn begin(&self, req: &Request) -> Call<'_> {
        self.begin_as(Operation::Other, origin(req))
    }

    pub(super) fn begin_as(&self, operation: Operation, origin: Origin) -> Call<'_> {
        let (timer, _active) = (self.stats.begin(operation), self.dispatcher.begin(origin));
        let current = self.served.enter();
        Call {
            adapter: self,
            expiry: self.mode.expiry(),
            timer,
            _busy: current.fs.load().begin(),
            current,
            _active,
        }
    }

    fn keeps_access_times(&self) -> bool {
        matches!(self.mode.get(), MountMode { is_relatime: true, is_read_only: false, .. })
    }

    /// Ends a change to an inode whose attributes are not in the reply. One that failed may have
    /// been made in part.
    pub(super) fn changed<T>(&self, INodeNo(ino): INodeNo, result: Result<T>) -> Result<T> {
        self.cache.drop_attributes(Ino(ino));
        result
    }

    /// The same for a change to a directory's entries.
    pub(super) fn entries_changed<T>(&self, INodeNo(ino): INodeNo, result: Result<T>) -> Result<T> {
        self.cache.drop_directory(Ino(ino));
        result
    }

    pub(super) fn new_inode(
        &self,
        kind: Kind,
        permissions: u32,
        umask: u32,
        by: Owner,
    ) -> NewInode<'static> {
        // Nobody could see or remove an ACL that was inherited.
        let inherits_acl = self.xattrs == Xattrs::Shown;
        NewInode {
            umask: mode(umask),
            inherits_acl,
            ..NewInode::of(kind, mode(permissions), owner(by))
        }
    }

    /// Once the kernel has had ENOSYS, it stops asking and gives programs EOPNOTSUPP by itself.
    pub(super) fn check_xattrs(&self) -> Result<()> {
        if self.xattrs == Xattrs::Shown { Ok(()) } else { Err(FsError::XattrsHidden) }
    }
}

impl Deref for Call<'_> {
    type Target = Current;

    fn deref(&self) -> &Current {
        &self.current
    }
}

impl Call<'_> {
    pub fn found(&self, result: Result<(Ino, Inode)>) -> Result<Found> {
        result.map(|found| (found, self.expiry))
    }

    /// Goes before the reply to a read of any kind.
    pub fn note_access(&self, INodeNo(ino): INodeNo) {
        if self.adapter.keeps_access_times() && self.fs.note_access(Ino(ino)) {
            self.adapter.cache.drop_attributes(Ino(ino));
        }
    }

    /// Whether a read would move the access time. One from the kernel's cache would not be heard of.
    pub fn must_hear_of_reads(&self, ino: Ino) -> bool {
        self.adapter.keeps_access_times() && self.fs.is_access_due(ino)
    }

    pub fn attributes(&self, INodeNo(ino): INodeNo) -> Result<Found> {
        self.found(self.fs.attributes(Ino(ino)).map(|inode| (Ino(ino), inode)))
    }

    pub fn read(&mut self, ino: Ino, offset: u64, len: u32) -> Result<Bytes> {
        match self.fs.read(ino, offset, len) {
            Err(failed @ FsError::Pool(_)) if self.fs.volume().is_following() => {
                let again =
                    || self.adapter.served.read_again(failed, |fs| fs.read(ino, offset, len));
                RwLockReadGuard::unlocked(&mut self.current, again)
            }
            result => result,
        }
    }

    pub fn drop_privileges(&self, ino: Ino, caller: Option<Caller>) -> Result<()> {
        // Or the kernel would go on running the file as setuid.
        if self.fs.drop_privileges(ino, caller)? {
            self.adapter.cache.drop_attributes(ino);
        }
        Ok(())
    }

    /// For requests in which the kernel does not say whether setuid and setgid must go.
    pub fn drop_privileges_unless_root(&self, ino: Ino, req: &Request) -> Result<()> {
        self.drop_privileges(ino, Some(caller(req)).filter(|caller| !caller.is_root()))
    }

    /// Writes mapped pages, for which Linux takes no privileges away. The kernel would count a
    /// short write as a whole one, and only a later `fsync` tells the program of an error.
    pub fn write_pages(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        let mut done = 0;
        while done < data.len() {
            done +=
                self.fs.write(ino, offset + done as u64, &data[done..]).inspect_err(|error| {
                    log::error!("mapped pages of inode {} cannot be written: {error}", ino.0);
                    if matches!(error, FsError::NotPermitted) {
                        self.adapter
                            .cache
                            .drop_pages_later(ino, offset..offset + data.len() as u64);
                    }
                })?;
        }
        Ok(done)
    }

    /// The kernel appends at the size that it knows, which may be from before another writer's appends.
    pub fn check_append(&self, ino: Ino, flags: OpenFlags, offset: u64) -> Result<()> {
        let is_at_risk = self.expiry != Expiry::Alone && flags.0 & libc::O_APPEND != 0;
        if is_at_risk && self.fs.attributes(ino)?.size != offset {
            self.adapter.cache.drop_attributes(ino);
            return Err(FsError::Stale);
        }
        Ok(())
    }

    pub fn open_file(&self, ino: Ino, flags: OpenFlags) -> FileHandle {
        self.adapter.cache.note_open(ino, flags);
        // `O_SYNC` has this bit too.
        let is_synchronous = self.adapter.mode.get().is_sync || flags.0 & libc::O_DSYNC != 0;
        Handle { opened: self.demotions, is_synchronous, number: 0 }.into()
    }

    pub fn reply_created(&self, reply: ReplyCreate, flags: i32, made: Result<(Ino, Inode)>) {
        reply.answer(
            made.map(|made| ((made, self.expiry), self.open_file(made.0, OpenFlags(flags)))),
        );
    }

    /// Makes a change to a file's content, other than a plain write, which the kernel follows with
    /// an `fsync` by itself.
    pub fn through<T>(&self, handle: FileHandle, change: impl FnOnce() -> Result<T>) -> Result<T> {
        let Handle { opened, is_synchronous, .. } = handle.into();
        let result = self.check_writer(opened).and_then(|()| change())?;
        is_synchronous.then(|| self.fs.sync()).transpose().map(|_| result)
    }
}
