//! One file's worth of journal records, and reading it back from whichever disks have it.

use std::collections::{BTreeSet, HashMap};

use super::record::{Entry, Position};
use crate::disk::{self, DiskError, Object, SegmentId};
use crate::meta::{MetaError, Result};
use crate::store::{Attachment, Member, Store};

/// Far above what is ever written: a segment's own limit, plus one largest record.
const MAX_FILE: usize = 256 << 20;

#[derive(Clone)]
pub struct Segment {
    pub id: SegmentId,
    pub last: Position,
    pub len: u64,
    /// Disks known to have all of it, durably.
    pub holders: BTreeSet<Attachment>,
}

/// The sound records that some copies of one segment have between them.
#[derive(Default)]
pub struct Copies(HashMap<Position, Entry>);

impl Copies {
    /// Reads `member`'s copy, and returns the positions of its records.
    pub fn add(
        &mut self,
        store: &Store,
        member: &Member,
        id: SegmentId,
    ) -> disk::Result<Vec<Position>> {
        let read =
            store.members.start(member, move |disk| disk.read_up_to(Object::Segment(id), MAX_FILE));
        let entries = match read.wait() {
            Err(DiskError::Missing) => Vec::new(),
            bytes => Entry::parse_all(bytes?.into()),
        };
        let positions = entries.iter().map(|entry| entry.position).collect();
        for entry in entries {
            self.0.entry(entry.position).or_insert(entry);
        }
        Ok(positions)
    }

    pub fn newest(&self) -> Option<Position> {
        self.0.keys().copied().max_by_key(|position| (position.number, position.hash))
    }

    /// The record at `last` and its ancestors, newest first, as far as they are here.
    pub fn chain(&self, last: Position) -> impl Iterator<Item = &Entry> {
        std::iter::successors(self.0.get(&last), |entry| self.0.get(&entry.record.previous))
    }
}

impl Segment {
    /// The records, oldest first.
    pub fn fetch(&self, store: &Store) -> Result<Vec<Entry>> {
        let roster = store.members.roster();
        let mut members: Vec<&Member> = roster.iter().collect();
        members.sort_by_key(|member| !self.holders.contains(&member.attachment));
        let (mut copies, mut missing) = (Copies::default(), self.last.number);
        for member in members {
            if let Err(error) = copies.add(store, member, self.id) {
                log::warn!("cannot read the journal on disk {}: {error}", member.slot);
            }
            let mut entries: Vec<&Entry> = copies.chain(self.last).collect();
            missing = self.last.number - entries.len() as u64;
            if missing < self.id.first {
                entries.reverse();
                return Ok(entries.into_iter().cloned().collect());
            }
        }
        Err(MetaError::JournalGap(missing))
    }
}
