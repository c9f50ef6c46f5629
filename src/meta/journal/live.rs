//! The checkpoint and the records since: all that it takes to rebuild the index.

use std::cmp::Reverse;
use std::sync::Arc;

use itertools::Itertools;
use parking_lot::Mutex;

use super::record::Root;
use super::segment::Segment;
use crate::disk::{Position, StripeId};
use crate::meta::changes::{Change, Packed};
use crate::meta::{MetaError, Result};
use crate::store::{Attachment, Lineage, Store, StripeRecord};

#[derive(Clone, Default)]
pub struct Live {
    pub root: Arc<Root>,
    pub segments: Vec<Segment>,
}

/// The latest [`Live`], which can be had while a commit is stuck on a disk.
#[derive(Clone, Default)]
pub struct Published(Arc<Mutex<Arc<Live>>>);

impl Published {
    pub fn get(&self) -> Arc<Live> {
        self.0.lock().clone()
    }

    pub(super) fn set(&self, live: &Live) {
        *self.0.lock() = Arc::new(live.clone());
    }
}

pub fn read_checkpoint(store: &Store, (id, record): &(StripeId, StripeRecord)) -> Result<Packed> {
    Packed::try_from(store.read_stripe(*id, record)?).map_err(MetaError::Damaged)
}

impl Live {
    pub fn head(&self) -> Position {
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

    pub fn is_ruined(&self) -> bool {
        self.segments.iter().any(|segment| segment.ruined)
    }

    /// The bytes that the disk must be given before it is a keeper.
    pub fn lacking_on(&self, attachment: Attachment) -> u64 {
        let lacks = |segment: &&Segment| !segment.ruined && !segment.holders.contains(&attachment);
        self.segments.iter().filter(lacks).map(|segment| segment.len).sum()
    }

    /// Calls `visit` on every key that exists as of the head, in order.
    pub fn for_each_key(
        &self,
        store: &Store,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut records = Vec::new();
        for segment in &self.segments {
            records.extend(segment.fetch(store)?.into_iter().map(|entry| entry.record.changes));
        }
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
}
