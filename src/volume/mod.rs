//! What the filesystem stores on: transactions on keys, and bytes that are appended to stripes.
//!
//! [`Volume`] connects the parts in this folder, each of which has one job. Locks are taken in the
//! order merger, checkpointer, committer, key-value store, write buffer. `appending` comes before the last
//! two, and is never held during a commit.

mod bookkeeping;
mod buffer;
mod checkpoint_policy;
mod checkpointer;
mod committer;
mod data;
mod deleter;
mod follow;
mod membership;
mod merger;
mod open;
mod open_stripes;
mod pace;
mod passphrase;
mod resize;
mod sealer;
mod settings;
mod space;
mod stripe_table;
mod upgrade;
mod verify;

pub use bookkeeping::{clear_errors, record_faults, record_repair};
#[cfg(test)]
pub use buffer::MAX_TAIL;
pub use buffer::{Appended, WriteBuffer, WriteStream};
pub use checkpoint_policy::{Scope, Urgency};
pub use checkpointer::Checkpointer;
use committer::Committer;
pub use data::{DataReader, DataSource};
use deleter::Deleter;
pub use membership::{
    MembershipChange, check_dispensable, commit_to, label_new_pool, recreate_disks,
};
pub use merger::Merger;
pub use open::open_volume;
pub use passphrase::change_passphrase;
pub use resize::*;
pub use settings::{change_settings, settings};
pub use space::{
    DiskLimit, Growth, OVERDRAFT, PENDING_MEMORY, PoolLoad, PoolSpace, SpaceAccount,
    limit_of_blank, with_overhead,
};
pub use stripe_table::{StripeEditor, StripeTable};
pub use upgrade::{check_format_2, upgrade};
pub use verify::{discard_orphans, verify_index, verify_journal, verify_superblocks};

use crate::devices::DeviceSet;
use crate::error::{PoolError, Result};
use crate::format::{Codec, Key, StripeId};
use crate::journal::{Journal, LiveJournal, Metadata, Quorum, Stamper};
use crate::kv::{KvStore, Pending, Txn, View};
use crate::prelude::*;
use crate::stripes::StripeStore;

const COMMIT_INTERVAL: Duration = Duration::from_secs(5);
/// A writer who has just filled a stripe commits if changes have waited this long. The timed
/// commit would cut its next stripe short, and short stripes cost more to repair.
const EARLY_COMMIT: Duration = Duration::from_secs(4);
const SEAL_IDLE_AFTER: Duration = Duration::from_secs(5);

/// How long freed stripes and records are kept for followers, while the pool has this much room to spare.
const GRACE: Duration = Duration::from_secs(2);
const LEAST_ROOM_FOR_GRACE: i128 = 256 << 20;

/// An unmount leaves a larger merge of the checkpoint's runs to the next mount.
const MAX_MERGE_AT_CLOSE: u64 = 16 << 20;

pub struct Volume {
    journal: Arc<Journal>,
    kv: Arc<KvStore>,
    buffer: Arc<WriteBuffer>,
    data: DataReader,

    space: Arc<SpaceAccount>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    merger: Merger,
    /// Held from checking that bytes fit until they are in the buffer.
    appending: Mutex<()>,
    changing_passphrase: Mutex<()>,
}

impl Volume {
    pub fn devices(&self) -> &DeviceSet {
        self.journal.devices()
    }

    pub fn stripes(&self) -> &StripeStore {
        self.journal.stripes()
    }

    pub fn live_journal(&self) -> Arc<LiveJournal> {
        self.journal.live()
    }

    pub fn quorum(&self) -> &Quorum {
        self.journal.quorum()
    }

    pub fn stamper(&self) -> &Stamper {
        &self.committer.stamper
    }

    pub fn kv(&self) -> &KvStore {
        &self.kv
    }

    pub fn buffer(&self) -> &WriteBuffer {
        &self.buffer
    }

    pub fn data(&self) -> &DataReader {
        &self.data
    }

    pub fn deleter(&self) -> &Deleter {
        &self.committer.deleter
    }

    pub fn space(&self) -> &SpaceAccount {
        &self.space
    }

    pub fn committer(&self) -> &Committer {
        &self.committer
    }

    pub fn checkpointer(&self) -> &Checkpointer {
        &self.checkpointer
    }

    pub fn merger(&self) -> &Merger {
        &self.merger
    }

    pub fn is_writable(&self) -> bool {
        self.journal.quorum().is_writable()
    }

    pub fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>> {
        self.kv.read(|view| view.get(key))
    }

    pub fn read<T>(&self, look: impl FnOnce(&View) -> T) -> T {
        self.kv.read(look)
    }

    pub fn stripe_table<T>(&self, look: impl FnOnce(StripeTable) -> T) -> T {
        self.kv.read(|view| look(StripeTable::of(view)))
    }

    /// All keys as of the last commit, from the disks. `None` while some of them cannot be read.
    pub fn stored_metadata(&self) -> Result<Option<Metadata<'_>>> {
        let is_readable = !self.checkpointer.is_journal_damaged()?;
        is_readable.then(|| Metadata::latest(&self.journal)).transpose()
    }

    /// Whether the stripe is in use and may have no record yet. One that is not has its record in
    /// every later view, if it has any.
    pub fn is_in_flight(&self, id: StripeId) -> bool {
        self.buffer.holds(id) || self.journal.stripes().pins().holds(id)
    }

    /// No stripe before this one is in flight, or ever will be on its way to a record.
    pub fn first_in_flight(&self) -> Option<StripeId> {
        let next = self.quorum().next_stripe_id()?;
        let buffered = self.buffer.stripes().into_iter().map(|stripe| stripe.id);
        buffered.chain(self.stripes().pins().oldest()).chain([next]).min()
    }

    /// Runs a transaction for a user. [`Self::sync`] makes it durable.
    pub fn write<T, E: From<PoolError>>(
        &self,
        body: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        self.admit_change()?;
        self.kv.write(body)
    }

    /// Runs a transaction of bookkeeping. If too much is pending, it commits first or fails.
    pub fn update<T, E: From<PoolError>>(
        &self,
        body: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        if self.space.is_pending_full() {
            self.journal.quorum().check().and_then(|()| self.commit())?;
        }
        self.kv.update(body)
    }

    /// Copies a leading part of `data` into an open stripe. The caller makes an extent refer to it,
    /// straight on the [key-value store](Self::kv), and then calls [`Self::finish_append`]. It must
    /// not commit in between, since a commit may wait for that very stripe.
    ///
    /// A large append beside frequent commits also waits until its stripe is on the disks.
    ///
    /// The pool's codec is used, unless `least` is stronger. The bytes must fit even if they do not shrink.
    /// So many of them as are `preallocated` have their space already.
    pub fn append(
        &self,
        stream: WriteStream,
        least: Codec,
        data: &[u8],
        preallocated: u64,
    ) -> Result<Appended<'_>> {
        loop {
            self.admit_change()?;
            let appending = self.appending.lock();
            self.space.reserve_for_append(stream, data.len() as u64, preallocated)?;
            let appended =
                self.buffer.append(stream, self.stripes().writer().codec().max(least), data);
            drop(appending);
            if let Some(mut appended) = appended {
                self.committer.sealer.store_withheld(&mut appended);
                return Ok(appended);
            }
            if !self.committer.with_retries(|| self.committer.sealer.seal_next())? {
                self.buffer.wait_to_append(stream);
            }
        }
    }

    /// Lets the stripe be sealed, and returns how many bytes were appended.
    pub fn finish_append(&self, appended: Appended) -> usize {
        let Appended { range, is_last, .. } = appended;
        drop(appended);
        if is_last
            && self.has_waited(EARLY_COMMIT)
            && let Err(error) = self.commit()
        {
            log::warn!("cannot commit yet: {error}");
        }
        range.len as usize
    }

    /// Waits until a user's change may be added, or says why none may.
    fn admit_change(&self) -> Result<()> {
        self.committer.wait_until_writable()?;
        self.checkpointer.keep_journal_short();
        if self.space.is_pending_full() { self.commit() } else { Ok(()) }
    }

    /// Returns once all that users have changed so far is durable.
    pub fn sync_own_changes(&self) -> Result<()> {
        self.committer.commit_user_changes()?;
        self.checkpointer.replace_unreadable_records()
    }

    /// Like [`Self::sync_own_changes`], also for what a crash has left visible. The last record
    /// before a crash may be on one disk alone, until this writer's first.
    pub fn sync(&self) -> Result<()> {
        let is_unproven = || self.journal.live().head() != self.devices().watermarks().commit_lsn;
        if !self.journal.quorum().is_active()
            && self.journal.quorum().check_access().is_ok()
            && is_unproven()
        {
            self.committer.wait_until_writable()?;
        }
        self.sync_own_changes()
    }

    /// Like [`Self::sync_own_changes`], for bookkeeping too.
    pub fn commit(&self) -> Result<()> {
        self.committer.commit()
    }

    /// Commits, and deletes the shards that this has freed.
    pub fn commit_and_delete(&self) -> Result<()> {
        self.commit().map(|()| self.committer.deleter.delete_without_grace())
    }

    /// Has what is freed from now on outlast the followers' use of it, if there is room for that.
    pub fn review_grace(&self) {
        let has_room = self.space.limits().for_users >= LEAST_ROOM_FOR_GRACE;
        self.journal.set_grace(if has_room { GRACE } else { Duration::ZERO });
    }

    /// Commits if changes have waited long enough, if they free space, or if a writer would soon
    /// have to.
    pub fn commit_if_due(&self) -> Result<()> {
        let is_urgent = self.kv.read(|view| {
            let Pending { frees_stripes, memory, .. } = view.pending();
            view.is_committing() || *frees_stripes || *memory > PENDING_MEMORY.end() / 2
        });
        let is_due = is_urgent || self.has_waited(COMMIT_INTERVAL);
        if is_due && self.is_writable() { self.commit() } else { Ok(()) }
    }

    fn has_waited(&self, time: Duration) -> bool {
        self.kv.pending().since.is_some_and(|since| since.elapsed() >= time)
    }

    /// Seals a stripe that is full or idle. With none, it waits briefly or until `stops` is true.
    pub fn seal_or_wait(&self, stops: impl Fn() -> bool) -> Result<()> {
        self.buffer.close_idle(SEAL_IDLE_AFTER);
        if !self.committer.sealer.seal_next()? {
            self.buffer.wait_to_seal(stops);
        }
        Ok(())
    }

    /// Records the faults that readers have reported.
    pub fn record_faults(&self) -> Result<()> {
        self.update(|txn| record_faults(txn, self.devices()))
    }

    /// The same for a caller who must not wait. It does nothing if too much waits to be committed.
    pub fn try_record_faults(&self) -> Result<()> {
        let may = !self.devices().faults().is_empty()
            && !self.space.is_pending_full()
            && !self.is_following();
        if may { self.kv.update(|txn| record_faults(txn, self.devices())) } else { Ok(()) }
    }

    /// Brings the journal and the superblocks to full redundancy.
    pub fn restore_redundancy(&self) -> Result<()> {
        self.committer.replicate_journal().map(|()| self.committer.stamper.stamp_arrivals())
    }

    /// Whether nothing waits to be sealed or committed.
    pub fn is_idle(&self) -> bool {
        // A seal empties the buffer only after it has recorded its stripe.
        self.buffer.bytes() == 0 && self.kv.pending().since.is_none()
    }

    /// Whether the disks hold just the shards that the records name.
    pub fn is_settled(&self) -> bool {
        self.is_idle()
            && !self.kv.read(View::is_committing)
            && self.committer.deleter.is_idle()
            && !self.checkpointer.is_busy()
            && !self.merger.is_busy()
    }

    /// Makes users' changes durable, which is all that can fail, and then cleans up.
    pub fn close(&self) -> Result<()> {
        if self.is_following() {
            return Ok(());
        }
        self.sync_own_changes()?;
        if self.is_writable() {
            self.journal.set_grace(Duration::ZERO);
            let sealed = self.committer.seal_all();
            let cleaned = sealed.and_then(|()| self.checkpointer.checkpoint_if(Urgency::WhenIdle));
            let cleaned =
                cleaned.and_then(|()| self.merger.merge_if_due(MAX_MERGE_AT_CLOSE, || false));
            self.devices().update_history(|history| history.writer = None);
            let confirmed = self.confirm_deletions();
            match cleaned.and(confirmed) {
                Ok(()) => self.space.shrink_reserves(),
                Err(error) => log::warn!("all is durable, but some cleanup is left to do: {error}"),
            }
        }
        Ok(())
    }

    /// Like [`Self::close`], and leaves the cleaning up to the next writer, who is waiting.
    pub fn hand_over(&self) -> Result<()> {
        self.sync_own_changes()?;
        self.devices().update_history(|history| history.writer = None);
        self.committer.stamper.restamp_if_behind();
        Ok(())
    }

    /// Leaves no deletion, commit or stamp to be made later.
    pub fn confirm_deletions(&self) -> Result<()> {
        self.committer.deleter.delete_without_grace();
        self.committer.stamper.trim_if_due();
        // With the stamps' flushes, the disks' filesystems commit the deletions too.
        self.committer.stamper.restamp_if_behind();
        self.committer.deleter.forget_deleted(Duration::ZERO);
        let committed = self.commit();
        self.committer.stamper.restamp_if_behind();
        committed
    }

    /// Unlocks the index and the disks, for the next process to have.
    pub fn release(&self) {
        self.kv.index().close();
        self.devices().release_all();
    }
}
