//! Inodes, directories and extents, by POSIX's rules. Usable without a mount.

mod acl;
mod ahead;
mod check;
mod copy;
mod create;
mod directory;
mod error;
mod evacuate;
mod extents;
mod file;
mod inode;
pub mod keys;
mod load;
mod namespace;
mod numbers;
mod privileges;
mod reclaim;
mod relocate;
mod room;
mod scattered;
mod sparse;
mod xattr;

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

#[cfg(any(test, fuzzing))]
pub use acl::Acl;
#[cfg(test)]
pub use check::Fact;
pub use check::inconsistencies;
pub use copy::Position;
pub use create::New;
pub use directory::{Cookie, MAX_NAME, Name};
pub use error::{FsError, Result};
pub use inode::{Ino, Inode, Kind, Owner, Time, Update};
pub use load::Busy;
pub use namespace::Clash;
pub use privileges::Caller;
use room::Cost;
pub use sparse::Size;
pub use xattr::Expect;

use crate::meta::{Meta, MetaError, Space, Txn};

/// Bounds how long one batch of a large delete keeps other operations waiting.
const EXTENTS_PER_BATCH: usize = 256;

pub struct Fs {
    pub meta: Meta,
    pub load: load::Load,
    held: reclaim::Held,
    numbers: numbers::Numbers,
    streams: ahead::Streams,
    scattered: scattered::Scattered,
    closed: AtomicBool,
    syncs_each_change: AtomicBool,
    /// Two at once would copy the same bytes.
    compacting: Mutex<()>,
    refusal: Mutex<Option<room::Refusal>>,
}

impl Fs {
    /// Makes the root directory of a new pool.
    pub fn format(meta: &Meta, owner: Owner) -> Result<()> {
        meta.write(|txn| {
            if txn.get(&keys::inode(Ino::ROOT))?.is_some() {
                return Err(FsError::Exists);
            }
            txn.put(keys::inode(Ino::ROOT), &Inode::new(Kind::Directory, 0o755, owner));
            txn.put(keys::next_inode(), &Ino(Ino::ROOT.0 + 1));
            inode::count(txn, 1)
        })?;
        Ok(meta.close()?)
    }

    pub fn open(meta: Meta) -> Result<Self> {
        let root = meta.read(|view| view.get(&keys::inode(Ino::ROOT)))?;
        root.ok_or(MetaError::Damaged("there is no root directory"))?;
        let (load, held, numbers, streams, scattered) = Default::default();
        let (closed, syncs_each_change, compacting, refusal) = Default::default();
        Ok(Self {
            meta,
            load,
            held,
            numbers,
            streams,
            scattered,
            closed,
            syncs_each_change,
            compacting,
            refusal,
        })
    }

    /// Makes all that can be seen durable.
    pub fn sync(&self) -> Result<()> {
        Ok(self.meta.sync_all_seen()?)
    }

    /// From now on, a change to anything but a file's bytes is durable when it returns.
    pub fn sync_each_change(&self) {
        self.syncs_each_change.store(true, Ordering::Relaxed);
    }

    pub fn space(&self) -> Result<Space> {
        Ok(self.meta.read(|view| self.meta.space(view))?)
    }

    pub fn inode_count(&self) -> Result<u64> {
        Ok(self.meta.read(|view| view.get(&keys::inode_count()))?.unwrap_or(0))
    }

    /// Fails every later change, so that none is accepted after the last commit.
    pub fn refuse_changes(&self) {
        self.closed.store(true, Ordering::SeqCst);
    }

    /// Fails only if changes could not be made durable.
    pub fn close(&self) -> Result<()> {
        self.refuse_changes();
        self.held.clear();
        if let Err(error) = self.reclaim(|| false).and(self.return_numbers()) {
            log::warn!("some tidying is left for the next mount: {error}");
        }
        Ok(self.meta.close()?)
    }

    fn change<T>(&self, cost: Cost, batch: impl Fn(&mut Txn) -> Result<T>) -> Result<T> {
        let result = self.with_room(|| {
            self.meta.write(|txn| {
                self.check_open().and_then(|()| self.check_room(txn, cost))?;
                batch(txn)
            })
        })?;
        if self.syncs_each_change.load(Ordering::Relaxed) {
            self.sync()?;
        }
        Ok(result)
    }

    fn check_open(&self) -> Result<()> {
        if self.closed.load(Ordering::SeqCst) { Err(FsError::Closed) } else { Ok(()) }
    }
}
