//! The keys as they are now: pending changes, over those being committed, over the index.

use std::ops::{Bound, Deref};
use std::sync::Arc;

use itertools::{EitherOrBoth, Itertools};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Result;
use super::changes::{Changes, KeyBytes};
use super::index::{Entry, Index};
use super::journal::Root;
use super::key::{Key, Suffix, Table, decode, encode};
use super::staging::Staging;
use crate::disk::StripeId;
use crate::store::Members;

/// Roughly what a map entry costs beyond its bytes.
const CHANGE_OVERHEAD: usize = 96;

pub struct View {
    pub(super) index: Arc<Index>,
    /// Hides the index's copy of these keys while they are written to it.
    pub(super) committing: Arc<Changes>,
    pub(super) pending: Pending,
    pub(super) staging: Staging,
    /// They hear of each change to the census, which says what they are owed.
    pub(super) members: Arc<Members>,
    /// Counts batches.
    pub(super) version: u64,
    /// The last batch that a user asked for. Later ones are bookkeeping, which may be lost.
    pub(super) promised: u64,
}

/// All that the next commit will carry.
#[derive(Default)]
pub struct Pending {
    pub changes: Changes,
    pub memory: usize,
    /// Stripes to delete once these changes are durable.
    pub freed: Vec<StripeId>,
    /// Bytes of large values that these changes do away with.
    pub shed: u64,
    pub root: Option<Root>,
    pub since: Option<std::time::Instant>,
}

impl View {
    pub fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>> {
        match self.pending.changes.get(&key.0).or_else(|| self.committing.get(&key.0)) {
            Some(changed) => changed.as_deref().map(decode).transpose(),
            None => self.index.get(&key.0)?.map(|bytes| decode(bytes.as_ref())).transpose(),
        }
    }

    /// The keys under `prefix`, in order from `start` on.
    pub fn scan<T: DeserializeOwned>(
        &self,
        prefix: &Key<T>,
        start: &Key<T>,
    ) -> impl Iterator<Item = Result<(Suffix, T)>> + use<'_, T> {
        let range = (Bound::Included(&start.0[..]), Bound::Unbounded);
        let [pending, committing] = [&self.pending.changes, &self.committing]
            .map(|changes| changes.range::<[u8], _>(range).take_while(within(prefix.0.clone())));
        let wanted = prefix.0.clone();
        let indexed = self.index.rising(&start.0).take_while(move |entry| {
            entry.as_ref().map_or(true, |(key, _)| key.starts_with(&wanted))
        });
        parse(prefix.0.len(), overlay(pending, overlay(committing, indexed, false), false))
    }

    /// The keys under `prefix`, from `last` down.
    pub fn scan_back<T: DeserializeOwned>(
        &self,
        prefix: &Key<T>,
        last: &Key<T>,
    ) -> impl Iterator<Item = Result<(Suffix, T)>> + use<'_, T> {
        let range = (Bound::Unbounded, Bound::Included(&last.0[..]));
        let [pending, committing] = [&self.pending.changes, &self.committing].map(|changes| {
            changes.range::<[u8], _>(range).rev().take_while(within(prefix.0.clone()))
        });
        let indexed = self.index.falling(&prefix.0, &last.0);
        parse(prefix.0.len(), overlay(pending, overlay(committing, indexed, true), true))
    }
}

fn within(prefix: KeyBytes) -> impl Fn(&(&KeyBytes, &Option<Vec<u8>>)) -> bool {
    move |(key, _)| key.starts_with(&prefix)
}

/// Applies `changes` to `base`. Both run in key order, or both against it.
fn overlay<'a>(
    changes: impl Iterator<Item = (&'a KeyBytes, &'a Option<Vec<u8>>)>,
    base: impl Iterator<Item = Result<Entry>>,
    reversed: bool,
) -> impl Iterator<Item = Result<Entry>> {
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
    entries: impl Iterator<Item = Result<Entry>>,
) -> impl Iterator<Item = Result<(Suffix, T)>> {
    entries.map(move |entry| {
        let (key, value) = entry?;
        Ok((Suffix { key, at }, decode(&value)?))
    })
}

/// One atomic batch of changes.
pub struct Txn<'a> {
    pub(super) view: &'a mut View,
    undo: Vec<Undo>,
}

struct Undo {
    key: KeyBytes,
    /// What was pending for the key, if anything was.
    before: Option<Option<Vec<u8>>>,
}

impl View {
    /// Keeps all of `batch`'s changes, or none if it fails.
    pub(super) fn transact<T, E>(
        &mut self,
        batch: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        let (freed, memory) = (self.pending.freed.len(), self.pending.memory);
        let mut txn = Txn { view: self, undo: Vec::new() };
        let result = batch(&mut txn);
        let undo = txn.undo;
        if result.is_err() {
            self.pending.freed.truncate(freed);
            self.pending.memory = memory;
            for Undo { key, before } in undo.into_iter().rev() {
                match before {
                    Some(before) => self.pending.changes.insert(key, before),
                    None => self.pending.changes.remove(&key),
                };
            }
        } else if !undo.is_empty() || self.pending.freed.len() > freed {
            self.mark_changed();
            if undo.iter().any(|change| change.key.first() == Some(&(Table::Census as u8))) {
                self.publish_shares();
            }
        }
        result
    }

    pub(super) fn mark_changed(&mut self) {
        self.version += 1;
        self.pending.since.get_or_insert_with(std::time::Instant::now);
    }
}

impl Txn<'_> {
    pub fn put<T: Serialize>(&mut self, key: Key<T>, value: &T) {
        self.change(key.0, Some(encode(value)));
    }

    pub fn delete<T>(&mut self, key: Key<T>) {
        self.change(key.0, None);
    }

    /// Says that a value which may be large is going. The journal shows only its key, so nothing
    /// else tells how much a checkpoint would give back.
    pub fn note_shed(&mut self, bytes: usize) {
        self.view.pending.shed = self.view.pending.shed.saturating_add(bytes as u64);
    }

    fn change(&mut self, key: KeyBytes, value: Option<Vec<u8>>) {
        let cost = |value: &Option<Vec<u8>>| {
            key.len() + value.as_ref().map_or(0, Vec::len) + CHANGE_OVERHEAD
        };
        let pending = &mut self.view.pending;
        pending.memory += cost(&value);
        let before = pending.changes.insert(key[..].into(), value);
        pending.memory -= before.as_ref().map_or(0, cost);
        self.undo.push(Undo { key, before });
    }
}

impl Deref for Txn<'_> {
    type Target = View;

    fn deref(&self) -> &View {
        self.view
    }
}
