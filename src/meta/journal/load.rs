//! Finds the pool's history on the disks at hand, without writing to them.
//!
//! Every acknowledged record is on n−k+1 disks, so any k disks have each at least once. The
//! newest record of the highest epoch is the head, and its ancestors are the history. Any other
//! record was never acknowledged.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::record::{Position, Root, Stamp};
use super::segment::{Copies, Segment};
use super::{Journal, Live};
use crate::disk::{DiskError, Framed, Object, SegmentId};
use crate::meta::{MetaError, Result};
use crate::store::{Attachment, Member, Store, StoreError};

const MAX_STAMP: usize = 4096;

pub struct Loaded {
    pub journal: Journal,
    /// The checkpoint's base, and every record since.
    pub history: HashSet<Position>,
    witnesses: BTreeSet<Attachment>,
}

impl Loaded {
    /// Fails unless `k` of the members whose journals were read are still members.
    pub fn check_witnesses(&self, store: &Store) -> Result<()> {
        check_witnesses(&self.witnesses, store)
    }
}

fn check_witnesses(witnesses: &BTreeSet<Attachment>, store: &Store) -> Result<()> {
    let roster = store.members.roster();
    let have = roster.iter().filter(|member| witnesses.contains(&member.attachment)).count();
    let need = store.geometry.k();
    if have < need { Err(StoreError::Unavailable { have, need }.into()) } else { Ok(()) }
}

pub fn load(store: &Store) -> Result<Loaded> {
    let roster = store.available()?;
    let surveyed = store.members.on_each(roster.iter(), |disk| {
        let stamp = Stamp::from_frame(&disk.read_up_to(Object::Stamp, MAX_STAMP)?);
        Ok((stamp.map_err(|_| DiskError::Corrupt("a bad stamp"))?, disk.list_segments()?))
    });
    let (mut stamps, mut walk) = (Vec::new(), Walk::default());
    let mut listed = BTreeMap::<SegmentId, Vec<&Member>>::new();
    for (member, result) in surveyed {
        match result {
            Ok((stamp, segments)) => {
                stamps.push(stamp);
                walk.witnesses.insert(member.attachment);
                segments.into_iter().for_each(|id| listed.entry(id).or_default().push(member));
            }
            Err(error) => log::warn!("cannot read the journal on disk {}: {error}", member.slot),
        }
    }
    for (&id, members) in listed.iter().rev() {
        if !walk.is_complete() {
            walk.visit(store, id, members);
        }
    }
    check_witnesses(&walk.witnesses, store)?;
    if let Some(wanted) = walk.wanted.filter(|_| !walk.is_complete()) {
        return Err(MetaError::JournalGap(wanted.number));
    }

    let Walk { root, mut segments, mut history, witnesses, .. } = walk;
    segments.reverse();
    let live = Live { root: root.unwrap_or_default(), segments };
    history.insert(live.root.base);
    let floors = || stamps.iter().map(|stamp| stamp.floor);
    for floor in floors() {
        if floor.number > live.head().number {
            return Err(MetaError::JournalGap(floor.number));
        }
        if floor.number >= live.root.base.number && !history.contains(&floor) {
            return Err(MetaError::Forked);
        }
    }
    let floor = floors().max_by_key(|floor| floor.number).unwrap_or_default();
    let term = stamps.iter().map(|stamp| stamp.term).max_by_key(|term| term.epoch);
    let mut stamp = Stamp { term: term.unwrap_or_default(), floor };
    stamp.term.epoch = listed.keys().map(|id| id.epoch).fold(stamp.term.epoch, Ord::max);
    Ok(Loaded { journal: Journal::new(live, stamp), history, witnesses })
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

    fn visit(&mut self, store: &Store, id: SegmentId, members: &[&Member]) {
        let (mut copies, mut held) = (Copies::default(), Vec::new());
        for member in members {
            match copies.add(store, member, id) {
                Ok(positions) => held.push((member.attachment, positions)),
                Err(error) => {
                    log::warn!("cannot read the journal on disk {}: {error}", member.slot);
                    self.witnesses.remove(&member.attachment);
                }
            }
        }
        let Some(last) = self.wanted.or_else(|| copies.newest()) else { return };
        let (mut positions, mut len) = (Vec::new(), 0);
        for entry in copies.chain(last) {
            self.wanted = Some(entry.record.previous);
            self.root = self.root.take().or_else(|| entry.record.root.clone());
            positions.push(entry.position);
            len += entry.frame.len() as u64;
        }
        if !positions.is_empty() {
            positions.reverse();
            let whole = held.into_iter().filter(|(_, copy)| copy.starts_with(&positions));
            let holders = whole.map(|(attachment, _)| attachment).collect();
            self.segments.push(Segment { id, last, len, holders });
            self.history.extend(positions);
        }
    }
}
