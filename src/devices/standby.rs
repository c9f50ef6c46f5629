//! Whether the pool is in standby, when it leaves its disks alone so that they can spin down.

use std::io::PipeWriter;

use parking_lot::{Condvar, Mutex};

use crate::prelude::*;

#[derive(Default)]
pub struct Standby {
    /// Counts calls to the disks, and changes to the metadata.
    uses: AtomicU64,
    is_on: AtomicBool,
    /// Closed at the end, for the thread that waits in `poll`.
    notifier: Mutex<Option<PipeWriter>>,
    ended: Condvar,
}

impl Standby {
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::SeqCst)
    }

    pub fn uses(&self) -> u64 {
        self.uses.load(Ordering::SeqCst)
    }

    /// Ends any standby, and puts off the next.
    pub fn note_use(&self) {
        self.uses.fetch_add(1, Ordering::SeqCst);
        if self.is_on() {
            self.end();
        }
    }

    /// It ends at once unless there have been just so many `uses`.
    pub fn begin(&self, uses: u64, notifier: PipeWriter) {
        *self.notifier.lock() = Some(notifier);
        self.is_on.store(true, Ordering::SeqCst);
        if self.uses() != uses {
            self.end();
        }
    }

    fn end(&self) {
        let mut notifier = self.notifier.lock();
        self.is_on.store(false, Ordering::SeqCst);
        notifier.take();
        self.ended.notify_all();
    }

    /// Returns when it has ended, or after `limit`.
    pub fn wait(&self, limit: Duration) {
        self.ended.wait_while_for(&mut self.notifier.lock(), |_| self.is_on(), limit);
    }
}
