//! Inodes, directories, extents and snapshots, by POSIX's rules. Usable without a mount.
//!
//! [`Fs`] has one method for each operation that the kernel can ask for. The work that no user asks
//! for has types of its own: [`Reclaimer`] frees deleted files, and [`Compactor`] moves live bytes.

mod access_time;
mod acl;
mod admission;
mod browse;
mod catalog;
mod check;
mod compact;
mod compare;
mod copy;
mod create;
mod damage;
mod directory;
mod editor;
mod error;
mod extents;
mod file;
mod flags;
mod follow;
mod fragmented;
mod inode;
mod load;
mod namespace;
mod numbers;
mod preallocation;
mod privileges;
mod readahead;
mod reclaim;
mod references;
mod relocate;
mod restore;
mod snapshots;
mod sparse;
mod xattr;

#[cfg(any(test, fuzzing))]
pub use acl::Acl;
use admission::Admission;
pub use browse::{CONTROL, CONTROL_NAME, is_volatile};
#[cfg(test)]
pub use check::{Fact, wrong_facts};
pub use check::{check_metadata, inconsistencies};
pub use compact::Compactor;
pub use copy::FilePosition;
pub use create::NewInode;
pub use damage::paths_in;
#[cfg(test)]
pub use directory::path;
pub use directory::{MAX_NAME, Name};
pub use error::SnapshotError;
pub use error::{FsError, Result};
pub use follow::Followed;
pub use inode::{SetAttributes, SizeMode};
pub use load::{BusyGuard, Load};
pub use namespace::RenameMode;
use numbers::InodeNumbers;
pub use privileges::Caller;
use readahead::Readahead;
use reclaim::Reclaimer;
use restore::Restorer;
pub use snapshots::{Difference, Invalidation, SnapshotInfo, Snapshots};
#[cfg(any(test, fuzzing))]
pub use snapshots::{StreamReader, StreamWriter};
pub use xattr::XattrMode;

use crate::format::{FormatError, Ino, Inode, Kind, Owner, keys};
use crate::kv::AsOf;
use crate::prelude::*;
use crate::volume::{PoolSpace, Volume};

/// Says whether background work should end now.
type ShouldStop<'a> = &'a dyn Fn() -> bool;

/// Bounds how long one transaction of a large delete keeps other operations waiting.
const EXTENTS_PER_TXN: usize = 256;

pub struct Fs {
    volume: Arc<Volume>,
    admission: Admission,
    reclaimer: Arc<Reclaimer>,
    compactor: Arc<Compactor>,
    restorer: Arc<Restorer>,
    numbers: InodeNumbers,
    readahead: Readahead,
    in_use: snapshots::SnapshotsInUse,
    load: Arc<Load>,
}

impl Fs {
    /// Makes the root directory of a new pool.
    pub fn format(volume: &Volume, owner: Owner) -> Result<()> {
        volume.write(|txn| {
            if txn.get(&keys::inode(Ino::ROOT))?.is_some() {
                return Err(FsError::Exists);
            }
            txn.put(keys::inode(Ino::ROOT), &Inode::new(Kind::Directory, 0o755, owner));
            txn.put(keys::next_inode(), &Ino(Ino::ROOT.0 + 1));
            inode::count(txn, 1)
        })?;
        Ok(volume.close()?)
    }

    pub fn open(volume: Volume) -> Result<Self> {
        let volume = Arc::new(volume);
        let root = volume.get(&keys::inode(Ino::ROOT))?;
        root.ok_or(FormatError::Damaged("there is no root directory"))?;
        let reclaimer = Arc::new(Reclaimer::new(volume.clone()));
        let compactor = Arc::new(Compactor::new(volume.clone(), reclaimer.clone()));
        let restorer = Arc::new(Restorer::new(volume.clone()));
        let admission =
            Admission::new(volume.clone(), reclaimer.clone(), compactor.clone(), restorer.clone());
        let (numbers, readahead, in_use, load) = Default::default();
        Ok(Self {
            volume,
            admission,
            reclaimer,
            compactor,
            restorer,
            numbers,
            readahead,
            in_use,
            load,
        })
    }

    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    pub fn admission(&self) -> &Admission {
        &self.admission
    }

    pub fn reclaimer(&self) -> &Reclaimer {
        &self.reclaimer
    }

    pub fn compactor(&self) -> &Compactor {
        &self.compactor
    }

    pub fn snapshots(&self) -> Snapshots<'_> {
        Snapshots::of(self)
    }

    /// Reads the keys that hold this inode, which `look` is given with its number there.
    fn look<T>(&self, ino: Ino, look: impl FnOnce(AsOf, Ino) -> Result<T>) -> Result<T> {
        self.volume
            .read(|view| browse::resolve(view, ino).and_then(|(files, ino)| look(files, ino)))
    }

    pub fn load(&self) -> &Arc<Load> {
        &self.load
    }

    /// Makes all that can be seen durable.
    pub fn sync(&self) -> Result<()> {
        Ok(self.volume.sync()?)
    }

    pub fn space(&self) -> Result<PoolSpace> {
        Ok(self.volume.space().pool_space()?)
    }

    /// What `df` shows for this inode. Among the snapshots, that is what only they hold.
    pub fn space_at(&self, ino: Ino) -> Result<PoolSpace> {
        let space = self.space()?;
        let held = ino.snapshot().map(|_| self.snapshots().held_bytes()).transpose()?;
        Ok(PoolSpace { used: held.unwrap_or(space.used), ..space })
    }

    pub fn inode_count(&self) -> Result<u64> {
        Ok(self.volume.get(&keys::inode_count())?.unwrap_or(0))
    }

    /// Fails only if changes could not be made durable.
    pub fn close(&self) -> Result<()> {
        self.admission.close();
        self.reclaimer.forget_all();
        if let Err(error) =
            self.reclaimer.reclaim(|| false).and(self.numbers.give_back(&self.volume))
        {
            log::warn!("some cleanup is left for the next mount: {error}");
        }
        Ok(self.volume.close()?)
    }
}
