//! One file's worth of journal records, and reading it back from whichever disks have it.

use std::collections::{BTreeSet, HashMap};

use super::record::Entry;
use crate::disk::{DiskError, Object, Position, SegmentId};
use crate::meta::{MetaError, Result};
use crate::store::{Attachment, Member, Store, StoreError};

/// Far above what is ever written: a segment's own limit, plus one largest record.
const MAX_FILE: usize = 256 << 20;

#[derive(Clone)]
pub struct Segment {
    pub id: SegmentId,
    pub last: Position,
    pub len: u64,
    /// Disks known to have all of it, durably.
    pub holders: BTreeSet<Attachment>,
    /// One of its records has no sound copy. Only a new checkpoint mends that.
    pub ruined: bool,
}

/// What one disk has of a segment.
#[derive(Default)]
pub struct Copy {
    pub entries: Vec<Entry>,
    /// Without the zeros at its end, which may be padding.
    pub file_len: u64,
}

impl Copy {
    /// A file that is missing is an empty copy. With `cold`, it comes from the medium.
    pub fn read(store: &Store, member: &Member, id: SegmentId, cold: bool) -> Result<Self> {
        let read = store.members.start(member, move |disk| {
            if cold {
                disk.uncache(Object::Segment(id));
            }
            let read = || disk.read_up_to(Object::Segment(id), MAX_FILE);
            read().or_else(|_| read())
        });
        let bytes = match read.wait() {
            Err(DiskError::Missing) => return Ok(Self::default()),
            result => result.map_err(|error| StoreError::Disk(member.slot, error))?,
        };
        let file_len = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last as u64 + 1);
        let too_new =
            |why| StoreError::TooNew(member.slot.to_string(), format!("its journal: {why}"));
        Ok(Self { entries: Entry::parse_all(bytes.into()).map_err(too_new)?, file_len })
    }

    /// Whether it has every record of `segment`, each in its place.
    pub fn is_whole(&self, segment: &Segment) -> bool {
        let count = segment.last.number.saturating_sub(segment.id.first).saturating_add(1);
        let Some(entries) = self.entries.get(..count as usize) else { return false };
        entries.is_sorted_by(|a, b| b.record.previous == a.position)
            && entries.last().is_some_and(|last| last.position == segment.last)
    }
}

/// The sound records that some copies of one segment have between them.
#[derive(Default)]
pub struct Records(HashMap<Position, Entry>);

impl Records {
    pub fn add(&mut self, copy: Copy) {
        for entry in copy.entries {
            self.0.entry(entry.position).or_insert(entry);
        }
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
        let readers = store.members.readers();
        let mut members: Vec<&Member> = readers.iter().collect();
        members.sort_by_key(|m| (!self.holders.contains(&m.attachment), m.is_slow()));
        let (mut records, mut missing) = (Records::default(), self.last.number);
        for member in members {
            match Copy::read(store, member, self.id, false) {
                Ok(copy) => records.add(copy),
                Err(error) => log::warn!("cannot read the journal: {error}"),
            }
            let mut entries: Vec<&Entry> = records.chain(self.last).collect();
            missing = self.last.number.saturating_sub(entries.len() as u64);
            if missing < self.id.first {
                entries.reverse();
                return Ok(entries.into_iter().cloned().collect());
            }
        }
        Err(MetaError::JournalGap(missing))
    }

    /// The bytes of a whole copy.
    pub fn file(&self, store: &Store) -> Result<Vec<u8>> {
        Ok(self.fetch(store)?.into_iter().map(|entry| entry.frame).collect::<Vec<_>>().concat())
    }
}
