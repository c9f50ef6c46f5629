//! Finds the pool's history on the disks at hand, without writing to them.
//!
//! Every acknowledged record is on n−k+1 disks, so any k disks have each at least once. The
//! newest record of the highest epoch is the head, and its ancestors are the history. Any other
//! record was never acknowledged.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use super::record::Root;
use super::segment::{Copy, Records, Segment};
use super::{Journal, Live};
use crate::disk::{Marks, Papers, Position, SegmentId, Slot};
use crate::meta::{MetaError, Result};
use crate::store::{Attachment, History, Member, Store, StoreError};

pub struct Loaded {
    pub journal: Journal,
    /// The checkpoint's base, and every record since.
    pub history: HashSet<Position>,
}

impl Journal {
    /// Fails unless `k` of the members whose journals were read are still members.
    pub fn check_witnesses(&self, store: &Store) -> Result<()> {
        check_witnesses(&self.witnesses, store)
    }

    /// For a writer whose epoch has just shut all others out. While `k` witnesses stayed claimed,
    /// no other could commit. If they did not, the journal is read again.
    pub(super) fn check_unchanged(&mut self, store: &Store) -> Result<()> {
        if self.check_witnesses(store).is_err() {
            let (Loaded { journal, .. }, ..) = find(store)?;
            if journal.live.head() != self.live.head() {
                return Err(MetaError::Superseded);
            }
            self.witnesses = journal.witnesses;
        }
        Ok(())
    }
}

fn check_witnesses(witnesses: &BTreeSet<Attachment>, store: &Store) -> Result<()> {
    let readers = store.members.readers();
    let have = readers.iter().filter(|member| witnesses.contains(&member.attachment)).count();
    let need = store.geometry.k();
    if have < need { Err(StoreError::Unavailable { have, need }.into()) } else { Ok(()) }
}

pub fn load(store: &Store) -> Result<Loaded> {
    let (loaded, history, old_copies) = find(store)?;
    store.members.learn(history, &old_copies);
    Ok(loaded)
}

/// Also returns what the stamps and the journal say between them, and the old copies.
fn find(store: &Store) -> Result<(Loaded, History, Vec<Slot>)> {
    let readers = store.available()?;
    let surveyed = store.members.on_each(readers.iter(), |disk| {
        Ok((Papers::read(disk)?.stamp().cloned(), disk.list_segments()?))
    });
    let (mut stamps, mut walk) = (Vec::new(), Walk::default());
    let mut listed = BTreeMap::<SegmentId, Vec<&Member>>::new();
    for (member, result) in surveyed {
        match result {
            Ok((stamp, segments)) => {
                stamps.extend(stamp.map(|stamp| (member, stamp)));
                walk.witnesses.insert(member.attachment);
                segments.into_iter().for_each(|id| listed.entry(id).or_default().push(member));
            }
            Err(error) => log::warn!("cannot read the journal on disk {}: {error}", member.slot),
        }
    }
    let mut marks = highest(stamps.iter().map(|(_, stamp)| &stamp.marks), store.geometry.n());
    marks.term.epoch = listed.keys().map(|id| id.epoch).fold(marks.term.epoch, Ord::max);
    for (&id, members) in listed.iter().rev() {
        if !walk.is_complete() {
            walk.visit(store, id, members, marks.floor)?;
        }
    }
    check_witnesses(&walk.witnesses, store)?;
    let old = || stamps.iter().filter(|(_, stamp)| stamp.is_old_copy(&marks));
    let old_copies: Vec<_> = old().map(|(member, _)| member.slot).collect();
    // An old copy may have been the one keeper among these disks. A reader can do no harm by
    // missing the last records, but a writer would bury them.
    if store.members.settings.may_write {
        walk.witnesses.retain(|&seen| old().all(|(member, _)| member.attachment != seen));
        let refusal = |_| MetaError::OldCopy(old_copies.clone());
        check_witnesses(&walk.witnesses, store).map_err(refusal)?;
    }
    if let Some(wanted) = walk.wanted.filter(|_| !walk.is_complete()) {
        return Err(MetaError::JournalGap(wanted.number));
    }

    let Walk { root, mut segments, mut history, witnesses, .. } = walk;
    segments.reverse();
    let live = Live { root: Arc::new(root.unwrap_or_default()), segments };
    history.insert(live.root.base);
    let lineage = live.lineage();
    for floor in stamps.iter().map(|(_, stamp)| stamp.marks.floor) {
        let recent = (live.root.base.number..=live.head().number).contains(&floor.number);
        if lineage.contradicts(floor) && floor.number <= live.head().number
            || recent && !history.contains(&floor)
        {
            return Err(MetaError::Forked);
        }
    }
    if marks.floor.number > live.head().number {
        return Err(MetaError::JournalGap(marks.floor.number));
    }

    let known = History { marks, lineage, head: live.head().number, is_bid: false };
    let journal = Journal { witnesses, ..Journal::new(live) };
    Ok((Loaded { journal, history }, known, old_copies))
}

/// The most that the stamps say between them.
fn highest<'a>(all: impl Iterator<Item = &'a Marks>, slots: usize) -> Marks {
    all.fold(Marks { floors_stored: vec![0; slots], ..Marks::default() }, |mut most, marks| {
        most.term = std::cmp::max_by_key(most.term, marks.term, |term| term.epoch);
        most.floor = std::cmp::max_by_key(most.floor, marks.floor, |floor| floor.number);
        for (most, &stored) in most.floors_stored.iter_mut().zip(&marks.floors_stored) {
            *most = stored.max(*most);
        }
        most
    })
}

/// Follows the chain back from its head, newest segment first.
#[derive(Default)]
struct Walk {
    /// The next record to find, once there is a head.
    wanted: Option<Position>,
    root: Option<Root>,
    segments: Vec<Segment>,
    history: HashSet<Position>,
    witnesses: BTreeSet<Attachment>,
}

impl Walk {
    fn is_complete(&self) -> bool {
        self.wanted == Some(self.root.as_ref().map(|root| root.base).unwrap_or_default())
    }

    fn visit(
        &mut self,
        store: &Store,
        id: SegmentId,
        members: &[&Member],
        floor: Position,
    ) -> Result<()> {
        let (mut records, mut held) = (Records::default(), Vec::new());
        for member in members {
            match Copy::read(store, member, id, false) {
                Ok(copy) => {
                    let positions: Vec<_> = copy.entries.iter().map(|e| e.position).collect();
                    held.push((member, positions, copy.file_len));
                    records.add(copy);
                }
                Err(error @ MetaError::Store(StoreError::TooNew(..))) => return Err(error),
                Err(error) => {
                    log::warn!("cannot read the journal: {error}");
                    self.witnesses.remove(&member.attachment);
                }
            }
        }
        let Some(last) = self.wanted.or_else(|| records.newest()) else { return Ok(()) };
        let (mut positions, mut len) = (Vec::new(), 0);
        for entry in records.chain(last) {
            self.wanted = Some(entry.record.previous);
            self.root = self.root.take().or_else(|| entry.record.root.clone());
            positions.push(entry.position);
            len += entry.frame.len() as u64;
        }
        if positions.is_empty() {
            return Ok(());
        }
        positions.reverse();
        let mut holders = BTreeSet::new();
        for (member, copy, file_len) in held {
            if copy.starts_with(&positions) {
                holders.insert(member.attachment);
            } else if file_len >= len && last.number <= floor.number {
                // Neither the short copy of a former keeper, nor torn by a crash.
                store.suspects.report_other_files(member.slot, 1);
            }
        }
        self.segments.push(Segment { id, last, len, holders, ruined: false });
        self.history.extend(positions);
        Ok(())
    }
}
