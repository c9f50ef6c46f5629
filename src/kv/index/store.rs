//! Where the index's keys are at present, and how they get there from the journal.

use sled::InlineArray;

use super::manifest::IndexRoot;
use super::memory::Memory;
use super::range::{Entries, KeyRange};
use super::tree::SledTree;
use crate::crypto::PoolKey;
use crate::devices::DeviceSet;
use crate::error::Result;
use crate::format::{
    Change, Lsn, PackedChanges, Table, decode_value, encode_value, pack_change, unpack_change,
};
use crate::journal::{LiveJournal, Metadata};
use crate::prelude::*;

/// The key of the last record that the index holds in full. Absent during a replay.
pub const APPLIED: &[u8] = &[Table::Applied as u8];

const FILL_BATCH_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub enum IndexStore {
    Sled(Arc<SledTree>),
    Memory(Arc<Memory>),
    Closed,
}

fn closed() -> io::Error {
    io::Error::other("it is closed")
}

/// Hears how many bytes of checkpoint and journal have been read, and of how many.
pub type OnRebuild<'a> = Option<&'a dyn Fn(u64, u64)>;

impl IndexStore {
    pub fn get(&self, key: &[u8]) -> io::Result<Option<InlineArray>> {
        match self {
            Self::Sled(tree) => tree.get(key),
            Self::Memory(memory) => Ok(memory.get(key)),
            Self::Closed => Err(closed()),
        }
    }

    pub fn walk(&self, range: &KeyRange) -> Box<dyn Entries<io::Error>> {
        match self.clone() {
            _ if range.is_empty() => Box::new(std::iter::empty()),
            Self::Sled(tree) => tree.walk(range),
            Self::Memory(memory) => Box::new(memory.walk(range)),
            Self::Closed => Box::new(std::iter::once(Err(closed()))),
        }
    }

    pub fn apply<'a>(&self, changes: impl IntoIterator<Item = Change<'a>>) -> io::Result<()> {
        match self {
            Self::Sled(tree) => tree.apply(changes)?,
            Self::Memory(memory) => memory.apply(changes),
            Self::Closed => return Err(closed()),
        }
        Ok(())
    }

    pub fn flush(&self) -> io::Result<()> {
        if let Self::Sled(tree) = self { tree.flush() } else { Ok(()) }
    }

    /// The database that the manifest vouches for, or why there is none.
    pub fn open_trusted(root: &IndexRoot, key: Option<Arc<PoolKey>>) -> Result<Self, String> {
        let (directory, leaves) = root.trusted()?;
        let tree = SledTree::open(directory, Some(leaves), key)
            .map_err(|error| format!("it cannot be opened: {error}"))?;
        Ok(Self::Sled(Arc::new(tree)))
    }

    pub fn holds_too_much(&self) -> bool {
        matches!(self, Self::Sled(tree) if tree.holds_too_much())
    }

    pub fn is_full(&self) -> bool {
        matches!(self, Self::Memory(memory) if memory.is_full())
    }

    pub fn applied(&self) -> io::Result<Option<Lsn>> {
        Ok(self.get(APPLIED)?.and_then(|value| decode_value(&value).ok()))
    }

    /// Applies the last `changes` that it lacks of the record at `lsn`.
    pub fn advance(&self, changes: &PackedChanges, lsn: Lsn) -> io::Result<()> {
        self.apply(changes.iter().chain([(APPLIED, Some(&encode_value(&lsn)[..]))]))
    }

    /// Fills an empty index.
    pub fn fill(&mut self, metadata: &Metadata, watch: OnRebuild) -> Result<()> {
        let total = metadata.live.checkpoint_bytes() + metadata.live.journal_bytes();
        let (mut batch, mut done) = (Vec::new(), 0);
        let mut store = |batch: &mut Vec<u8>| {
            let mut rest = &batch[..];
            self.apply(std::iter::from_fn(|| unpack_change(&mut rest)))?;
            done += batch.len() as u64;
            watch.inspect(|watch| watch(done, total));
            batch.clear();
            if let Self::Sled(tree) = self
                && tree.holds_too_much()
            {
                let (root, key) = (tree.directory.root.clone(), tree.key.clone());
                *self = Self::Closed;
                *self = Self::open_trusted(&root, key).map_err(io::Error::other)?;
            }
            if self.is_full() {
                Err(io::Error::other("it fits neither its directory nor memory"))
            } else {
                Ok(())
            }
        };
        metadata.for_each_key(|key, value| {
            batch = pack_change(mem::take(&mut batch), (key, Some(value)));
            if batch.len() >= FILL_BATCH_BYTES {
                store(&mut batch)?;
            }
            Ok(())
        })?;
        store(&mut batch)?;
        watch.inspect(|watch| watch(total, total));
        self.advance(&PackedChanges::default(), metadata.live.head())?;
        Ok(self.flush()?)
    }

    /// Applies the records after `applied`, of which the index may have any part.
    pub fn replay(&self, devices: &DeviceSet, live: &LiveJournal, applied: Lsn) -> Result<()> {
        for segment in live.segments.iter().filter(|s| s.last.number > applied.number) {
            let entries = segment.fetch(devices)?;
            let newer = entries.iter().filter(|entry| entry.lsn.number > applied.number);
            let mut latest = BTreeMap::new();
            newer.for_each(|entry| latest.extend(entry.record.changes.iter()));
            self.apply([(APPLIED, None)])?;
            self.apply(latest)?;
        }
        Ok(self.advance(&PackedChanges::default(), live.head())?)
    }
}
