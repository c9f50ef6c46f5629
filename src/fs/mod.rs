//! Inodes, directories and extents, by POSIX's rules. Usable without a mount.

mod directory;
mod error;
mod extents;
mod file;
mod inode;
mod keys;
mod namespace;
mod reclaim;
mod relocate;
mod room;

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

pub use directory::{Cookie, MAX_NAME, Name};
pub use error::{FsError, Result};
pub use inode::{Ino, Inode, Kind, Owner, Time, Update};
pub use namespace::{Clash, New};
use room::Cost;

use crate::meta::{Meta, MetaError, Txn};

/// Bounds how long one batch of a large delete keeps other operations waiting.
const EXTENTS_PER_BATCH: usize = 256;

pub struct Fs {
    pub meta: Meta,
    held: reclaim::Held,
    closed: AtomicBool,
    /// Two at once would copy the same bytes.
    compacting: Mutex<()>,
}

/// In users' bytes.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub used: u64,
    pub free: u64,
    /// Inode numbers handed out so far.
    pub inodes: u64,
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
            Ok(())
        })?;
        Ok(meta.close()?)
    }

    pub fn open(meta: Meta) -> Result<Self> {
        let root = meta.read(|view| view.get(&keys::inode(Ino::ROOT)))?;
        root.ok_or(MetaError::Damaged("there is no root directory"))?;
        let (held, closed, compacting) = Default::default();
        Ok(Self { meta, held, closed, compacting })
    }

    /// Makes all that can be seen durable.
    pub fn sync(&self) -> Result<()> {
        Ok(self.meta.sync_all_seen()?)
    }

    pub fn usage(&self) -> Result<Usage> {
        self.meta.read(|view| {
            let inodes = view.get(&keys::next_inode())?.map_or(0, |next| next.0 - 1);
            Ok(Usage {
                used: self.meta.used_bytes(view)?,
                free: self.meta.free_bytes(view),
                inodes,
            })
        })
    }

    /// Fails every later change, so that none is accepted after the last commit.
    pub fn refuse_changes(&self) {
        self.closed.store(true, Ordering::SeqCst);
    }

    /// Fails only if changes could not be made durable.
    pub fn close(&self) -> Result<()> {
        self.refuse_changes();
        self.held.clear();
        if let Err(error) = self.reclaim(|| false) {
            log::warn!("deleted files are left for the next mount to free: {error}");
        }
        Ok(self.meta.close()?)
    }

    fn change<T>(&self, cost: Cost, batch: impl Fn(&mut Txn) -> Result<T>) -> Result<T> {
        self.with_room(|| {
            self.meta.write(|txn| {
                self.check_open().and_then(|()| self.check_room(txn, cost))?;
                batch(txn)
            })
        })
    }

    fn check_open(&self) -> Result<()> {
        if self.closed.load(Ordering::SeqCst) { Err(FsError::Closed) } else { Ok(()) }
    }
}
