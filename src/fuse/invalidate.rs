//! Has the kernel drop the pages of files that another mount has changed.
//!
//! That waits for reads which are under way, and those may be waiting for the follower. So it has a thread
//! of its own.

use crossbeam_channel::Sender;

use super::kernel::KernelChannel;
use crate::format::Ino;
use crate::fs::Invalidation;
use crate::prelude::*;

pub struct Invalidator {
    /// The kernel's cache bounds it.
    stale: Arc<Mutex<HashSet<Ino>>>,
    wake: Sender<()>,
}

impl Invalidator {
    pub fn start(kernel: KernelChannel) -> io::Result<Self> {
        let ((wake, woken), stale) =
            (crossbeam_channel::bounded(1), Arc::<Mutex<HashSet<_>>>::default());
        let waiting = stale.clone();
        thread::Builder::new().name("invalidate".into()).spawn(move || {
            for () in woken {
                let inodes = mem::take(&mut *waiting.lock());
                inodes.into_iter().for_each(|ino| kernel.forget(Invalidation::Inode(ino)));
            }
        })?;
        Ok(Self { stale, wake })
    }

    pub fn add(&self, inodes: impl IntoIterator<Item = Ino>) {
        let mut stale = self.stale.lock();
        stale.extend(inodes);
        if !stale.is_empty() {
            let _ = self.wake.try_send(());
        }
    }
}
