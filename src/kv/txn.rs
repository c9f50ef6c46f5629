//! A transaction: changes that are kept all together, or not at all.

use std::ops::Deref;

use super::view::{OwnChanges, Pending, View};
use crate::error::Result;
use crate::format::*;
use crate::prelude::*;

/// A shorter value takes no more than its tombstone is taken to free.
const LARGE_VALUE: usize = 32;

/// Reads through it see its own changes, and nobody else's do until it has ended well.
pub struct Txn {
    view: View,
    effects: Effects,
    /// Changed keys that the newest snapshot may need the old values of.
    unsaved: Vec<KeyBytes>,
}

/// What a commit carries besides keys.
#[derive(Default)]
pub struct Effects {
    /// Stripes that have shards to delete once the changes are durable.
    pub discarded: Vec<StripeId>,

    /// A new checkpoint.
    pub root: Option<CheckpointRoot>,
}

impl Effects {
    pub(super) fn absorb(&mut self, later: Self) {
        self.discarded.extend(later.discarded);

        if later.root.is_some() {
            self.root = later.root;
        }
    }
}

impl Txn {
    pub(super) fn new(view: View) -> Self {
        Self { view, effects: Effects::default(), unsaved: Vec::new() }
    }

    pub(super) fn into_parts(self) -> (OwnChanges, Pending, Effects) {
        (self.view.own, self.view.pending, self.effects)
    }

    pub fn put<T: Serialize>(&mut self, key: Key<T>, value: &T) {
        self.change(key.as_bytes(), Some(&encode_value(value)));
    }

    pub fn delete<T>(&mut self, key: Key<T>) {
        self.change(key.as_bytes(), None);
    }

    pub(super) fn change(&mut self, key: &[u8], value: Option<&[u8]>) {
        if self.snapshots().newest.is_some_and(|newest| keys::is_within(key, newest))
            && keys::split_inode_key(key).is_some_and(|(_, part, _)| part != InodePart::Extent)
            && !self.view.is_changed_lately(key)
        {
            self.unsaved.push(key.into());
        }
        self.view.change(key, value);
    }

    /// Those keys, and the snapshot to save them for.
    pub(super) fn take_unsaved(&mut self) -> Option<(SnapshotId, Vec<KeyBytes>)> {
        Some((self.snapshots().newest?.id, mem::take(&mut self.unsaved)))
    }

    /// Whether it has saved anything for a snapshot so far.
    pub fn has_saved(&self) -> bool {
        self.view
            .own
            .keys()
            .any(|key| [Table::Saved as u8, Table::SavedExtent as u8].contains(&key[0]))
    }

    /// A transaction that changes the newest snapshot must change no inode.
    pub fn set_snapshots(&mut self, state: SnapshotState) {
        self.put(keys::snapshot_state(), &state);
        self.view.snapshots = state;
        self.view.pending.changes_snapshots = true;
    }

    /// Has these slots' shards of the stripe deleted once this transaction is durable, except those that its
    /// record names then.
    pub fn discard(
        &mut self,
        stripe: StripeId,
        slots: impl IntoIterator<Item = Slot>,
    ) -> Result<()> {
        let earlier = self.get(&keys::discarded(stripe))?.into_iter().flatten();
        let slots = earlier.chain(slots).sorted().dedup().collect_vec();
        if slots.is_empty() {
            return Ok(());
        }
        self.put(keys::discarded(stripe), &slots);
        self.effects.discarded.push(stripe);
        self.view.pending.frees_stripes = true;
        Ok(())
    }

    /// Makes the next commit name a new checkpoint.
    pub fn set_checkpoint(&mut self, root: CheckpointRoot) {
        self.effects.root = Some(root);
        self.view.pending.count_txn();
    }

    /// Says that a value which may be large is going. The journal shows only its key, so nothing
    /// else tells how much space a checkpoint would give back.
    pub fn note_dropped(&mut self, bytes: usize) -> Result<()> {
        if bytes >= LARGE_VALUE {
            let before = self.get(&keys::dropped_bytes())?.unwrap_or(0);
            self.put(keys::dropped_bytes(), &before.saturating_add(bytes as u64));
        }
        Ok(())
    }
}

impl Deref for Txn {
    type Target = View;

    fn deref(&self) -> &View {
        &self.view
    }
}
