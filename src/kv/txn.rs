//! A transaction: changes that are kept all together, or not at all.

use std::ops::Deref;

use super::view::{Pending, View};
use crate::format::{CheckpointRoot, Key, KeyBytes, StripeId, encode_value};
use crate::prelude::*;

/// Roughly what a map entry costs beyond its bytes.
const CHANGE_OVERHEAD: usize = 96;

/// Reads through it see its own changes.
pub struct Txn<'a> {
    view: &'a mut View,
    undo: Vec<Undo>,
}

struct Undo {
    key: KeyBytes,
    /// What was pending for the key, if anything was.
    before: Option<Option<Vec<u8>>>,
}

impl Txn<'_> {
    /// Keeps all of `body`'s changes, or none if it fails.
    pub(super) fn run<T, E>(
        view: &mut View,
        body: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        let (freed, Pending { memory, dropped_bytes, .. }) =
            (view.pending.freed.len(), &view.pending);
        let counts = (*memory, *dropped_bytes);
        let mut txn = Txn { view, undo: Vec::new() };
        let result = body(&mut txn);
        let (undo, pending) = (txn.undo, &mut txn.view.pending);
        if result.is_err() {
            pending.freed.truncate(freed);
            (pending.memory, pending.dropped_bytes) = counts;
            for Undo { key, before } in undo.into_iter().rev() {
                match before {
                    Some(before) => pending.changes.insert(key, before),
                    None => pending.changes.remove(&key),
                };
            }
        } else if !undo.is_empty() || pending.freed.len() > freed {
            pending.count_txn();
        }
        result
    }

    pub fn put<T: Serialize>(&mut self, key: Key<T>, value: &T) {
        self.change(key.as_bytes(), Some(encode_value(value)));
    }

    pub fn delete<T>(&mut self, key: Key<T>) {
        self.change(key.as_bytes(), None);
    }

    /// Has the stripe's shards deleted once this transaction is durable.
    pub fn free_after_commit(&mut self, stripe: StripeId) {
        self.view.pending.freed.push(stripe);
    }

    /// Makes the next commit name a new checkpoint. This must be the transaction's last step.
    pub fn set_checkpoint(&mut self, root: CheckpointRoot) {
        self.view.pending.root = Some(root);
    }

    /// Says that a value which may be large is going. The journal shows only its key, so nothing
    /// else tells how much space a checkpoint would give back.
    pub fn note_dropped(&mut self, bytes: usize) {
        let dropped = &mut self.view.pending.dropped_bytes;
        *dropped = dropped.saturating_add(bytes as u64);
    }

    fn change(&mut self, key: &[u8], value: Option<Vec<u8>>) {
        let cost = |value: &Option<Vec<u8>>| {
            key.len() + value.as_ref().map_or(0, Vec::len) + CHANGE_OVERHEAD
        };
        self.view.table_versions[usize::from(key[0])] += 1;
        let pending = &mut self.view.pending;
        pending.memory += cost(&value);
        let before = pending.changes.insert(key.into(), value);
        pending.memory -= before.as_ref().map_or(0, cost);
        self.undo.push(Undo { key: key.into(), before });
    }
}

impl Deref for Txn<'_> {
    type Target = View;
    fn deref(&self) -> &View {
        self.view
    }
}
