//! The way to the kernel, for what is not a reply.

use fuser::{Filesystem, INodeNo, Notifier, Session};
use parking_lot::RwLock;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::format::Ino;
use crate::fs::Invalidation;
use crate::prelude::*;

/// Connected for as long as requests are served.
#[derive(Clone, Default)]
pub struct KernelChannel(Arc<RwLock<Option<Connection>>>);

struct Connection {
    notifier: Notifier,
    device: OwnedFd,
}

impl KernelChannel {
    pub fn connect(&self, session: &Session<impl Filesystem>) -> io::Result<()> {
        let device = session.as_fd().try_clone_to_owned()?;
        *self.0.write() = Some(Connection { notifier: session.notifier(), device });
        Ok(())
    }

    /// Must come before the process ends, which it cannot while it waits for its own answer.
    pub fn disconnect(&self) {
        *self.0.write() = None;
    }

    /// Has the kernel drop what it has cached of a change that did not come through it.
    pub fn forget(&self, stale: Invalidation) {
        match stale {
            Invalidation::Inode(ino) => self.invalidate(ino, 0, 0),
            Invalidation::Entry { directory, name } => {
                self.invalidate(directory, 0, 0);
                let connection = self.0.read_recursive();
                let forget = |it: &Connection| {
                    it.notifier.inval_entry(INodeNo(directory.0), OsStr::from_bytes(name))
                };
                if let Some(Err(error)) = connection.as_ref().map(forget) {
                    log::warn!(
                        "cannot refresh the kernel's copy of directory {directory}: {error}"
                    );
                }
            }
        }
    }

    /// Has the kernel look up every name again. Before Linux 6.16 they only expire.
    pub fn forget_names(&self) {
        if let Some(Err(error)) = self.0.read_recursive().as_ref().map(|it| it.notifier.inc_epoch())
        {
            log::debug!("the kernel keeps its names until they expire: {error}");
        }
    }

    /// A negative offset leaves all pages alone, and a length of 0 reaches to the end.
    pub(super) fn invalidate(&self, ino: Ino, offset: i64, len: i64) {
        let connection = self.0.read_recursive();
        if let Some(Err(error)) =
            connection.as_ref().map(|c| c.notifier.inval_inode(INodeNo(ino.0), offset, len))
        {
            log::warn!("cannot refresh the kernel's copy of inode {}: {error}", ino.0);
        }
    }

    /// Waits without sleeping, but lets other threads have the core.
    pub(super) fn has_request_within(&self, limit: Duration) -> bool {
        let (connection, started) = (self.0.read_recursive(), Instant::now());
        let Some(Connection { device, .. }) = &*connection else { return false };
        while started.elapsed() < limit {
            if poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
            {
                return true;
            }
            std::thread::yield_now();
        }
        false
    }
}
