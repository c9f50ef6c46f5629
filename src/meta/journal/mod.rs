//! The journal on the disks, which is the truth about all metadata.
//!
//! Invariant: a record is acknowledged only once n−k+1 disks, the keepers, durably have it and
//! every live record before it. When a keeper fails, another disk is caught up and takes over.

mod load;
mod record;
mod segment;

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

pub use load::load;
pub use record::{Entry, Position, Record, Root, Stamp, Tail, Term};
use segment::Segment;

use super::changes::Packed;
use super::{MetaError, Result};
use crate::disk::{DiskError, Epoch, Framed, Object, SegmentId, Slot};
use crate::store::{Attachment, Member, Store, StoreError};

/// A segment is copied whole, so it is kept small.
const SEGMENT_BYTES: u64 = 4 << 20;

/// The checkpoint and the records since: all that it takes to rebuild the index.
#[derive(Clone, Default)]
pub struct Live {
    pub root: Root,
    pub segments: Vec<Segment>,
}

impl Live {
    pub fn head(&self) -> Position {
        self.segments.last().map_or(self.root.base, |segment| segment.last)
    }

    pub fn journal_bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.len).sum()
    }

    fn is_kept_by(&self, attachment: Attachment) -> bool {
        self.segments.iter().all(|segment| segment.holders.contains(&attachment))
    }
}

pub struct Journal {
    pub live: Live,
    /// The highest term and floor known.
    stamp: Stamp,
    /// Whether the last segment is ours and takes more records.
    appendable: bool,
    /// Members whose stamp is current and who hold no dead segments.
    tidy: BTreeSet<Attachment>,
    /// Readable while a commit is stuck on a disk.
    pub keepers: Arc<Mutex<Vec<Attachment>>>,
}

impl Journal {
    fn new(live: Live, stamp: Stamp) -> Self {
        let journal =
            Self { live, stamp, appendable: false, tidy: <_>::default(), keepers: <_>::default() };
        journal.publish_keepers();
        journal
    }

    /// The journal of a pool that is being formatted.
    pub fn empty() -> Self {
        Self::new(Live::default(), Stamp::default())
    }

    /// Stores a higher epoch on a write quorum, which every later writer is sure to see.
    pub fn begin_epoch(&mut self, store: &Store) -> Result<Epoch> {
        let next = self.stamp.term.epoch.0.checked_add(1);
        let epoch = Epoch(next.ok_or(MetaError::Damaged("the epoch is out of range"))?);
        self.stamp.term = Term { epoch, nonce: rand::random() };
        let (roster, frame) = (store.members.roster(), Bytes::from(self.stamp.to_frame()));
        let results =
            store.members.on_each(roster.iter(), move |disk| disk.put(Object::Stamp, &[&frame]));
        let (have, need) =
            (results.iter().filter(|(_, r)| r.is_ok()).count(), store.write_quorum());
        if have < need {
            return Err(StoreError::NoQuorum { have, need }.into());
        }
        // After a crash, the last record may have been read from a cache that was never flushed.
        let floor = self.stamp.floor;
        if let Some(segment) = self.live.segments.last_mut().filter(|segment| segment.last != floor)
        {
            segment.holders.clear();
        }
        Ok(epoch)
    }

    /// The next record. It must be appended, unchanged, before another is made, so that no two
    /// records of one epoch share a number.
    pub fn next_entry(&self, root: Option<Root>, changes: Packed, tails: Vec<Tail>) -> Entry {
        Entry::new(Record {
            term: self.stamp.term,
            previous: self.live.head(),
            root,
            changes,
            tails,
        })
    }

    pub fn append(&mut self, store: &Store, entry: &Entry) -> Result<()> {
        let current =
            self.live.segments.last().filter(|s| self.appendable && s.len < SEGMENT_BYTES);
        let fresh = SegmentId { epoch: self.stamp.term.epoch, first: entry.position.number };
        let (id, offset) = current.map_or((fresh, 0), |segment| (segment.id, segment.len));
        let need = store.geometry.r() + 1;

        let (mut holders, mut tried, mut full) = (BTreeSet::new(), BTreeSet::new(), false);
        while holders.len() < need {
            let keepers = self.recruit(store, need - holders.len(), &mut tried, &mut full);
            if keepers.is_empty() {
                break;
            }
            let frame = entry.frame.clone();
            for (member, result) in
                store.members.on_each(&keepers, move |d| d.append(id, offset, &frame))
            {
                match result {
                    Ok(()) => drop(holders.insert(member.attachment)),
                    Err(error) => {
                        log::warn!("cannot append to the journal on disk {}: {error}", member.slot);
                        full |= matches!(error, DiskError::Full);
                    }
                }
            }
        }

        let have = holders.len();
        let current = self.live.segments.pop_if(|segment| segment.id == id);
        if have < need {
            // Those that were tried may have some of the record now, and need a fresh copy.
            self.live
                .segments
                .extend(current.map(|s| Segment { holders: &s.holders - &tried, ..s }));
            self.publish_keepers();
            return Err(
                if full { StoreError::Full } else { StoreError::NoQuorum { have, need } }.into()
            );
        }
        let len = offset + entry.frame.len() as u64;
        self.live.segments.push(Segment { id, last: entry.position, len, holders });
        self.appendable = true;
        if let Some(root) = &entry.record.root {
            self.live.segments.retain(|segment| segment.last.number > root.base.number);
            self.live.root = root.clone();
            self.tidy.clear();
        }
        self.publish_keepers();
        Ok(())
    }

    /// Ends the current segment, so that a checkpoint up to here frees whole segments.
    pub fn cut(&mut self) {
        self.appendable = false;
    }

    /// Up to `count` members that have not been `tried`, each with the whole live journal.
    fn recruit(
        &mut self,
        store: &Store,
        count: usize,
        tried: &mut BTreeSet<Attachment>,
        full: &mut bool,
    ) -> Vec<Member> {
        let roster = store.members.roster();
        let mut candidates: Vec<_> =
            roster.iter().filter(|m| !tried.contains(&m.attachment)).collect();
        candidates.sort_by_key(|member| !self.live.is_kept_by(member.attachment));
        let caught_up = |member: &&Member| {
            tried.insert(member.attachment);
            let result = self.catch_up(store, member);
            if let Err(error) = &result {
                log::warn!("cannot copy the journal to disk {}: {error}", member.slot);
                *full |= matches!(error, MetaError::Store(StoreError::Disk(_, DiskError::Full)));
            }
            result.is_ok()
        };
        candidates.into_iter().filter(caught_up).take(count).cloned().collect()
    }

    fn catch_up(&mut self, store: &Store, member: &Member) -> Result<()> {
        for segment in &mut self.live.segments {
            if !segment.holders.contains(&member.attachment) {
                let (object, bytes) = (Object::Segment(segment.id), file_of(segment, store)?);
                let put = store.members.start(member, move |disk| disk.put(object, &[&bytes]));
                put.wait().map_err(|error| StoreError::Disk(member.slot, error))?;
                segment.holders.insert(member.attachment);
            }
        }
        Ok(())
    }

    /// Makes a new disk in a lost slot, with the whole live journal on it.
    pub fn recreate(&mut self, store: &Store, slot: Slot) -> Result<()> {
        let attachment = store.members.recreate(slot, |drive| -> Result<()> {
            let put = |object, bytes: Vec<u8>| {
                let stored = drive.start(move |disk| disk.put(object, &[&bytes])).wait();
                Ok(stored.map_err(|error| StoreError::Disk(slot, error))?)
            };
            for segment in &self.live.segments {
                put(Object::Segment(segment.id), file_of(segment, store)?)?;
            }
            put(Object::Stamp, self.stamp.to_frame())
        })?;
        for segment in &mut self.live.segments {
            segment.holders.insert(attachment);
        }
        self.publish_keepers();
        Ok(())
    }

    /// Replaces keepers that have gone, and brings stamps up to date when a disk has joined. Only
    /// for a writer that has had a record acknowledged.
    pub fn heal(&mut self, store: &Store) -> Result<()> {
        let roster = store.available()?;
        let online: BTreeSet<_> = roster.iter().map(|member| member.attachment).collect();
        self.live.segments.iter_mut().for_each(|s| s.holders.retain(|a| online.contains(a)));
        let need = online.len().min(store.geometry.r() + 1);
        let have = self.recruit(store, need, &mut BTreeSet::new(), &mut false).len();
        self.publish_keepers();
        if !online.is_subset(&self.tidy) {
            self.restamp(store)?;
        }
        if have < need { Err(StoreError::NoQuorum { have, need }.into()) } else { Ok(()) }
    }

    /// Raises every member's floor to the head, and deletes segments that are no longer live.
    pub fn restamp(&mut self, store: &Store) -> Result<()> {
        self.stamp.floor = self.live.head();
        let (roster, frame) = (store.available()?, Bytes::from(self.stamp.to_frame()));
        let live: Arc<[SegmentId]> = self.live.segments.iter().map(|segment| segment.id).collect();
        // A record that is still being retried may have started a segment, which is not dead.
        let next = SegmentId { epoch: self.stamp.term.epoch, first: self.stamp.floor.number + 1 };
        let results = store.members.on_each(roster.iter(), move |disk| {
            disk.put(Object::Stamp, &[&frame])?;
            let dead =
                disk.list_segments()?.into_iter().filter(|id| *id != next && !live.contains(id));
            dead.into_iter().try_for_each(|id| disk.delete(Object::Segment(id)))
        });
        self.tidy.clear();
        for (member, result) in results {
            // A disk that fails here is either full or about to leave, so it is not asked again.
            self.tidy.insert(member.attachment);
            if let Err(error) = result {
                log::warn!("cannot stamp disk {}: {error}", member.slot);
            }
        }
        Ok(())
    }

    fn publish_keepers(&self) {
        let holders = self.live.segments.last().into_iter().flat_map(|segment| &segment.holders);
        *self.keepers.lock() = holders.copied().filter(|&a| self.live.is_kept_by(a)).collect();
    }
}

fn file_of(segment: &Segment, store: &Store) -> Result<Vec<u8>> {
    Ok(segment.fetch(store)?.into_iter().map(|entry| entry.frame).collect::<Vec<_>>().concat())
}
