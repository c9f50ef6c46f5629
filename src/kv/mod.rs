//! Ordered keys and atomic transactions, over the sled index.
//!
//! A transaction is visible at once, and stays pending in memory until the volume's committer has
//! put it in the journal. Transactions take turns. A reader works on a view of what is pending,
//! so it waits for no transaction and for no other reader, whatever those are waiting for. Only a
//! [reopening](KvStore::reopen_index) of the index stops them all.
//!
//! The index below a view must not move past it. So a commit waits for the readers whose
//! views lack some of its changes, and only then lets those reach the disks and the index.

mod compare;
mod index;
mod pending_key;
mod txn;
mod undo;
mod view;

pub use compare::compare_index;
#[cfg(any(test, fuzzing))]
pub use index::Manifest;
pub use index::{Index, IndexOptions, is_panic_contained, watch_for_endless_retries};
pub use txn::{Effects, Txn};
pub use undo::AsOf;
use view::{Layers, SharedChanges, iter_changes};
pub use view::{Pending, View};

use crate::error::{PoolError, Result};
use crate::format::{Lsn, PackedChanges, SnapshotState, keys};
use crate::prelude::*;

pub struct KvStore {
    index: Arc<Index>,
    /// Held by a transaction, and by a commit while it takes what is pending.
    writer: Mutex<Effects>,
    /// It is locked only to be cloned, or changed in memory.
    latest: Mutex<Latest>,
    /// Readers hold the one of their view's phase. Nobody waits to read-lock the current one.
    readers: [RwLock<()>; 2],
    /// Only records of another process change the keys.
    is_following: AtomicBool,
}

#[derive(Default)]
struct Latest {
    layers: Arc<Layers>,
    pending: Pending,
    snapshots: SnapshotState,
    /// It alternates between 0 and 1 with each commit.
    phase: usize,
}

/// The store with transactions locked out, so that a commit can take all that is pending at one
/// instant.
pub struct LockedKv<'a> {
    store: &'a KvStore,
    effects: MutexGuard<'a, Effects>,
}

/// All that one commit carries.
pub struct Batch {
    pub changes: PackedChanges,
    pub effects: Effects,
    pub last_txn: u64,
}

/// A commit that has been begun, and has yet to wait for older readers.
pub struct BegunCommit<'a> {
    older_readers: &'a RwLock<()>,
    changes: SharedChanges,
    effects: Effects,
    last_txn: u64,
}

impl KvStore {
    pub fn new(index: Index) -> Result<Self> {
        let snapshots = index.get(&keys::snapshot_state())?.unwrap_or_default();
        let (latest, (writer, readers, is_following)) =
            (Mutex::new(Latest { snapshots, ..Latest::default() }), Default::default());
        Ok(Self { index: Arc::new(index), writer, latest, readers, is_following })
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    fn view(&self, latest: &Latest) -> View {
        View::new(self.index.clone(), latest.layers.clone(), latest.pending, latest.snapshots)
    }

    /// `look` sees the keys as they were when it began, while transactions go on. No stripe that it
    /// finds a record of is deleted before it ends. A commit waits for it, so it must not wait for a
    /// commit, nor call this store.
    pub fn read<T>(&self, look: impl FnOnce(&View) -> T) -> T {
        let latest = self.latest.lock();
        let (view, _reading) = (self.view(&latest), self.readers[latest.phase].read());
        drop(latest);
        look(&view)
    }

    pub fn pending(&self) -> Pending {
        self.latest.lock().pending
    }

    /// Runs a transaction for a user, which the next `fsync` must make durable.
    pub fn write<T, E: From<PoolError>>(
        &self,
        body: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        self.lock().run(true, body)
    }

    /// Runs a transaction of bookkeeping, which no `fsync` waits for.
    pub fn update<T, E: From<PoolError>>(
        &self,
        body: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        self.lock().update(body)
    }

    pub fn lock(&self) -> LockedKv<'_> {
        LockedKv { store: self, effects: self.writer.lock() }
    }

    /// Empties sled's cache, which nothing else does. All lookups and transactions wait meanwhile.
    pub fn reopen_index(&self) -> Result<()> {
        self.index.flush()?;
        let (_writer, _latest) = (self.writer.lock(), self.latest.lock());
        self.readers.iter().for_each(|readers| drop(readers.write()));
        self.index.reopen()
    }

    pub fn is_following(&self) -> bool {
        self.is_following.load(Ordering::SeqCst)
    }

    /// Refuses all transactions from now on. Drops the changes that have not been committed, and returns them.
    pub fn begin_following(&self) -> Result<PackedChanges> {
        let _writer = self.writer.lock();
        let snapshots = self.index.get(&keys::snapshot_state())?.unwrap_or_default();
        let mut latest = self.latest.lock();
        let Layers { pending, committing } = Arc::unwrap_or_clone(mem::take(&mut latest.layers));
        (latest.pending, latest.snapshots) = (latest.pending.emptied(), snapshots);
        self.is_following.store(true, Ordering::SeqCst);
        Ok(PackedChanges::of(iter_changes(&pending.union(committing))))
    }

    /// Applies another process's record, which the journal has published. Readers see all of it or none.
    pub fn follow(&self, changes: &PackedChanges, lsn: Lsn) -> Result<()> {
        let locked = self.lock();
        let mut view = self.view(&self.latest.lock());
        changes
            .iter()
            .filter(|(key, _)| !key.is_empty())
            .for_each(|(key, value)| view.change(key, value));
        let snapshots = view.get(&keys::snapshot_state())?.unwrap_or_default();
        let (own, pending) = (mem::take(&mut view.own), view.pending);
        drop(view);
        let mut latest = self.latest.lock();
        Arc::make_mut(&mut latest.layers).add(own);
        (latest.pending, latest.snapshots) = (pending, snapshots);
        drop(latest);
        self.finish_commit(&locked.begin_commit().wait_for_readers().changes, lsn)
    }

    /// Moves the changes of a commit to the index, now that the journal has them at `lsn`.
    pub fn finish_commit(&self, changes: &PackedChanges, lsn: Lsn) -> Result<()> {
        self.index.apply(changes, lsn)?;
        let mut latest = self.latest.lock();
        let committed = mem::take(&mut Arc::make_mut(&mut latest.layers).committing);
        // Freeing them takes a while.
        drop((latest, committed));
        Ok(())
    }
}

impl<'a> LockedKv<'a> {
    pub fn update<T, E: From<PoolError>>(
        &mut self,
        body: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        self.run(false, body)
    }

    /// Keeps all of `body`'s changes, or none if it fails.
    fn run<T, E: From<PoolError>>(
        &mut self,
        is_users: bool,
        body: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut txn = Txn::new(self.store.view(&self.store.latest.lock()));
        let result = body(&mut txn)?;
        txn.save_old_values()?;
        // The view goes first, so that the map is changed in place unless a reader has it.
        let (snapshots, (changes, mut pending, effects)) = (txn.snapshots(), txn.into_parts());
        if !changes.is_empty() {
            if self.store.is_following() {
                return Err(PoolError::Follower.into());
            }
            pending.count_txn();
            self.store.index.note_use();
        }
        if is_users {
            pending.last_user_txn = pending.last_txn;
        }
        self.effects.absorb(effects);
        let mut latest = self.store.latest.lock();
        pending.memory -= Arc::make_mut(&mut latest.layers).add(changes);
        (latest.pending, latest.snapshots) = (pending, snapshots);
        Ok(result)
    }

    /// Makes the next commit write a record, even if no key has changed.
    pub fn force_record(&mut self) {
        self.store.latest.lock().pending.count_txn();
    }

    /// Takes all that is pending. The changes stay visible until [`KvStore::finish_commit`].
    pub fn begin_commit(mut self) -> BegunCommit<'a> {
        let Latest { layers, pending, phase, .. } = &mut *self.store.latest.lock();
        let (layers, last_txn) = (Arc::make_mut(layers), pending.last_txn);
        layers.committing = mem::take(&mut layers.pending);
        *pending = pending.emptied();
        let older_readers = &self.store.readers[mem::replace(phase, 1 - *phase)];
        let (changes, effects) = (layers.committing.clone(), mem::take(&mut *self.effects));
        BegunCommit { older_readers, changes, effects, last_txn }
    }
}

impl BegunCommit<'_> {
    pub fn wait_for_readers(self) -> Batch {
        let changes = PackedChanges::of(iter_changes(&self.changes));
        drop(self.older_readers.write());
        Batch { changes, effects: self.effects, last_txn: self.last_txn }
    }
}
