//! Appends records to the journal.
//!
//! A record is acknowledged only once n−k+1 voters, the replicas, durably have it and every live
//! record before it. When a replica fails, another voter is caught up and takes over.

use super::encryption::make_entry;
use super::live::LiveJournal;
use super::segment::Segment;
use super::stamps::Stamper;
use super::state::Journal;
use crate::backend::DiskError;
use crate::devices::{Attachment, Member, NewMember};
use crate::error::{PoolError, Result};
use crate::format::*;
use crate::prelude::*;

/// A segment is copied whole, so it is kept small.
const SEGMENT_BYTES: u64 = 4 << 20;

pub struct JournalWriter {
    journal: Arc<Journal>,
    /// It is published after each change.
    live: LiveJournal,
    /// Whether the last segment is this writer's own and takes more records.
    appendable: bool,
}

impl JournalWriter {
    pub fn new(journal: Arc<Journal>) -> Self {
        Self { live: LiveJournal::clone(&journal.live()), journal, appendable: false }
    }

    pub fn live(&self) -> &LiveJournal {
        &self.live
    }

    /// Stores a higher epoch on a majority of the voters, where every later writer is sure to see it.
    pub fn begin_epoch(&mut self, stamper: &Stamper) -> Result<()> {
        if self.journal.quorum().term().is_some() {
            return Ok(());
        }
        let last_commit = self.journal.devices().watermarks().commit_lsn;
        let stored = stamper.propose(self.journal.quorum().propose_term()?);
        self.journal.quorum().confirm_term(&stored, self.live.head())?;
        // After a crash, the last record may have been read from a cache that was never flushed.
        if let Some(segment) = self.live.segments.last_mut().filter(|s| s.last != last_commit) {
            segment.replicas.clear();
        }
        Ok(())
    }

    /// Gives a disk that is about to become a member the whole live journal.
    pub fn copy_to(&mut self, new: &NewMember) -> Result<()> {
        let copied = self.live.segments.iter_mut().try_for_each(|segment| {
            let object = Object::Segment(segment.id);
            let bytes = segment_bytes(segment, &self.journal)?;
            bytes.map_or(Ok(()), |bytes| new.call(move |disk| disk.put(object, &[&bytes])))
        });
        self.journal.publish(&self.live);
        copied
    }

    /// Counts a disk as a replica after [`Self::copy_to`], once it has become a member.
    pub fn add_replica(&mut self, member: Attachment) {
        self.live.segments.iter_mut().for_each(|segment| _ = segment.replicas.insert(member));
        self.journal.publish(&self.live);
    }

    /// The next record. It must be appended, unchanged, before another is made, so that no two
    /// records of one epoch share a number.
    pub fn next_entry(
        &self,
        root: Option<CheckpointRoot>,
        changes: PackedChanges,
        tails: Vec<Tail>,
    ) -> JournalEntry {
        let term = self.journal.quorum().term().expect("a writer begins its epoch first");
        make_entry(
            self.journal.devices(),
            JournalRecord {
                term,
                previous: self.live.head(),
                root,
                changes,
                tails,
                encrypted: None,
            },
        )
    }

    pub fn append(&mut self, entry: &JournalEntry) -> Result<()> {
        let result = self.append_unpublished(entry);
        self.journal.publish(&self.live);
        result.map(|()| self.journal.quorum().note_acknowledged())
    }

    fn append_unpublished(&mut self, entry: &JournalEntry) -> Result<()> {
        let has_space =
            |last: &&Segment| self.appendable && !last.is_unreadable && last.len < SEGMENT_BYTES;
        let current = self.live.segments.last().filter(has_space);
        let fresh = SegmentId { epoch: entry.record.term.epoch, first: entry.lsn.number };
        let (id, offset) = current.map_or((fresh, 0), |segment| (segment.id, segment.len));
        let journal = self.journal.clone();
        let devices = journal.devices();
        let voters = devices.roster().voters();
        let need = voters.seats.geometry.r() + 1;
        if voters.former.is_some() {
            return Err(PoolError::NoQuorum { have: 0, need });
        }

        let (mut replicas, mut tried, mut full) = (BTreeSet::new(), BTreeSet::new(), false);
        while replicas.len() < need {
            let chosen =
                self.find_replicas(&voters.seats, need - replicas.len(), &mut tried, &mut full);
            if chosen.is_empty() {
                break;
            }
            let append = |member| {
                let frame = entry.frame.clone();
                (
                    member,
                    devices.submit(member, move |disk| {
                        disk.append(id, offset, &frame).map(|()| disk.space().ok())
                    }),
                )
            };
            for (member, call) in chosen.iter().map(append).collect_vec() {
                match call.wait_for_write() {
                    Ok(space) => {
                        // Writers must hear at once if this has taken from the reserve.
                        self.journal.devices().note_space(member, space);
                        replicas.insert(member.attachment);
                    }
                    Err(error) => {
                        log::warn!("cannot append to the journal on disk {}: {error}", member.slot);
                        full |= matches!(error, DiskError::Full);
                        let damaged = matches!(error, DiskError::Missing | DiskError::Corrupt(_));
                        devices.faults().report_other_files(member.slot, damaged.into());
                    }
                }
            }
        }

        let have = replicas.len();
        if have < need {
            // Those that were tried may have some of the record now, and need a fresh copy.
            if let Some(current) = self.live.segments.last_mut().filter(|segment| segment.id == id)
            {
                current.replicas.retain(|replica| !tried.contains(replica));
            }
            return Err(if full { PoolError::Full } else { PoolError::NoQuorum { have, need } });
        }
        self.live.push(id, entry, replicas);
        self.appendable = true;
        Ok(())
    }

    /// Ends the current segment, so that a checkpoint up to here frees whole segments.
    pub fn end_segment(&mut self) {
        self.appendable = false;
    }

    /// Up to `count` members in these seats that have not been `tried`, each with the whole live journal.
    fn find_replicas(
        &mut self,
        seats: &Seats,
        count: usize,
        tried: &mut BTreeSet<Attachment>,
        full: &mut bool,
    ) -> Vec<Member> {
        let writable = self.journal.devices().writable();
        let mut candidates: Vec<_> = seats
            .slots
            .iter()
            .filter_map(|&slot| writable.get(slot))
            .filter(|m| !tried.contains(&m.attachment))
            .collect();
        candidates.sort_by_cached_key(|member| {
            let lacking = self.live.lacking_on(member.attachment);
            let is_unfit = || member.is_slow() || lacking > self.journal.devices().space_on(member);
            // Every `fsync` waits for the replicas, so it is worth a copy to have one that does not spin.
            (lacking > 0 && is_unfit(), member.is_rotational, lacking)
        });
        let caught_up = |member: &&Member| {
            tried.insert(member.attachment);
            let result = self.catch_up(member);
            if let Err(error) = &result {
                log::warn!("cannot copy the journal to disk {}: {error}", member.slot);
                *full |= matches!(error, PoolError::Disk(_, DiskError::Full));
            }
            result.is_ok()
        };
        candidates.into_iter().filter(caught_up).take(count).cloned().collect()
    }

    /// Gives a member the whole live journal.
    pub fn catch_up(&mut self, member: &Member) -> Result<()> {
        // Part of a copy is of no use, and would have drained the disk's reserve.
        if self.live.lacking_on(member.attachment) > self.journal.devices().space_on(member) {
            return Err(PoolError::Disk(member.slot, DiskError::Full));
        }
        for segment in &mut self.live.segments {
            if segment.replicas.contains(&member.attachment) {
                continue;
            }
            if let Some(bytes) = segment_bytes(segment, &self.journal)? {
                let object = Object::Segment(segment.id);
                let put =
                    self.journal.devices().submit(member, move |disk| disk.put(object, &[&bytes]));
                put.wait_for_write().map_err(|error| PoolError::Disk(member.slot, error))?;
                segment.replicas.insert(member.attachment);
            }
        }
        Ok(())
    }

    /// Stops counting on a copy that was found damaged.
    pub fn drop_copy(&mut self, id: SegmentId, replica: Attachment) {
        for segment in self.live.segments.iter_mut().filter(|segment| segment.id == id) {
            segment.replicas.remove(&replica);
        }
        self.journal.publish(&self.live);
    }

    /// Looks once more for a record that was not found, and otherwise gives its segment up.
    pub fn recheck_record(&mut self, number: u64) {
        if let Some(segment) = self.live.segments.iter_mut().find(|s| s.last.number >= number) {
            let _ = segment_bytes(segment, &self.journal);
        }
        self.journal.publish(&self.live);
    }

    /// Replaces replicas that have gone. Only for a writer that has had a record acknowledged.
    pub fn replace_lost_replicas(&mut self) -> Result<()> {
        let (devices, seats) =
            (self.journal.devices(), &self.journal.devices().roster().voters().seats);
        let writable = devices.writable();
        let online = BTreeSet::from_iter(writable.attachments());
        self.live.segments.iter_mut().for_each(|s| s.replicas.retain(|a| online.contains(a)));
        let voting = seats.slots.iter().filter(|&&slot| writable.contains(slot)).count();
        self.replicate(seats, voting.min(seats.geometry.r() + 1))
    }

    /// Has `need` members in these seats hold the whole live journal.
    pub(super) fn replicate(&mut self, seats: &Seats, need: usize) -> Result<()> {
        let have = self.find_replicas(seats, need, &mut BTreeSet::new(), &mut false).len();
        self.journal.publish(&self.live);
        if have < need { Err(PoolError::NoQuorum { have, need }) } else { Ok(()) }
    }
}

/// A segment's bytes, or `None` if it is unreadable. One that was acknowledged is given up when
/// no disk has it, since commits must go on for a checkpoint to replace it. Any other may be on a
/// single disk that has just left, and must not be built on.
fn segment_bytes(segment: &mut Segment, journal: &Journal) -> Result<Option<Vec<u8>>> {
    let (devices, is_acknowledged) = (journal.devices(), journal.quorum().is_active());
    if segment.is_unreadable {
        return Ok(None);
    }
    match segment.read_file(devices) {
        Err(error @ PoolError::JournalGap(_))
            if is_acknowledged && journal.quorum().check().is_ok() =>
        {
            log::error!("{error}");
            segment.is_unreadable = true;
            Ok(None)
        }
        result => result.map(Some),
    }
}
