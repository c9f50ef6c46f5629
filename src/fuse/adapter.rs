//! What the handlers of the kernel's requests share.

use fuser::{FileHandle, INodeNo, OpenFlags, ReplyCreate, Request};

use super::cache::KernelCache;
use super::convert::caller;
use super::dispatch::{ActiveRequest, Dispatcher, Origin};
use super::kernel::KernelChannel;
use super::listing::Listings;
use super::mode::{MountMode, SharedMode};
use super::reply::Answer;
use crate::format::{Ino, Inode};
use crate::fs::{BusyGuard, Caller, Fs, FsError, Result};
use crate::prelude::*;
use crate::sys::{IoStats, IoTimer, Operation};

/// A file's handle says only whether changes through it must be durable when they return.
pub const PLAIN: FileHandle = FileHandle(0);
const SYNCHRONOUS: FileHandle = FileHandle(1);

pub struct FuseAdapter {
    pub(super) mode: SharedMode,
    stats: IoStats,
    pub(super) fs: Arc<Fs>,
    pub(super) cache: KernelCache,
    dispatcher: Dispatcher,
    pub(super) listings: Listings,
}

/// To be held until the request has been answered.
pub type RequestGuard<'a> = (IoTimer<'a>, BusyGuard<'a>, ActiveRequest<'a>);

pub fn origin(req: &Request) -> Origin {
    match req.pid() {
        0 => Origin::Kernel,
        id => Origin::Caller(id),
    }
}

impl FuseAdapter {
    pub fn new(
        fs: Arc<Fs>,
        kernel: &KernelChannel,
        mode: SharedMode,
        stats: IoStats,
    ) -> io::Result<Self> {
        let (cache, dispatcher) = (KernelCache::new(kernel)?, Dispatcher::new(kernel));
        Ok(Self { mode, stats, fs, cache, dispatcher, listings: Default::default() })
    }

    pub(super) fn begin(&self, req: &Request) -> RequestGuard<'_> {
        self.begin_as(Operation::Other, origin(req))
    }

    pub(super) fn begin_as(&self, operation: Operation, origin: Origin) -> RequestGuard<'_> {
        (self.stats.begin(operation), self.fs.load().begin(), self.dispatcher.begin(origin))
    }

    pub(super) fn keeps_access_times(&self) -> bool {
        matches!(self.mode.get(), MountMode { is_relatime: true, is_read_only: false, .. })
    }

    /// Goes before the reply to a read of any kind.
    pub(super) fn note_access(&self, INodeNo(ino): INodeNo) {
        if self.keeps_access_times() && self.fs.note_access(Ino(ino)) {
            self.cache.drop_attributes(Ino(ino));
        }
    }

    pub(super) fn attributes(&self, INodeNo(ino): INodeNo) -> Result<(Ino, Inode)> {
        Ok((Ino(ino), self.fs.attributes(Ino(ino))?))
    }

    pub(super) fn drop_privileges(&self, ino: Ino, caller: Option<Caller>) -> Result<()> {
        // Or the kernel would go on running the file as setuid.
        if self.fs.drop_privileges(ino, caller)? {
            self.cache.drop_attributes(ino);
        }
        Ok(())
    }

    /// For requests in which the kernel does not say whether setuid and setgid must go.
    pub(super) fn drop_privileges_unless_root(&self, ino: Ino, req: &Request) -> Result<()> {
        self.drop_privileges(ino, Some(caller(req)).filter(|caller| !caller.is_root()))
    }

    /// Writes mapped pages, for which Linux takes no privileges away. The kernel would count a
    /// short write as a whole one, and only a later `fsync` tells the program of an error.
    pub(super) fn write_pages(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        let mut done = 0;
        while done < data.len() {
            done +=
                self.fs.write(ino, offset + done as u64, &data[done..]).inspect_err(|error| {
                    log::error!("mapped pages of inode {} cannot be written: {error}", ino.0);
                    if matches!(error, FsError::NotPermitted) {
                        self.cache.drop_pages_later(ino, offset..offset + data.len() as u64);
                    }
                })?;
        }
        Ok(done)
    }

    pub(super) fn open_file(&self, ino: Ino, flags: OpenFlags) -> FileHandle {
        self.cache.note_open(ino, flags);
        // `O_SYNC` has this bit too.
        if self.mode.get().is_sync || flags.0 & libc::O_DSYNC != 0 { SYNCHRONOUS } else { PLAIN }
    }

    pub(super) fn reply_created(&self, reply: ReplyCreate, flags: i32, made: Result<(Ino, Inode)>) {
        reply.answer(made.map(|made| (made, self.open_file(made.0, OpenFlags(flags)))));
    }

    /// Ends a change to an inode whose attributes are not in the reply. One that failed may have
    /// been made in part.
    pub(super) fn changed<T>(&self, INodeNo(ino): INodeNo, result: Result<T>) -> Result<T> {
        self.cache.drop_attributes(Ino(ino));
        result
    }

    /// Ends a change to a file's content, other than a plain write, which the kernel follows with
    /// an `fsync` by itself.
    pub(super) fn synced<T>(&self, handle: FileHandle, result: Result<T>) -> Result<T> {
        if result.is_ok() && handle == SYNCHRONOUS {
            self.fs.sync()?;
        }
        result
    }
}
