//! Deletes discarded shards: those of freed stripes, and those that a move has left behind.
//!
//! A stripe keeps a key with the slots that have yet to delete theirs. So neither a crash nor a disk
//! that is away leaves shards that only a full audit would find.

use super::buffer::WriteBuffer;
use crate::devices::Member;
use crate::error::{PoolError, Result};
use crate::format::{Role, Slot, StripeId, keys};
use crate::kv::{KvStore, Txn, View};
use crate::prelude::*;
use crate::stripes::{Pin, StripeStore};

pub struct Deleter {
    store: Arc<StripeStore>,
    kv: Arc<KvStore>,
    buffer: Arc<WriteBuffer>,
    /// Each with the end of its grace.
    due: Mutex<Vec<(StripeId, Instant)>>,
    /// Held from deciding what to delete until it has been.
    deleting: Mutex<()>,
    /// Oldest first.
    deleted: Mutex<VecDeque<Deleted>>,
}

struct Deleted {
    by: Member,
    stripes: Vec<StripeId>,
    at: Instant,
}

impl Deleter {
    pub fn new(store: Arc<StripeStore>, kv: Arc<KvStore>, buffer: Arc<WriteBuffer>) -> Self {
        let (due, deleting, deleted) = Default::default();
        Self { store, kv, buffer, due, deleting, deleted }
    }

    /// Takes stripes that have discarded shards, to be deleted once the `grace` has passed.
    pub fn add(&self, stripes: &mut Vec<StripeId>, grace: Duration) {
        let end = Instant::now() + grace;
        self.due.lock().extend(stripes.drain(..).map(|id| (id, end)));
    }

    /// For a caller who needs the space more than followers need the shards.
    pub fn delete_without_grace(&self) {
        let now = Instant::now();
        self.due.lock().iter_mut().for_each(|(_, end)| *end = now);
        self.delete_discarded();
    }

    /// Pins stripes that are to get shards on other disks. No deletion of theirs is under way then.
    pub fn pin_for_moving(&self, stripes: impl Iterator<Item = StripeId>) -> Vec<Pin> {
        let _deleting = self.deleting.lock();
        stripes.map(|id| self.store.pins().pin(id)).collect()
    }

    /// Deletes all that it safely can now.
    pub fn delete_discarded(&self) {
        let _deleting = self.deleting.lock();
        let now = Instant::now();
        let due =
            self.due.lock().extract_if(.., |(_, end)| *end <= now).map(|(id, _)| id).collect_vec();
        if due.is_empty() {
            return;
        }
        let (removed, mut shards) =
            (self.store.devices().roster().with_role(Role::Removed), Vec::new());
        for id in due.into_iter().sorted().dedup() {
            // Looked at first, since a stripe leaves these only after it has been recorded.
            let is_in_flight = self.buffer.holds(id) || self.store.pins().holds(id);
            match self.kv.update(|txn| {
                Ok((!is_in_flight).then(|| unwanted(txn, id, &removed)).transpose()?.flatten())
            }) {
                Ok(Some(slots)) => shards.extend(slots.into_iter().map(|slot| (slot, id))),
                Ok(None) => self.due.lock().push((id, now)),
                Err::<_, PoolError>(error) => log::warn!("cannot delete stripe {id} yet: {error}"),
            }
        }
        let deleted = self.store.writer().delete(shards.into_iter()).into_iter();
        self.deleted.lock().extend(deleted.map(|(by, stripes)| Deleted {
            by,
            stripes,
            at: Instant::now(),
        }));
    }

    /// Takes the deletions that were made at least this long ago off their keys. They are not flushed,
    /// so a disk that has been away since may have lost them, and is given them again by its audit.
    pub fn forget_deleted(&self, age: Duration) {
        let due = || self.deleted.lock().pop_front_if(|deleted| deleted.at.elapsed() >= age);
        let stands = |deleted: &Deleted| self.store.devices().is_attached(&deleted.by);
        for Deleted { by, stripes, .. } in std::iter::from_fn(due).filter(stands) {
            let forget = |txn: &mut Txn| {
                stripes
                    .iter()
                    .try_for_each(|&id| keep_only(txn, id, |slot| slot != by.slot).map(drop))
            };
            if let Err(error) = self.kv.update(forget) {
                log::warn!("cannot note what disk {} has deleted: {error}", by.slot);
            }
        }
    }

    pub fn is_idle(&self) -> bool {
        self.due.lock().is_empty() && !self.deleting.is_locked()
    }
}

/// The slots that are to delete their shard. `None` while a crash could bring back a record that names
/// them.
fn unwanted(txn: &mut Txn, id: StripeId, removed: &[Slot]) -> Result<Option<Vec<Slot>>> {
    if !View::is_durable(txn, &keys::stripe(id)) {
        return Ok(None);
    }
    let named =
        txn.get(&keys::stripe(id))?.map(|record| record.slots().collect_vec()).unwrap_or_default();
    keep_only(txn, id, |slot| !named.contains(&slot) && !removed.contains(&slot)).map(Some)
}

/// Shortens the list of a stripe's discarded shards, and returns what is left.
fn keep_only(txn: &mut Txn, id: StripeId, is_kept: impl Fn(Slot) -> bool) -> Result<Vec<Slot>> {
    let before = txn.get(&keys::discarded(id))?.unwrap_or_default();
    let kept = before.iter().copied().filter(|&slot| is_kept(slot)).collect_vec();
    match kept.len() {
        len if len == before.len() => {}
        0 => txn.delete(keys::discarded(id)),
        _ => txn.put(keys::discarded(id), &kept),
    }
    Ok(kept)
}
