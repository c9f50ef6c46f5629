//! Ordered keys and atomic transactions, over the sled index.
//!
//! A transaction is visible at once, and stays pending in memory until the volume's committer has
//! put it in the journal. No disk of the pool is waited for under the store's lock, except to
//! rebuild an index that has failed.

mod compare;
mod index;
mod txn;
mod view;

pub use compare::compare_index;
#[cfg(any(test, fuzzing))]
pub use index::Manifest;
pub use index::{Index, IndexOptions, is_panic_contained, watch_for_endless_retries};
pub use txn::Txn;
pub use view::{Pending, View};

use crate::error::Result;
use crate::format::{Changes, Lsn};
use crate::prelude::*;

pub struct KvStore {
    index: Arc<Index>,
    view: RwLock<View>,
}

/// The store with its lock held, so that a commit can take all that is pending at one instant.
pub struct LockedKv<'a>(RwLockWriteGuard<'a, View>);

impl KvStore {
    pub fn new(index: Index) -> Self {
        let (index, (committing, pending)) = (Arc::new(index), Default::default());
        let view = View { index: index.clone(), committing, pending, table_versions: [0; 256] };
        Self { index, view: RwLock::new(view) }
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    /// No key changes while `look` runs.
    pub fn read<T>(&self, look: impl FnOnce(&View) -> T) -> T {
        look(&self.view.read())
    }

    /// Runs a transaction for a user, which the next `fsync` must make durable.
    pub fn write<T, E>(&self, body: impl FnOnce(&mut Txn) -> Result<T, E>) -> Result<T, E> {
        let mut view = self.view.write();
        let result = Txn::run(&mut view, body)?;
        view.pending.last_user_txn = view.pending.last_txn;
        Ok(result)
    }

    /// Runs a transaction of bookkeeping, which no `fsync` waits for.
    pub fn update<T, E>(&self, body: impl FnOnce(&mut Txn) -> Result<T, E>) -> Result<T, E> {
        self.lock().update(body)
    }

    pub fn lock(&self) -> LockedKv<'_> {
        LockedKv(self.view.write())
    }

    /// Moves the changes of a commit to the index, now that the journal has them at `lsn`.
    pub fn finish_commit(&self, changes: &Changes, lsn: Lsn) -> Result<()> {
        self.index.apply(changes, lsn)?;
        self.view.write().committing = Arc::default();
        Ok(())
    }
}

impl LockedKv<'_> {
    pub fn update<T, E>(&mut self, body: impl FnOnce(&mut Txn) -> Result<T, E>) -> Result<T, E> {
        Txn::run(&mut self.0, body)
    }

    /// Makes the next commit write a record, even if no key has changed.
    pub fn force_record(&mut self) {
        self.0.pending.count_txn();
    }

    /// Takes all that is pending. The changes stay visible until [`KvStore::finish_commit`].
    pub fn begin_commit(&mut self) -> (Pending, Arc<Changes>) {
        let Pending { last_txn, last_user_txn, .. } = self.0.pending;
        let next = Pending { last_txn, last_user_txn, ..Pending::default() };
        let mut pending = mem::replace(&mut self.0.pending, next);
        self.0.committing = Arc::new(mem::take(&mut pending.changes));
        (pending, self.0.committing.clone())
    }
}
