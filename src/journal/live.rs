//! The checkpoint and the records since: all that it takes to rebuild the index.

use super::segment::Segment;
use crate::devices::{Attachment, DeviceSet, Member, Members};
use crate::error::Result;
use crate::format::*;
use crate::prelude::*;

#[derive(Clone, Default)]
pub struct LiveJournal {
    pub root: Arc<CheckpointRoot>,
    pub segments: Vec<Segment>,
}

impl LiveJournal {
    pub fn head(&self) -> Lsn {
        self.segments.last().map_or(self.root.base, |segment| segment.last)
    }

    /// Adds the next record, which lies in this segment and is on these disks.
    pub(super) fn push(
        &mut self,
        id: SegmentId,
        entry: &JournalEntry,
        replicas: BTreeSet<Attachment>,
    ) {
        let before = self.segments.pop_if(|segment| segment.id == id);
        let (len, is_unreadable) = before.map_or((0, false), |it| (it.len, it.is_unreadable));
        let len = len + entry.frame.len() as u64;
        self.segments.push(Segment { id, last: entry.lsn, len, replicas, is_unreadable });
        if let Some(root) = &entry.record.root {
            self.segments.retain(|segment| segment.last.number > root.base.number);
            self.root = Arc::new(root.clone());
        }
    }

    pub fn journal_bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.len).sum()
    }

    pub fn checkpoint_bytes(&self) -> u64 {
        self.root.bytes()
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

    /// The stripes of the checkpoint, which every file depends on.
    pub fn checkpoint_stripes(&self) -> Vec<StripeId> {
        self.root.stripes().map(|stripe| stripe.id).collect()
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

    pub(super) fn entries(
        &self,
        devices: &DeviceSet,
    ) -> impl Iterator<Item = Result<JournalEntry>> {
        self.segments.iter().map(|segment| segment.fetch(devices)).flatten_ok()
    }
}
