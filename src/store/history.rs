//! Keeps the disks' stamps up to date, and tells by them which disks have this pool's history.
//!
//! A stamp says which floor each disk has stored, so a disk that shows a lower one is an old copy.
//! A floor that another writer wrote comes from a copy of the pool that went its own way.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::table::Condition;
use super::watch::check_writes;
use super::{Attachment, Member, Members, Store};
use crate::disk::{self, Disk, DiskError, Framed, Label, Marks, Nonce, Object, Papers};
use crate::disk::{Position, Slot, Stamp, Standing};

/// A fork that is more writers back than this is not recognised.
const MAX_WRITERS: usize = 1024;

/// Who wrote the journal's records: each writer with its first record's number, oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Lineage(Vec<(u64, Nonce)>);

impl Lineage {
    /// Notes that `writer` wrote the records from `first` on.
    pub fn push(&mut self, first: u64, writer: Nonce) {
        if self.0.last().is_none_or(|&(start, last)| start < first && last != writer) {
            self.0.push((first, writer));
            self.0.drain(..self.0.len().saturating_sub(MAX_WRITERS));
        }
    }

    pub fn contradicts(&self, position: Position) -> bool {
        let term = self.0.iter().rfind(|(first, _)| *first <= position.number);
        term.is_some_and(|(_, writer)| *writer != position.writer)
    }
}

#[derive(Clone, Default)]
pub struct History {
    pub marks: Marks,
    pub lineage: Lineage,
    /// The number of a record that no stamp of ours is beyond.
    pub head: u64,
    /// The term in `marks` is ours, and no write quorum has it yet.
    pub is_bid: bool,
}

/// What the last round of stamps said, and to whom.
#[derive(Default)]
pub(super) struct Round {
    marks: Marks,
    members: BTreeSet<Attachment>,
}

impl Members {
    pub fn marks(&self) -> Marks {
        self.history.read().as_ref().map(|history| history.marks.clone()).unwrap_or_default()
    }

    /// Takes the journal's word on the pool's history, and on which members are old copies.
    pub fn learn(&self, history: History, old_copies: &[Slot]) {
        *self.history.write() = Some(history);
        self.table.write().is_history_known = true;
        old_copies.iter().for_each(|&slot| self.set_old_copy(slot, true));
    }

    pub fn confirm_bid(&self) {
        self.history.write().iter_mut().for_each(|history| history.is_bid = false);
    }

    pub(super) fn standing(&self) -> Option<Standing> {
        let history = self.history.read();
        history.as_ref().map(|ours| Standing { term: ours.marks.term, is_bid: ours.is_bid })
    }

    pub(super) fn has_diverged(&self, stamp: &Stamp) -> bool {
        let floor = stamp.marks.floor;
        let history = self.history.read();
        history
            .as_ref()
            .is_some_and(|ours| floor.number > ours.head || ours.lineage.contradicts(floor))
    }

    fn set_old_copy(&self, slot: Slot, old_copy: bool) {
        let mut table = self.table.write();
        let condition = Condition { old_copy, ..table.bays[slot.index()].condition };
        table.set_condition(slot.index(), condition);
    }
}

impl Store {
    /// Whether a disk has joined since the last stamps, or has a damaged stamp or label.
    pub fn has_unstamped_members(&self) -> bool {
        let (roster, bays) = (self.members.roster(), self.members.bays());
        let round = self.round.lock();
        roster.iter().any(|member| {
            !round.members.contains(&member.attachment)
                || bays[member.slot.index()].condition.flawed
        })
    }

    /// Whether stamps with this floor would say anything new.
    pub fn are_stamps_behind(&self, floor: Position) -> bool {
        let marks = self.members.marks();
        marks.floor != floor || self.round.lock().marks != marks
    }

    /// Stamps every member after `change`, mending its label if need be, and returns how many took
    /// it. The `vouched` members have been checked, and so stop being old copies.
    pub fn stamp(&self, vouched: &[Attachment], change: impl FnOnce(&mut History)) -> usize {
        let (mut round, members) = (self.round.lock(), &self.members);
        change(members.history.write().get_or_insert_default());
        let (roster, marks) = (members.roster(), members.marks());
        let calls = roster.iter().map(|member| {
            let Member { identity, attachment, old_copy, .. } = *member;
            let (marks, vouched) = (marks.clone(), vouched.contains(&attachment));
            let is_first = !round.members.contains(&attachment);
            let call = members.start(member, move |disk| {
                if is_first {
                    check_writes(disk)?;
                }
                let papers = Papers::read(disk)?;
                let label = papers.label().filter(|label| label.identity == identity);
                let label = label.ok_or(DiskError::Gone)?;
                // The disk may have been swapped for its old copy since the last probe.
                let old_copy = papers.stamp().map_or(old_copy, |stamp| stamp.is_old_copy(&marks));
                let stamp = Stamp { label, old_copy: old_copy && !vouched, marks };
                put_papers(disk, &stamp, (!papers.is_label_sound()).then_some(label))?;
                Ok((stamp.old_copy, papers.flaws()))
            });
            (member, call)
        });
        let mut stamped = Vec::new();
        for (member, call) in calls.collect::<Vec<_>>() {
            match call.wait() {
                Ok((old_copy, flaws)) => {
                    self.suspects.report_other_files(member.slot, flaws);
                    members.note_stamped(member, old_copy);
                    stamped.push(member.slot);
                }
                Err(error) => log::warn!("cannot stamp disk {}: {error}", member.slot),
            }
        }
        if let Some(History { marks: known, .. }) = &mut *members.history.write() {
            known.floors_stored.resize(self.geometry.n(), 0);
            stamped.iter().for_each(|slot| known.floors_stored[slot.index()] = marks.floor.number);
        }
        // A disk that failed is either full or about to leave, so it is not asked again at once.
        *round = Round { marks, members: roster.iter().map(|member| member.attachment).collect() };
        stamped.len()
    }
}

/// The stamp goes first: a disk with no label is blank, whatever else it has.
pub(super) fn put_papers(disk: &dyn Disk, stamp: &Stamp, label: Option<Label>) -> disk::Result<()> {
    disk.put(Object::Stamp, &[&stamp.to_frame()])?;
    label.map_or(Ok(()), |label| disk.put(Object::Label, &[&label.to_frame()]))
}
