//! The keys as of one moment: a transaction's own changes, over the pending ones, over those being
//! committed, over the index.

use std::ops::Bound;

use itertools::EitherOrBoth;
use sled::InlineArray;

use super::index::{Entries, Index, KeyRange};
use super::pending_key::PendingKey;
use crate::error::Result;
use crate::format::*;
use crate::prelude::*;

/// Roughly what a map entry costs beyond its bytes.
const CHANGE_OVERHEAD: usize = 96;

/// Numbers the changes to placements' totals. Those of a transaction that failed are not used again.
static PLACEMENT_CHANGES: AtomicU64 = AtomicU64::new(1);

/// `None` deletes its key.
type Value = Option<InlineArray>;
pub(super) type OwnChanges = BTreeMap<PendingKey, Value>;
/// A clone costs nothing, and a change copies only the nodes that a clone still has.
pub(super) type SharedChanges = imbl::OrdMap<PendingKey, Value>;

pub struct View {
    index: Arc<Index>,
    layers: Arc<Layers>,
    pub(super) own: OwnChanges,
    pub(super) pending: Pending,
    /// The value of its key, which every call needs.
    pub(super) snapshots: SnapshotState,
}

/// The changes that the index does not have yet.
#[derive(Clone, Default)]
pub(super) struct Layers {
    pub pending: SharedChanges,
    /// Hides the index's copy of these keys while they are written to it.
    pub committing: SharedChanges,
}

/// What is known of the changes that the next commit will carry.
#[derive(Clone, Copy, Default)]
pub struct Pending {
    /// Roughly the memory that they take.
    pub memory: usize,
    pub frees_stripes: bool,
    /// Whether the newest snapshot may have become another since the first of them.
    pub changes_snapshots: bool,
    /// When the first change was made.
    pub since: Option<Instant>,
    /// The number of the last transaction. The count goes on from one commit to the next.
    pub last_txn: u64,
    /// The last that a user asked for. Later ones are bookkeeping, which a crash may lose.
    pub last_user_txn: u64,
    /// Changes whenever a placement's totals have, so that what follows from those can be cached.
    pub placements_version: u64,
}

fn memory_of(key: &[u8], value: &Value) -> usize {
    key.len() + value.as_ref().map_or(0, |value| value.len()) + CHANGE_OVERHEAD
}

pub(super) fn iter_changes(changes: &SharedChanges) -> impl Iterator<Item = Change<'_>> {
    changes.iter().map(|(key, value)| (&key[..], value.as_deref()))
}

impl Layers {
    fn get(&self, key: &PendingKey) -> Option<&Value> {
        self.pending.get(key).or_else(|| self.committing.get(key))
    }

    /// Returns the memory of the pending changes that these replace.
    pub fn add(&mut self, changes: OwnChanges) -> usize {
        let add = |(key, value): (PendingKey, Value)| {
            let of_key = key.len();
            self.pending.insert(key, value).map_or(0, |before| of_key + memory_of(&[], &before))
        };
        changes.into_iter().map(add).sum()
    }
}

impl View {
    pub(super) fn new(
        index: Arc<Index>,
        layers: Arc<Layers>,
        pending: Pending,
        snapshots: SnapshotState,
    ) -> Self {
        Self { index, layers, own: OwnChanges::new(), pending, snapshots }
    }

    pub fn key_name<'a>(&self, ino: Ino, name: &'a [u8]) -> KeyName<'a> {
        self.index.key_name(ino, name)
    }

    pub fn snapshots(&self) -> SnapshotState {
        self.snapshots
    }

    pub fn pending(&self) -> &Pending {
        &self.pending
    }

    /// Whether a commit has been begun and has not reached the index yet.
    pub fn is_committing(&self) -> bool {
        !self.layers.committing.is_empty()
    }

    pub(super) fn change(&mut self, key: &[u8], value: Option<&[u8]>) {
        if key[0] == Table::PlacementTotals as u8 {
            self.pending.placements_version = PLACEMENT_CHANGES.fetch_add(1, Ordering::Relaxed);
        }
        let value = value.map(InlineArray::from);
        self.pending.memory += memory_of(key, &value);
        let before = self.own.insert(key.into(), value);
        self.pending.memory -= before.map_or(0, |before| memory_of(key, &before));
    }

    fn changed(&self, key: &[u8]) -> Option<&Value> {
        let key = key.into();
        self.own.get(&key).or_else(|| self.layers.get(&key))
    }

    /// Whether the key has been changed since the newest snapshot was taken, as far as memory tells.
    pub(super) fn is_changed_lately(&self, key: &[u8]) -> bool {
        let key = key.into();
        self.own.contains_key(&key)
            || !self.pending.changes_snapshots
                && self.layers.pending.contains_key::<PendingKey>(&key)
    }

    pub(super) fn get_encoded(&self, key: &[u8]) -> Result<Value> {
        self.changed(key).map_or_else(|| self.index.get_encoded(key), |changed| Ok(changed.clone()))
    }

    /// Without a transaction's own changes.
    pub(super) fn get_encoded_before(&self, key: &[u8]) -> Result<Value> {
        self.layers
            .get(&key.into())
            .map_or_else(|| self.index.get_encoded(key), |changed| Ok(changed.clone()))
    }

    /// Whether a crash would leave the key as it is here.
    pub fn is_durable<T>(&self, key: &Key<T>) -> bool {
        self.changed(key.as_bytes()).is_none()
    }

    pub fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>> {
        match self.changed(key.as_bytes()) {
            Some(changed) => Ok(changed.as_deref().map(decode_value).transpose()?),
            None => self.index.get(key),
        }
    }

    /// Like [`Self::get`], through the index's cache of inodes.
    pub fn inode(&self, ino: Ino) -> Result<Option<Inode>> {
        let key = keys::inode(ino);
        match self.changed(key.as_bytes()) {
            Some(changed) => Ok(changed.as_deref().map(decode_value).transpose()?),
            None => self.index.inode(&key),
        }
    }

    /// The keys under `prefix`, in order from `start` on.
    pub fn scan<T: DeserializeOwned>(
        &self,
        prefix: &Key<T>,
        start: &Key<T>,
    ) -> impl Iterator<Item = Result<(KeySuffix, T)>> + use<'_, T> {
        parse(prefix.as_bytes().len(), self.entries(prefix.as_bytes(), start.as_bytes()))
    }

    /// The same, up to the key before `end`. The index then need not walk through deleted keys beyond it.
    pub fn scan_to<T: DeserializeOwned>(
        &self,
        prefix: &Key<T>,
        start: &Key<T>,
        end: &Key<T>,
    ) -> impl Iterator<Item = Result<(KeySuffix, T)>> + use<'_, T> {
        let (low, high) =
            (Bound::Included(start.as_bytes().into()), Bound::Excluded(end.as_bytes().into()));
        parse(prefix.as_bytes().len(), self.walk(KeyRange { low, high, descending: false }))
    }

    pub(super) fn entries(&self, prefix: &[u8], start: &[u8]) -> impl Entries + use<'_> {
        self.walk(KeyRange::under(prefix, start))
    }

    /// It is boxed, or the compiler would make all its layers anew for each caller.
    fn walk(&self, range: KeyRange) -> Box<dyn Entries + '_> {
        let (bounds, descending) = (pending_bounds(&range), range.descending);
        let own = directed(bounds.clone().map(|bounds| self.own.range(bounds)), descending);
        let [pending, committing] =
            [&self.layers.pending, &self.layers.committing].map(|changes| {
                let bounds = bounds.clone().filter(|_| !changes.is_empty());
                directed(bounds.map(|bounds| changes.range(bounds)), descending)
            });
        Box::new(overlay(
            own,
            overlay(pending, overlay(committing, self.index.walk(range), descending), descending),
            descending,
        ))
    }

    /// The keys under `prefix`, from `last` down.
    pub fn scan_back<T: DeserializeOwned>(
        &self,
        prefix: &Key<T>,
        last: &Key<T>,
    ) -> impl Iterator<Item = Result<(KeySuffix, T)>> + use<'_, T> {
        self.scan_back_to(prefix, last, prefix)
    }

    /// The same, down to `first`.
    pub fn scan_back_to<T: DeserializeOwned>(
        &self,
        prefix: &Key<T>,
        last: &Key<T>,
        first: &Key<T>,
    ) -> impl Iterator<Item = Result<(KeySuffix, T)>> + use<'_, T> {
        let (first, last) =
            (KeyBytes::from_slice(first.as_bytes()), KeyBytes::from_slice(last.as_bytes()));
        let down = |low, high| KeyRange { low, high, descending: true };
        let all = down(Bound::Included(first.clone()), Bound::Included(last.clone()));
        // The index may have a long run of deleted keys below one that is pending, and most callers stop there.
        let nearest = self.nearest_change(&all).unwrap_or(first.clone());
        let near = self.walk(down(Bound::Included(nearest.clone()), Bound::Included(last)));
        let rest = std::iter::once_with(move || {
            self.walk(down(Bound::Included(first), Bound::Excluded(nearest)))
        });
        parse(prefix.as_bytes().len(), near.chain(rest.flatten()))
    }

    /// A key near the top of the range that a change has put, if one is at hand.
    fn nearest_change(&self, range: &KeyRange) -> Option<KeyBytes> {
        let bounds = pending_bounds(range)?;
        let shared = [&self.layers.pending, &self.layers.committing]
            .map(|changes| changes.range(bounds.clone()).next_back());
        let highest = shared.into_iter().chain([self.own.range(bounds).next_back()]).flatten();
        highest
            .filter(|(_, value)| value.is_some())
            .map(|(key, _)| key)
            .max()
            .map(|key| KeyBytes::from_slice(key))
    }
}

/// `None` for an empty range, on which a map would panic.
fn pending_bounds(range: &KeyRange) -> Option<(Bound<PendingKey>, Bound<PendingKey>)> {
    let (low, high) = range.bounds();
    (!range.is_empty()).then(|| (low.map(Into::into), high.map(Into::into)))
}

fn directed<I: DoubleEndedIterator>(
    mut changes: Option<I>,
    descending: bool,
) -> impl Iterator<Item = I::Item> {
    std::iter::from_fn(move || {
        if descending { changes.as_mut()?.next_back() } else { changes.as_mut()?.next() }
    })
}

/// Applies `changes` to `base`. Both run in key order, or both against it.
fn overlay<'a>(
    changes: impl Iterator<Item = (&'a PendingKey, &'a Value)>,
    base: impl Entries,
    reversed: bool,
) -> impl Entries {
    let merged = changes.merge_join_by(base, move |(changed, _), entry| match entry {
        Ok((key, _)) if reversed => key[..].cmp(changed),
        Ok((key, _)) => changed[..].cmp(key),
        Err(_) => std::cmp::Ordering::Greater,
    });
    merged.filter_map(|either| match either {
        EitherOrBoth::Right(entry) => Some(entry),
        EitherOrBoth::Left((key, value)) | EitherOrBoth::Both((key, value), _) => {
            value.clone().map(|value| Ok((KeyBytes::from_slice(key), value)))
        }
    })
}

pub(super) fn parse<T: DeserializeOwned>(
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

    /// As it is once a commit has taken the changes.
    pub(super) fn emptied(self) -> Self {
        Self { memory: 0, frees_stripes: false, changes_snapshots: false, since: None, ..self }
    }
}
