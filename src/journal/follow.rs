//! Reads the records that another process appends, and tells which of them have been acknowledged.
//!
//! A record is acknowledged if a stamp names it, or if its writer has appended another. Each record names
//! its predecessor's hash, so it does not matter which disk has given it.

use super::encryption::parse_entries;
use super::live::LiveJournal;
use super::load::latest_writer;
use crate::backend::{self, Backend, DiskError, MAX_SEGMENT, Superblock};
use crate::code::Geometry;
use crate::devices::{DeviceSet, PendingIo};
use crate::error::{PoolError, Result};
use crate::format::{JournalEntry, Lsn, SegmentId, Slot, StampFile};
use crate::prelude::*;

/// One call reads no further segment once it has this much.
const BYTES_PER_CALL: usize = 4 << 20;
/// The stamps say who the voters are, and who writes.
const STAMP_INTERVAL: Duration = Duration::from_secs(1);

/// A record, and the segment that it lies in.
pub type Located = (SegmentId, JournalEntry);

#[derive(Default)]
pub struct JournalFollower {
    /// Those that have been read, and are not part of the live journal yet.
    ahead: HashMap<Lsn, Located>,
    acknowledged: Lsn,
    /// The latest that a record has shown to be. A stamp can be further ahead than one poll reads.
    confirmed: Lsn,
    read_to: BTreeMap<SegmentId, u64>,
    /// With the time at which each was made. A slow disk's call outlasts its poll.
    calls: BTreeMap<Slot, (Instant, PendingIo<Answer>)>,
    /// When each disk's last answer was asked for.
    answered: BTreeMap<Slot, Instant>,
    stamps_read: Option<Instant>,
    /// All that was acknowledged by this time lies at or before the record of this number.
    goal: Option<(Instant, u64)>,
    current_as_of: Option<Instant>,
    /// Since when an acknowledged record is known that the others do not lead to.
    stuck_since: Option<Instant>,
}

struct Answer {
    stamp: Option<StampFile>,
    /// Each with its offset in its segment.
    appended: Vec<(SegmentId, u64, Bytes)>,
}

fn ask(
    disk: &dyn Backend,
    read_to: &BTreeMap<SegmentId, u64>,
    wants_stamp: bool,
) -> backend::Result<Answer> {
    let superblock = wants_stamp.then(|| Superblock::read(disk)).transpose()?;
    let mut answer =
        Answer { stamp: superblock.and_then(|it| it.stamp_file().cloned()), appended: Vec::new() };
    let first = read_to.keys().next();
    for id in disk.list_segments()?.into_iter().filter(|id| Some(id) >= first).sorted() {
        if answer.appended.iter().map(|(.., bytes)| bytes.len()).sum::<usize>() >= BYTES_PER_CALL {
            break;
        }
        let offset = read_to.get(&id).copied().unwrap_or(0);
        match disk.read_appended(id, offset) {
            Err(DiskError::Missing) => {}
            read => answer.appended.push((id, offset, read?.into())),
        }
    }
    Ok(answer)
}

impl JournalFollower {
    pub(super) fn new(unconfirmed: Vec<Located>) -> Self {
        let ahead = unconfirmed.into_iter().map(|located| (located.1.lsn, located)).collect();
        Self { ahead, ..Self::default() }
    }

    /// All that had been acknowledged by then has been returned by a poll.
    pub fn current_as_of(&self) -> Option<Instant> {
        self.current_as_of
    }

    /// The acknowledged records after the head of `live`, oldest first. It waits for the disks for at most
    /// `patience`, and fails if the next record is on none of them any more.
    pub(super) fn poll(
        &mut self,
        devices: &DeviceSet,
        live: &LiveJournal,
        patience: Duration,
    ) -> Result<Vec<Located>> {
        let (head, started) = (live.head(), Instant::now());
        if let Some(last) = live.segments.last() {
            self.read_to.retain(|id, _| *id >= last.id);
            self.read_to.entry(last.id).or_insert(last.len);
        }
        self.ask_voters(devices, started);
        self.collect(devices, started, patience)?;

        let mut records = self.take_up_to(self.acknowledged, head);
        if records.is_empty() {
            records = self.take_up_to(self.confirmed, head);
        }
        let head = records.last().map_or(head, |(_, entry)| entry.lsn);
        self.ahead.retain(|lsn, _| lsn.number > head.number);
        let heard = self.heard_from_enough(devices);
        self.note_position(head, heard);

        let is_stuck = records.is_empty()
            && self.acknowledged.number >= head.number
            && self.acknowledged != head
            && self.acknowledged != Lsn::default();
        self.stuck_since = is_stuck.then(|| self.stuck_since.unwrap_or_else(Instant::now));
        // Any `k` voters have each record that the journal still needs.
        let held = || self.ahead.values().map(|(_, entry)| entry.frame.len()).sum::<usize>();
        if is_stuck && (heard > self.stuck_since || held() > MAX_SEGMENT) {
            return Err(PoolError::JournalGap(head.number.saturating_add(1)));
        }
        Ok(records)
    }

    fn ask_voters(&mut self, devices: &DeviceSet, now: Instant) {
        let awaits_word = self.ahead.values().any(|(_, entry)| !entry.is_empty());
        let wants_stamp =
            awaits_word || self.stamps_read.is_none_or(|at| now - at >= STAMP_INTERVAL);
        self.stamps_read = if wants_stamp { Some(now) } else { self.stamps_read };
        let voters = devices.roster().voters();
        for member in devices.readable().iter().filter(|member| voters.contains(member.slot)) {
            let read_to = self.read_to.clone();
            let call = || devices.submit(member, move |disk| ask(disk, &read_to, wants_stamp));
            self.calls.entry(member.slot).or_insert_with(|| (now, call().detach()));
        }
    }

    fn collect(&mut self, devices: &DeviceSet, started: Instant, patience: Duration) -> Result<()> {
        let mut stamps = Vec::new();
        for (slot, (asked, call)) in mem::take(&mut self.calls) {
            match call.wait_at_most(if asked == started { patience } else { Duration::ZERO }) {
                None => drop(self.calls.insert(slot, (asked, call))),
                Some(Err(error)) => {
                    log::debug!("cannot follow the journal on disk {slot}: {error}")
                }
                Some(Ok(Answer { stamp, appended })) => {
                    stamps.extend(stamp);
                    appended.into_iter().try_for_each(|piece| self.add(devices, slot, piece))?;
                    self.answered.insert(slot, asked);
                }
            }
        }
        self.note_stamps(devices, &stamps);
        Ok(())
    }

    fn add(
        &mut self,
        devices: &DeviceSet,
        slot: Slot,
        (id, offset, bytes): (SegmentId, u64, Bytes),
    ) -> Result<()> {
        let read_to = self.read_to.get(&id).copied().unwrap_or(0);
        // Another replica has given the start of this.
        let Some(mut at) =
            read_to.checked_sub(offset).map(|it| it as usize).filter(|&at| at < bytes.len())
        else {
            return Ok(());
        };
        let too_new = |why| PoolError::TooNew(slot.to_string(), format!("its journal: {why}"));
        for entry in parse_entries(devices, bytes.slice(at..)).map_err(too_new)? {
            // The record before this one is damaged here.
            if !bytes[at..].starts_with(&entry.frame) {
                break;
            }
            at += entry.frame.len();
            self.note_acknowledged(entry.confirms());
            self.confirmed = entry
                .confirms()
                .filter(|it| it.number > self.confirmed.number)
                .unwrap_or(self.confirmed);
            self.ahead.insert(entry.lsn, (id, entry));
        }
        self.read_to.insert(id, offset + at as u64);
        Ok(())
    }

    fn note_acknowledged(&mut self, lsn: Option<Lsn>) {
        self.acknowledged =
            lsn.filter(|it| it.number > self.acknowledged.number).unwrap_or(self.acknowledged);
    }

    fn note_stamps(&mut self, devices: &DeviceSet, stamps: &[StampFile]) {
        for StampFile { stamp, voters, .. } in stamps {
            self.note_acknowledged(Some(stamp.watermarks.commit_lsn));
            if let Some(voters) =
                voters.clone().filter(|it| it.ballot > devices.roster().voters().ballot)
            {
                devices.roster().set_voters(voters);
            }
        }
        let term =
            stamps.iter().map(|file| file.stamp.watermarks.term).max_by_key(|term| term.epoch);
        if let Some(term) = term.filter(|term| term.epoch >= devices.watermarks().term.epoch) {
            devices.update_history(|it| {
                (it.watermarks.term, it.writer) = (term, latest_writer(stamps.iter()))
            });
        }
    }

    /// The records after `head` and up to `last`, or none unless all of them have been read.
    pub(super) fn take_up_to(&mut self, last: Lsn, head: Lsn) -> Vec<Located> {
        let previous = |lsn: &Lsn| Some(self.ahead.get(lsn)?.1.record.previous);
        let mut chain = std::iter::successors(Some(last), previous)
            .take_while_inclusive(|lsn| lsn.number > head.number)
            .collect_vec();
        if chain.pop() != Some(head) {
            return Vec::new();
        }
        chain.iter().rev().filter_map(|lsn| self.ahead.remove(lsn)).collect()
    }

    /// The latest time since which `k` voters have been asked, and have answered.
    fn heard_from_enough(&self, devices: &DeviceSet) -> Option<Instant> {
        let voters = devices.roster().voters();
        let is_enough = |since: &Instant| {
            voters.check(|slot| self.answered.get(&slot) >= Some(since), Geometry::k).is_ok()
        };
        self.answered.values().copied().filter(is_enough).max()
    }

    fn note_position(&mut self, head: Lsn, heard: Option<Instant>) {
        let unconfirmed = self.ahead.values().filter(|(_, entry)| !entry.is_empty());
        let newest =
            unconfirmed.map(|(_, entry)| entry.lsn.number).fold(self.acknowledged.number, u64::max);
        // An earlier goal is kept until it is reached, since a busy writer is always a record ahead.
        for latest in [None, heard.map(|at| (at, newest))] {
            self.goal = self.goal.or(latest);
            if let Some((at, _)) = self.goal.take_if(|(_, number)| *number <= head.number) {
                self.current_as_of = Some(at);
            }
        }
    }
}
