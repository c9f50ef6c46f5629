//! Finds the pool's history on the disks at hand, without writing to them.
//!
//! Every acknowledged record is on n−k+1 voters, so any k voters have each at least once. The
//! newest record of the highest epoch is the head, and its ancestors are the history. Any other
//! record was never acknowledged.
//!
//! Beside a writer, the last records may still be on their way. So an observer's history ends at the last one
//! that is known to have been acknowledged.

use std::cmp::max_by_key;

use super::encryption::unlock;
use super::live::LiveJournal;
use super::segment::{Records, Segment, SegmentCopy};
use crate::backend::Superblock;
use crate::code::Geometry;
use crate::crypto::Passphrase;
use crate::devices::{Attachment, DeviceSet, History, Member};
use crate::error::{PoolError, Result};
use crate::format::{
    CheckpointRoot, JournalEntry, Lsn, SegmentId, Shortage, Slot, StampFile, Voters, Watermarks,
    Writer,
};
use crate::prelude::*;

/// What the disks at hand say of the pool's history.
pub struct FoundJournal {
    pub live: LiveJournal,
    /// The records after its head, if this process only observes.
    pub unconfirmed: Vec<(SegmentId, JournalEntry)>,
    /// The checkpoint's base, and every record since.
    pub lsns: HashSet<Lsn>,
    /// The members whose journals were read.
    pub witnesses: BTreeSet<Attachment>,
    pub history: History,
    pub old_copies: Vec<Slot>,
    pub voters: Voters,
}

/// Fails unless `k` of the voters whose journals were read are still members.
pub fn check_witnesses(
    witnesses: &BTreeSet<Attachment>,
    voters: &Voters,
    devices: &DeviceSet,
) -> Result<()> {
    let readable = devices.readable();
    let is_witness = |slot| readable.get(slot).is_some_and(|it| witnesses.contains(&it.attachment));
    let checked = voters.check(is_witness, Geometry::k);
    checked.map_err(|Shortage { have, need }| PoolError::Unavailable { have, need })
}

/// `on_voters` hears who those are, also if too few of them are at hand.
pub fn find_journal(
    devices: &DeviceSet,
    passphrase: Option<&Passphrase>,
    on_voters: impl FnOnce(&Voters),
) -> Result<FoundJournal> {
    let (readable, mut voters) = (devices.readable(), Voters::first(devices.first_geometry()));
    let surveyed = devices.call_each(readable.iter(), |disk| {
        Ok((Superblock::read(disk)?.stamp_file().cloned(), disk.list_segments()?))
    });
    let (mut stamps, mut files) = (Vec::new(), Vec::new());
    let mut walk = Walk { is_skipping: devices.is_observer(), ..Walk::default() };
    let mut listed = BTreeMap::<SegmentId, Vec<&Member>>::new();
    for (member, result) in surveyed {
        match result {
            Ok((file, segments)) => {
                if let Some(file) = file {
                    voters = file
                        .voters
                        .clone()
                        .filter(|named| named.ballot > voters.ballot)
                        .unwrap_or(voters);
                    stamps.push((member, file.stamp.clone()));
                    files.push((member.slot, file));
                }
                walk.witnesses.insert(member.attachment);
                segments.into_iter().for_each(|id| listed.entry(id).or_default().push(member));
            }
            Err(error) => log::warn!("cannot read the journal on disk {}: {error}", member.slot),
        }
    }
    on_voters(&voters);
    check_witnesses(&walk.witnesses, &voters, devices)?;
    unlock(devices, &files, &voters, passphrase)?;
    let mut watermarks = highest(stamps.iter().map(|(_, stamp)| &stamp.watermarks));
    watermarks.term.epoch = listed.keys().map(|id| id.epoch).fold(watermarks.term.epoch, Ord::max);
    for (&id, members) in listed.iter().rev() {
        if !walk.is_complete() {
            walk.visit(devices, id, members, watermarks.commit_lsn)?;
        }
    }
    check_witnesses(&walk.witnesses, &voters, devices)?;
    let old = || stamps.iter().filter(|(_, stamp)| stamp.is_old_copy(&watermarks));
    let old_copies: Vec<_> = old().map(|(member, _)| member.slot).collect();
    // An old copy may have been the one replica among these disks. A reader can do no harm by
    // missing the last records, but a writer would bury them.
    if devices.may_write() {
        walk.witnesses.retain(|&seen| old().all(|(member, _)| member.attachment != seen));
        let refusal = |_| PoolError::OldCopy(old_copies.clone());
        check_witnesses(&walk.witnesses, &voters, devices).map_err(refusal)?;
    }
    if let Some(wanted) = walk.wanted.filter(|_| !walk.is_complete()) {
        return Err(PoolError::JournalGap(wanted.number));
    }

    let Walk { root, mut segments, mut history, witnesses, unconfirmed, .. } = walk;
    segments.reverse();
    let live = LiveJournal { root: Arc::new(root.unwrap_or_default()), segments };
    history.insert(live.root.base);
    let lineage = live.lineage();
    for commit_lsn in stamps.iter().map(|(_, stamp)| stamp.watermarks.commit_lsn) {
        let recent = (live.root.base.number..=live.head().number).contains(&commit_lsn.number);
        if lineage.contradicts(commit_lsn) && commit_lsn.number <= live.head().number
            || recent && !history.contains(&commit_lsn)
        {
            return Err(PoolError::Forked);
        }
    }
    if watermarks.commit_lsn.number > live.head().number {
        return Err(PoolError::JournalGap(watermarks.commit_lsn.number));
    }

    let writer = latest_writer(files.iter().map(|(_, file)| file));
    let known =
        History { watermarks, lineage, head: live.head().number, is_proposed: false, writer };
    history.extend(unconfirmed.iter().map(|(_, entry)| entry.lsn));
    Ok(FoundJournal {
        live,
        unconfirmed,
        lsns: history,
        witnesses,
        history: known,
        old_copies,
        voters,
    })
}

/// Who has the pool open, by the latest of these stamps.
pub(super) fn latest_writer<'a>(files: impl Iterator<Item = &'a StampFile>) -> Option<Writer> {
    let recency = |file: &&StampFile| {
        let Watermarks { term, commit_lsn, .. } = file.stamp.watermarks;
        (term.epoch, commit_lsn.number, file.writer.is_none())
    };
    files.max_by_key(recency)?.writer.clone()
}

/// The most that the stamps say between them.
fn highest<'a>(all: impl Iterator<Item = &'a Watermarks>) -> Watermarks {
    let mut most = Watermarks::default();
    for Watermarks { term, commit_lsn, stored_commits } in all {
        most.term = max_by_key(most.term, *term, |term| term.epoch);
        most.commit_lsn = max_by_key(most.commit_lsn, *commit_lsn, |lsn| lsn.number);
        most.stored_commits.resize(most.stored_commits.len().max(stored_commits.len()), 0);
        most.stored_commits.iter_mut().zip(stored_commits).for_each(|(a, &b)| *a = b.max(*a));
    }
    most
}

/// Follows the chain back from its head, newest segment first.
#[derive(Default)]
struct Walk {
    /// The next record to find, once there is a head.
    wanted: Option<Lsn>,
    root: Option<CheckpointRoot>,
    segments: Vec<Segment>,
    history: HashSet<Lsn>,
    witnesses: BTreeSet<Attachment>,
    /// Whether it has yet to come to a record that is known to have been acknowledged.
    is_skipping: bool,
    /// Those that it has skipped, newest first.
    unconfirmed: Vec<(SegmentId, JournalEntry)>,
}

impl Walk {
    fn is_complete(&self) -> bool {
        self.wanted == Some(self.root.as_ref().map(|root| root.base).unwrap_or_default())
    }

    fn visit(
        &mut self,
        devices: &DeviceSet,
        id: SegmentId,
        members: &[&Member],
        commit_lsn: Lsn,
    ) -> Result<()> {
        let (mut records, mut held) = (Records::default(), Vec::new());
        for member in members {
            match SegmentCopy::read(devices, member, id, false) {
                Ok(copy) => {
                    let lsns: Vec<_> = copy.entries.iter().map(|e| e.lsn).collect();
                    held.push((member, lsns, copy.file_len));
                    records.add(copy);
                }
                Err(error @ PoolError::TooNew(..)) => return Err(error),
                Err(error) => {
                    log::warn!("cannot read the journal: {error}");
                    self.witnesses.remove(&member.attachment);
                }
            }
        }
        let Some(last) = self.wanted.or_else(|| records.newest()) else { return Ok(()) };
        let (mut lsns, mut len) = (Vec::new(), 0);
        for entry in records.chain(last) {
            self.wanted = Some(entry.record.previous);
            let is_confirmed = |(_, next): &(_, JournalEntry)| next.confirms().is_some();
            self.is_skipping &= entry.lsn.number > commit_lsn.number
                && !self.unconfirmed.last().is_some_and(is_confirmed);
            if self.is_skipping {
                self.unconfirmed.push((id, entry.clone()));
                continue;
            }
            self.root = self.root.take().or_else(|| entry.record.root.clone());
            lsns.push(entry.lsn);
            len += entry.frame.len() as u64;
        }
        let Some(&last) = lsns.first() else { return Ok(()) };
        lsns.reverse();
        let mut replicas = BTreeSet::new();
        for (member, copy, file_len) in held {
            // A writer may have gone on between the reading of this copy and that of the others.
            let has_caught_up = || {
                let again = SegmentCopy::read(devices, member, id, false);
                again.is_ok_and(|it| {
                    it.entries.iter().map(|entry| &entry.lsn).take(lsns.len()).eq(&lsns)
                })
            };
            if copy.starts_with(&lsns) || devices.is_observer() && has_caught_up() {
                replicas.insert(member.attachment);
            } else if file_len >= len && last.number <= commit_lsn.number {
                // Neither the short copy of a former replica, nor torn by a crash.
                devices.faults().report_other_files(member.slot, 1);
            }
        }
        self.segments.push(Segment { id, last, len, replicas, is_unreadable: false });
        self.history.extend(lsns);
        Ok(())
    }
}
