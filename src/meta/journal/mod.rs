//! The journal on the disks, which is the truth about all metadata.
//!
//! Invariant: a record is acknowledged only once n−k+1 disks, the keepers, durably have it and
//! every live record before it. When a keeper fails, another disk is caught up and takes over.

mod live;
mod load;
mod record;
mod segment;
mod traces;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use live::{Live, Published, read_checkpoint};
pub use load::load;
pub use record::{Entry, Record, Root, Tail};
pub use segment::{Copy, Segment};
pub use traces::traces;

use super::changes::Packed;
use super::{MetaError, Result};
use crate::disk::{DiskError, Epoch, Nonce, Object, SegmentId, Slot, Term};
use crate::store::{Attachment, Member, Place, Store, StoreError};

/// A segment is copied whole, so it is kept small.
const SEGMENT_BYTES: u64 = 4 << 20;

pub struct Journal {
    pub live: Live,
    pub published: Published,
    /// This writer's, once a write quorum has stored it.
    pub term: Option<Term>,
    /// Whether the last segment is ours and takes more records.
    appendable: bool,
    /// Whether this writer has had a record acknowledged, and so all before it too.
    established: bool,
    /// The members whose journals were read.
    witnesses: BTreeSet<Attachment>,
    /// The term that it tries to begin. A new one each time could outbid a later writer.
    bid: Option<Term>,
}

impl Journal {
    pub fn new(live: Live) -> Self {
        let published = Published::default();
        published.set(&live);
        let (term, appendable, established, witnesses, bid) = Default::default();
        Self { live, published, term, appendable, established, witnesses, bid }
    }

    /// This writer's epoch, or the one that it will try to begin.
    fn epoch(&self, store: &Store) -> Result<Epoch> {
        let next = || store.members.marks().term.epoch.0.checked_add(1).map(Epoch);
        let epoch = self.bid.map(|term| term.epoch).or_else(next);
        epoch.ok_or(MetaError::Damaged("the epoch is out of range"))
    }

    /// Stores a higher epoch on a write quorum, which every later writer is sure to see.
    pub fn begin_epoch(&mut self, store: &Store) -> Result<Epoch> {
        let (epoch, marks) = (self.epoch(store)?, store.members.marks());
        if self.term.is_some() {
            return Ok(epoch);
        }
        let term = *self.bid.get_or_insert(Term { epoch, nonce: Nonce(rand::random()) });
        let have = store.stamp(&[], |history| (history.marks.term, history.is_bid) = (term, true));
        let need = store.write_quorum();
        if have < need {
            return Err(StoreError::NoQuorum { have, need }.into());
        }
        self.check_unchanged(store)?;
        store.members.confirm_bid();
        // After a crash, the last record may have been read from a cache that was never flushed.
        if let Some(segment) = self.live.segments.last_mut().filter(|s| s.last != marks.floor) {
            segment.holders.clear();
        }
        self.term = Some(term);
        Ok(epoch)
    }

    /// The next record. It must be appended, unchanged, before another is made, so that no two
    /// records of one epoch share a number.
    pub fn next_entry(&self, root: Option<Root>, changes: Packed, tails: Vec<Tail>) -> Entry {
        let term = self.term.expect("a writer begins its epoch first");
        Entry::new(Record { term, previous: self.live.head(), root, changes, tails })
    }

    pub fn append(&mut self, store: &Store, entry: &Entry) -> Result<()> {
        let result = self.append_unpublished(store, entry);
        self.published.set(&self.live);
        result
    }

    fn append_unpublished(&mut self, store: &Store, entry: &Entry) -> Result<()> {
        let has_room =
            |last: &&Segment| self.appendable && !last.ruined && last.len < SEGMENT_BYTES;
        let current = self.live.segments.last().filter(has_room);
        let fresh = SegmentId { epoch: entry.record.term.epoch, first: entry.position.number };
        let (id, offset) = current.map_or((fresh, 0), |segment| (segment.id, segment.len));
        let need = store.geometry.r() + 1;

        let (mut holders, mut tried, mut full) = (BTreeSet::new(), BTreeSet::new(), false);
        while holders.len() < need {
            let keepers = self.recruit(store, need - holders.len(), &mut tried, &mut full);
            if keepers.is_empty() {
                break;
            }
            let frame = entry.frame.clone();
            let results = store.members.on_each(&keepers, move |disk| {
                disk.append(id, offset, &frame).map(|()| disk.space().ok())
            });
            for (member, result) in results {
                match result {
                    Ok(space) => {
                        // Writers must hear at once if this has taken from the reserve.
                        store.members.note_space(member, space);
                        holders.insert(member.attachment);
                    }
                    Err(error) => {
                        log::warn!("cannot append to the journal on disk {}: {error}", member.slot);
                        full |= matches!(error, DiskError::Full);
                        let damaged = matches!(error, DiskError::Missing | DiskError::Corrupt(_));
                        store.suspects.report_other_files(member.slot, damaged.into());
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
            return Err(
                if full { StoreError::Full } else { StoreError::NoQuorum { have, need } }.into()
            );
        }
        let (len, ruined) = (offset + entry.frame.len() as u64, current.is_some_and(|s| s.ruined));
        self.live.segments.push(Segment { id, last: entry.position, len, holders, ruined });
        (self.appendable, self.established) = (true, true);
        if let Some(root) = &entry.record.root {
            self.live.segments.retain(|segment| segment.last.number > root.base.number);
            self.live.root = Arc::new(root.clone());
        }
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
        candidates.sort_by_cached_key(|member| {
            let lacking = self.live.lacking_on(member.attachment);
            (lacking > 0 && member.is_slow(), lacking)
        });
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

    /// Gives a member the whole live journal.
    pub fn catch_up(&mut self, store: &Store, member: &Member) -> Result<()> {
        // Part of a copy is of no use, and would have drained the disk's reserve.
        if self.live.lacking_on(member.attachment) > store.members.room_on(member) {
            return Err(StoreError::Disk(member.slot, DiskError::Full).into());
        }
        for segment in &mut self.live.segments {
            if segment.holders.contains(&member.attachment) {
                continue;
            }
            if let Some(bytes) = file_of(segment, store, self.established)? {
                let object = Object::Segment(segment.id);
                let put = store.members.start(member, move |disk| disk.put(object, &[&bytes]));
                put.wait().map_err(|error| StoreError::Disk(member.slot, error))?;
                segment.holders.insert(member.attachment);
            }
        }
        Ok(())
    }

    /// Makes a new disk in a slot, with the whole live journal on it.
    pub fn enrol(&mut self, store: &Store, slot: Slot, place: Place) -> Result<()> {
        let enrolled = store.enrol(slot, place, self.epoch(store)?, |drive| -> Result<()> {
            for segment in &mut self.live.segments {
                let Some(bytes) = file_of(segment, store, self.established)? else { continue };
                let object = Object::Segment(segment.id);
                let stored = drive.start(move |disk| disk.put(object, &[&bytes])).wait();
                stored.map_err(|error| StoreError::Disk(slot, error))?;
            }
            Ok(())
        });
        if let Ok(attachment) = enrolled {
            self.live.segments.iter_mut().for_each(|s| _ = s.holders.insert(attachment));
        }
        self.published.set(&self.live);
        enrolled.map(drop)
    }

    /// Stops counting on copies that were found damaged.
    pub fn write_off(&mut self, id: SegmentId, copies: &[Attachment]) {
        for segment in self.live.segments.iter_mut().filter(|segment| segment.id == id) {
            segment.holders.retain(|holder| !copies.contains(holder));
        }
        self.published.set(&self.live);
    }

    /// Looks once more for a record that was not found, and otherwise gives its segment up.
    pub fn doubt(&mut self, store: &Store, number: u64) {
        if let Some(segment) = self.live.segments.iter_mut().find(|s| s.last.number >= number) {
            let _ = file_of(segment, store, self.established);
        }
        self.published.set(&self.live);
    }

    /// Replaces keepers that have gone. Only for a writer that has had a record acknowledged.
    pub fn heal(&mut self, store: &Store) -> Result<()> {
        let online: BTreeSet<_> = store.members.roster().iter().map(|m| m.attachment).collect();
        self.live.segments.iter_mut().for_each(|s| s.holders.retain(|a| online.contains(a)));
        let need = online.len().min(store.geometry.r() + 1);
        let have = self.recruit(store, need, &mut BTreeSet::new(), &mut false).len();
        self.published.set(&self.live);
        if have < need { Err(StoreError::NoQuorum { have, need }.into()) } else { Ok(()) }
    }
}

/// A segment's bytes, or `None` if it is ruined. One that was `acknowledged` is given up when no
/// disk has it, since commits must go on for a checkpoint to replace it. Any other may be on a
/// single disk that has just left, and must not be built on.
fn file_of(segment: &mut Segment, store: &Store, acknowledged: bool) -> Result<Option<Vec<u8>>> {
    if segment.ruined {
        return Ok(None);
    }
    match segment.file(store) {
        Err(error @ MetaError::JournalGap(_))
            if acknowledged && store.check_write_quorum().is_ok() =>
        {
            log::error!("{error}");
            segment.ruined = true;
            Ok(None)
        }
        result => result.map(Some),
    }
}
