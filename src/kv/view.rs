//! The keys as they are now: pending changes, over those being committed, over the index.

use std::ops::Bound;

use itertools::EitherOrBoth;

use super::index::{Entries, Index};
use crate::error::Result;
use crate::format::*;
use crate::prelude::*;

pub struct View {
    pub(super) index: Arc<Index>,
    /// Hides the index's copy of these keys while they are written to it.
    pub(super) committing: Arc<Changes>,
    pub(super) pending: Pending,
    /// Counts the changes to each table, by the first byte of its keys.
    pub(super) table_versions: [u64; 256],
}

/// All that the next commit will carry.
#[derive(Default)]
pub struct Pending {
    pub changes: Changes,
    /// Roughly the memory that the changes take.
    pub memory: usize,
    /// Stripes to delete once the changes are durable.
    pub freed: Vec<StripeId>,
    /// Bytes of large values that the changes do away with.
    pub dropped_bytes: u64,
    /// A new checkpoint.
    pub root: Option<CheckpointRoot>,
    /// When the first change was made.
    pub since: Option<Instant>,
    /// The number of the last transaction. The count goes on from one commit to the next.
    pub last_txn: u64,
    /// The last that a user asked for. Later ones are bookkeeping, which a crash may lose.
    pub last_user_txn: u64,
}

impl View {
    pub fn pending(&self) -> &Pending {
        &self.pending
    }

    /// Whether a commit has been begun and has not reached the index yet.
    pub fn is_committing(&self) -> bool {
        !self.committing.is_empty()
    }

    /// Changes whenever a key of the table has, so that what follows from those can be cached.
    pub fn version_of(&self, table: Table) -> u64 {
        self.table_versions[table as usize]
    }

    pub fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>> {
        let key = key.as_bytes();
        Ok(match self.pending.changes.get(key).or_else(|| self.committing.get(key)) {
            Some(changed) => changed.as_deref().map(decode_value).transpose()?,
            None => self.index.get(key)?.map(|bytes| decode_value(bytes.as_ref())).transpose()?,
        })
    }

    /// The keys under `prefix`, in order from `start` on.
    pub fn scan<T: DeserializeOwned>(
        &self,
        prefix: &Key<T>,
        start: &Key<T>,
    ) -> impl Iterator<Item = Result<(KeySuffix, T)>> + use<'_, T> {
        let range = (Bound::Included(start.as_bytes()), Bound::Unbounded);
        let [pending, committing] = [&self.pending.changes, &self.committing].map(|changes| {
            changes.range::<[u8], _>(range).take_while(within(prefix.as_bytes().into()))
        });
        let wanted = KeyBytes::from_slice(prefix.as_bytes());
        let indexed = self.index.ascending(start.as_bytes()).take_while(move |entry| {
            entry.as_ref().map_or(true, |(key, _)| key.starts_with(&wanted))
        });
        parse(prefix.as_bytes().len(), overlay(pending, overlay(committing, indexed, false), false))
    }

    /// The keys under `prefix`, from `last` down.
    pub fn scan_back<T: DeserializeOwned>(
        &self,
        prefix: &Key<T>,
        last: &Key<T>,
    ) -> impl Iterator<Item = Result<(KeySuffix, T)>> + use<'_, T> {
        let range = (Bound::Unbounded, Bound::Included(last.as_bytes()));
        let [pending, committing] = [&self.pending.changes, &self.committing].map(|changes| {
            changes.range::<[u8], _>(range).rev().take_while(within(prefix.as_bytes().into()))
        });
        let indexed = self.index.descending(prefix.as_bytes(), last.as_bytes());
        parse(prefix.as_bytes().len(), overlay(pending, overlay(committing, indexed, true), true))
    }
}

fn within(prefix: KeyBytes) -> impl Fn(&(&KeyBytes, &Option<Vec<u8>>)) -> bool {
    move |(key, _)| key.starts_with(&prefix)
}

/// Applies `changes` to `base`. Both run in key order, or both against it.
fn overlay<'a>(
    changes: impl Iterator<Item = (&'a KeyBytes, &'a Option<Vec<u8>>)>,
    base: impl Entries,
    reversed: bool,
) -> impl Entries {
    let merged = changes.merge_join_by(base, move |(changed, _), entry| match entry {
        Ok((key, _)) if reversed => key.cmp(changed),
        Ok((key, _)) => (*changed).cmp(key),
        Err(_) => std::cmp::Ordering::Greater,
    });
    merged.filter_map(|either| match either {
        EitherOrBoth::Right(entry) => Some(entry),
        EitherOrBoth::Left((key, value)) | EitherOrBoth::Both((key, value), _) => {
            value.as_deref().map(|value| Ok((key[..].into(), value.into())))
        }
    })
}

fn parse<T: DeserializeOwned>(
    at: usize,
    entries: impl Entries,
) -> impl Iterator<Item = Result<(KeySuffix, T)>> {
    entries.map(move |entry| {
        let (key, value) = entry?;
        Ok((KeySuffix::new(key, at), decode_value(&value)?))
    })
}

impl Pending {
    pub(super) fn count_txn(&mut self) {
        self.last_txn += 1;
        self.since.get_or_insert_with(Instant::now);
    }
}
