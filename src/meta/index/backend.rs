//! Where the index's keys are at present, and how they get there from the journal.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::sync::Arc;

use sled::InlineArray;

use super::memory::Memory;
use super::tree::Tree;
use crate::disk::Position;
use crate::meta::changes::{Change, Changes, KeyBytes, borrowed};
use crate::meta::journal::{Live, read_checkpoint};
use crate::meta::{Result, Table, key};
use crate::store::Store;

/// The key of the last record that the index holds in full. Absent during a replay.
pub const APPLIED: &[u8] = &[Table::Applied as u8];

pub type Entry = (KeyBytes, InlineArray);

/// The keys that a walk has yet to visit.
#[derive(Clone)]
pub struct Span {
    pub low: Bound<KeyBytes>,
    pub high: Bound<KeyBytes>,
    pub falling: bool,
}

impl Span {
    pub fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (self.low.as_ref().map(KeyBytes::as_slice), self.high.as_ref().map(KeyBytes::as_slice))
    }

    pub fn first_key(&self) -> Option<&[u8]> {
        match if self.falling { &self.high } else { &self.low } {
            Bound::Included(key) | Bound::Excluded(key) => Some(key),
            Bound::Unbounded => None,
        }
    }

    pub fn pass(&mut self, key: &[u8]) {
        let front = if self.falling { &mut self.high } else { &mut self.low };
        *front = Bound::Excluded(key.into());
    }
}

#[derive(Clone)]
pub enum Backend {
    Sled(Arc<Tree>),
    Memory(Arc<Memory>),
    Closed,
}

fn closed() -> io::Error {
    io::Error::other("it is closed")
}

/// Hears how many bytes of checkpoint and journal have been read, and of how many.
pub type Watch<'a> = &'a dyn Fn(u64, u64);

impl Backend {
    pub fn get(&self, key: &[u8]) -> io::Result<Option<InlineArray>> {
        match self {
            Self::Sled(tree) => tree.get(key),
            Self::Memory(memory) => Ok(memory.get(key)),
            Self::Closed => Err(closed()),
        }
    }

    pub fn walk(&self, span: &Span) -> Box<dyn Iterator<Item = io::Result<Entry>>> {
        match self.clone() {
            Self::Sled(tree) => Box::new(tree.walk(span)),
            Self::Memory(memory) => Box::new(memory.walk(span)),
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

    pub fn applied(&self) -> io::Result<Option<Position>> {
        Ok(self.get(APPLIED)?.and_then(|value| key::decode(&value).ok()))
    }

    /// Applies the last `changes` that it lacks of the record at `position`.
    pub fn advance(&self, changes: &Changes, position: Position) -> io::Result<()> {
        self.apply(borrowed(changes).chain([(APPLIED, Some(&key::encode(&position)[..]))]))
    }

    /// Fills an empty index.
    pub fn fill(&self, store: &Store, live: &Live, watch: Watch) -> Result<()> {
        let (mut done, total) = (0, live.checkpoint_bytes() + live.journal_bytes());
        let mut advance = |bytes| {
            done += bytes;
            watch(done, total);
        };
        for stripe in &live.root.stripes {
            self.apply(read_checkpoint(store, stripe)?.iter())?;
            advance(stripe.1.len as u64);
            if self.is_full() {
                return Err(io::Error::other("it fits neither its directory nor memory").into());
            }
        }
        self.replay(store, live, live.root.base, &mut advance)?;
        Ok(self.flush()?)
    }

    /// Applies the records after `applied`, of which the index may have any part.
    pub fn replay(
        &self,
        store: &Store,
        live: &Live,
        applied: Position,
        advance: &mut dyn FnMut(u64),
    ) -> Result<()> {
        for segment in live.segments.iter().filter(|s| s.last.number > applied.number) {
            let entries = segment.fetch(store)?;
            let newer = entries.iter().filter(|entry| entry.position.number > applied.number);
            let mut latest = BTreeMap::new();
            newer.for_each(|entry| latest.extend(entry.record.changes.iter()));
            self.apply([(APPLIED, None)])?;
            self.apply(latest)?;
            advance(segment.len);
        }
        Ok(self.advance(&Changes::new(), live.head())?)
    }
}
