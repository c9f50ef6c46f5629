//! Where the index's keys are at present, and how they get there from the journal.

use sled::InlineArray;

use super::memory::Memory;
use super::range::{Entries, KeyRange};
use super::tree::SledTree;
use crate::devices::DeviceSet;
use crate::error::Result;
use crate::format::{Change, Changes, Lsn, Table, decode_value, encode_value, iter_changes};
use crate::journal::{LiveJournal, read_checkpoint};
use crate::prelude::*;
use crate::stripes::StripeStore;

/// The key of the last record that the index holds in full. Absent during a replay.
pub const APPLIED: &[u8] = &[Table::Applied as u8];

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
            Self::Sled(tree) => Box::new(tree.walk(range)),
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

    pub fn is_full(&self) -> bool {
        matches!(self, Self::Memory(memory) if memory.is_full())
    }

    pub fn applied(&self) -> io::Result<Option<Lsn>> {
        Ok(self.get(APPLIED)?.and_then(|value| decode_value(&value).ok()))
    }

    /// Applies the last `changes` that it lacks of the record at `lsn`.
    pub fn advance(&self, changes: &Changes, lsn: Lsn) -> io::Result<()> {
        self.apply(iter_changes(changes).chain([(APPLIED, Some(&encode_value(&lsn)[..]))]))
    }

    /// Fills an empty index.
    pub fn fill(&self, stripes: &StripeStore, live: &LiveJournal, watch: OnRebuild) -> Result<()> {
        let (mut done, total) = (0, live.checkpoint_bytes() + live.journal_bytes());
        let mut advance = |bytes| {
            done += bytes;
            watch.inspect(|watch| watch(done, total));
        };
        for stripe in &live.root.stripes {
            self.apply(read_checkpoint(stripes, stripe)?.iter())?;
            advance(stripe.1.len as u64);
            if self.is_full() {
                return Err(io::Error::other("it fits neither its directory nor memory").into());
            }
        }
        self.replay(stripes.devices(), live, live.root.base, &mut advance)?;
        Ok(self.flush()?)
    }

    /// Applies the records after `applied`, of which the index may have any part.
    pub fn replay(
        &self,
        devices: &DeviceSet,
        live: &LiveJournal,
        applied: Lsn,
        advance: &mut dyn FnMut(u64),
    ) -> Result<()> {
        for segment in live.segments.iter().filter(|s| s.last.number > applied.number) {
            let entries = segment.fetch(devices)?;
            let newer = entries.iter().filter(|entry| entry.lsn.number > applied.number);
            let mut latest = BTreeMap::new();
            newer.for_each(|entry| latest.extend(entry.record.changes.iter()));
            self.apply([(APPLIED, None)])?;
            self.apply(latest)?;
            advance(segment.len);
        }
        Ok(self.advance(&Changes::new(), live.head())?)
    }
}
