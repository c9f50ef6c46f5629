//! The checkpoint and the records since: all that it takes to rebuild the index.

use super::segment::Segment;
use crate::devices::{Attachment, DeviceSet, Member, Members};
use crate::error::Result;
use crate::format::*;
use crate::prelude::*;
use crate::stripes::{Stripe, StripeStore};

#[derive(Clone, Default)]
pub struct LiveJournal {
    pub root: Arc<CheckpointRoot>,
    pub segments: Vec<Segment>,
}

/// Takes a key and its value.
type KeyVisitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<()>;
/// A stripe of a checkpoint, with its record.
type RootStripe = (StripeId, StripeRecord);

pub fn read_checkpoint(store: &StripeStore, (id, record): &RootStripe) -> Result<PackedChanges> {
    let bytes = store.reader().read_stripe(Stripe { id: *id, record })?;
    Ok(PackedChanges::try_from(bytes).map_err(FormatError::Damaged)?)
}

impl LiveJournal {
    pub fn head(&self) -> Lsn {
        self.segments.last().map_or(self.root.base, |segment| segment.last)
    }

    pub fn journal_bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.len).sum()
    }

    pub fn checkpoint_bytes(&self) -> u64 {
        self.root.stripes.iter().map(|(_, record)| record.len as u64).sum()
    }

    pub fn lineage(&self) -> Lineage {
        let mut lineage = self.root.lineage.clone();
        self.segments
            .iter()
            .for_each(|segment| lineage.push(segment.id.first, segment.last.writer));
        lineage
    }

    pub fn has_unreadable_segment(&self) -> bool {
        self.segments.iter().any(|segment| segment.is_unreadable)
    }

    /// The bytes that the disk must be given before it is a replica.
    pub fn lacking_on(&self, attachment: Attachment) -> u64 {
        let lacks =
            |segment: &&Segment| !segment.is_unreadable && !segment.replicas.contains(&attachment);
        self.segments.iter().filter(lacks).map(|segment| segment.len).sum()
    }

    /// Calls `visit` on every key that exists as of the head, in order.
    pub fn for_each_key(&self, store: &StripeStore, visit: KeyVisitor) -> Result<()> {
        let entries = self.entries(store.devices());
        let records: Vec<_> = entries.map_ok(|entry| entry.record.changes).try_collect()?;
        let numbered = records.iter().enumerate().map(|(number, changes)| {
            changes.iter().map(move |(key, value)| (key, Reverse(number), value))
        });
        let latest = numbered.kmerge().dedup_by(|a, b| a.0 == b.0);
        let mut newer = latest.map(|(key, _, value)| (key, value)).peekable();
        let mut emit = |(key, value): Change| value.map_or(Ok(()), |value| visit(key, value));
        for stripe in &self.root.stripes {
            for old in read_checkpoint(store, stripe)?.iter() {
                while let Some(change) = newer.next_if(|change| change.0 < old.0) {
                    emit(change)?;
                }
                emit(newer.next_if(|change| change.0 == old.0).unwrap_or(old))?;
            }
        }
        newer.try_for_each(emit)
    }

    /// The stripes of the checkpoint, which every file depends on.
    pub fn checkpoint_stripes(&self) -> Vec<StripeId> {
        self.root.stripes.iter().map(|(id, _)| *id).collect()
    }

    /// How many of these members have all of it.
    pub fn replicas_among(&self, members: &Members) -> usize {
        let is_replica = |member: &&Member| self.lacking_on(member.attachment) == 0;
        if self.has_unreadable_segment() { 0 } else { members.iter().filter(is_replica).count() }
    }

    /// All bytes of open stripes that the records carry, oldest first.
    pub fn tails(&self, devices: &DeviceSet) -> impl Iterator<Item = Result<Tail>> {
        self.entries(devices).map_ok(|entry| entry.record.tails).flatten_ok()
    }

    fn entries(&self, devices: &DeviceSet) -> impl Iterator<Item = Result<JournalEntry>> {
        self.segments.iter().map(|segment| segment.fetch(devices)).flatten_ok()
    }
}
