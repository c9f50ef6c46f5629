//! One file's worth of journal records, and reading it back from whichever disks have it.

use super::encryption::parse_entries;
use crate::backend::{DiskError, MAX_SEGMENT};
use crate::devices::{Attachment, DeviceSet, Member};
use crate::error::{PoolError, Result};
use crate::format::{JournalEntry, Lsn, Object, SegmentId};
use crate::prelude::*;

#[derive(Clone)]
pub struct Segment {
    pub id: SegmentId,
    pub last: Lsn,
    pub len: u64,
    /// Disks known to have all of it, durably.
    pub replicas: BTreeSet<Attachment>,
    /// One of its records has no sound copy. Only a new checkpoint repairs that.
    pub is_unreadable: bool,
}

/// What one disk has of a segment.
#[derive(Default)]
pub struct SegmentCopy {
    pub entries: Vec<JournalEntry>,
    /// Without the zeros at its end, which may be padding.
    pub file_len: u64,
}

impl SegmentCopy {
    /// A file that is missing is an empty copy. With `cold`, it comes from the medium.
    pub fn read(devices: &DeviceSet, member: &Member, id: SegmentId, cold: bool) -> Result<Self> {
        let read = devices.submit(member, move |disk| {
            if cold {
                disk.uncache(Object::Segment(id));
            }
            let read = || disk.read_up_to(Object::Segment(id), MAX_SEGMENT);
            read().or_else(|_| read())
        });
        let bytes = match read.wait() {
            Err(DiskError::Missing) => return Ok(Self::default()),
            result => result.map_err(|error| PoolError::Disk(member.slot, error))?,
        };
        let file_len = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last as u64 + 1);
        let too_new =
            |why| PoolError::TooNew(member.slot.to_string(), format!("its journal: {why}"));
        Ok(Self { entries: parse_entries(devices, bytes.into()).map_err(too_new)?, file_len })
    }

    /// Whether it has every record of `segment`, each in its place.
    pub fn is_whole(&self, segment: &Segment) -> bool {
        let count = segment.last.number.saturating_sub(segment.id.first).saturating_add(1);
        let Some(entries) = self.entries.get(..count as usize) else { return false };
        entries.is_sorted_by(|a, b| b.record.previous == a.lsn)
            && entries.last().is_some_and(|last| last.lsn == segment.last)
    }
}

/// The sound records that some copies of one segment have between them.
#[derive(Default)]
pub struct Records(HashMap<Lsn, JournalEntry>);

impl Records {
    pub fn add(&mut self, copy: SegmentCopy) {
        for entry in copy.entries {
            self.0.entry(entry.lsn).or_insert(entry);
        }
    }

    pub fn newest(&self) -> Option<Lsn> {
        self.0.keys().copied().max_by_key(|lsn| (lsn.number, lsn.hash))
    }

    /// The record at `last` and its ancestors, newest first, as far as they are here.
    pub fn chain(&self, last: Lsn) -> impl Iterator<Item = &JournalEntry> {
        std::iter::successors(self.0.get(&last), |entry| self.0.get(&entry.record.previous))
    }
}

impl Segment {
    /// The records, oldest first.
    pub fn fetch(&self, devices: &DeviceSet) -> Result<Vec<JournalEntry>> {
        let readable = devices.readable();
        let mut members: Vec<&Member> = readable.iter().collect();
        members.sort_by_key(|m| (!self.replicas.contains(&m.attachment), m.is_slow()));
        let (mut records, mut missing) = (Records::default(), self.last.number);
        for member in members {
            match SegmentCopy::read(devices, member, self.id, false) {
                Ok(copy) => records.add(copy),
                Err(error) => log::warn!("cannot read the journal: {error}"),
            }
            let mut entries: Vec<&JournalEntry> = records.chain(self.last).collect();
            missing = self.last.number.saturating_sub(entries.len() as u64);
            if missing < self.id.first {
                entries.reverse();
                return Ok(entries.into_iter().cloned().collect());
            }
        }
        Err(PoolError::JournalGap(missing))
    }

    /// The bytes of a whole copy.
    pub fn read_file(&self, devices: &DeviceSet) -> Result<Vec<u8>> {
        Ok(self.fetch(devices)?.into_iter().map(|entry| entry.frame).collect::<Vec<_>>().concat())
    }
}
