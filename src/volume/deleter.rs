//! Deletes the shards of freed stripes, once the record that frees them is durable.
//!
//! A freed stripe keeps a key until every slot's disk has deleted its shard. So neither a crash nor a
//! disk that is away leaves shards that only a full audit would find.

use crate::devices::Attachment;
use crate::format::{StripeId, keys};
use crate::kv::KvStore;
use crate::prelude::*;
use crate::stripes::StripeStore;

pub struct Deleter {
    store: Arc<StripeStore>,
    kv: Arc<KvStore>,
    freed: Mutex<Vec<StripeId>>,
    /// Lets a writer who needs the space wait for deletions that are under way.
    deleting: Mutex<()>,
    /// Oldest first.
    deleted: Mutex<VecDeque<Deleted>>,
}

/// Stripes that every slot's disk has deleted.
struct Deleted {
    stripes: Vec<StripeId>,
    at: Instant,
    by: Vec<Attachment>,
}

impl Deleter {
    pub fn new(store: Arc<StripeStore>, kv: Arc<KvStore>) -> Self {
        let (freed, deleting, deleted) = Default::default();
        Self { store, kv, freed, deleting, deleted }
    }

    /// Takes stripes that a durable record has freed.
    pub fn add(&self, stripes: &mut Vec<StripeId>) {
        self.freed.lock().append(stripes);
    }

    /// Deletes all that no reader has pinned.
    pub fn delete_freed(&self) {
        let _deleting = self.deleting.lock();
        let is_unpinned = |id: &mut _| !self.store.pins().holds(*id);
        let stripes = self.freed.lock().extract_if(.., is_unpinned).collect_vec();
        if stripes.is_empty() {
            return;
        }
        let by = self.store.devices().writable().attachments();
        if self.store.writer().delete(&stripes) {
            self.deleted.lock().push_back(Deleted { stripes, at: Instant::now(), by });
        }
    }

    /// Drops the keys of the stripes that were deleted at least this long ago. Deletions are not flushed,
    /// so a disk that has been away since may have lost them, and is given them again by its audit.
    pub fn forget_deleted(&self, age: Duration) {
        let due = || self.deleted.lock().pop_front_if(|deleted| deleted.at.elapsed() >= age);
        let stands =
            |deleted: &Deleted| deleted.by == self.store.devices().writable().attachments();
        for Deleted { stripes, .. } in std::iter::from_fn(due).filter(stands) {
            let Ok(()) = self.kv.update(|txn| {
                stripes.iter().for_each(|&id| txn.delete(keys::freed_stripe(id)));
                Ok::<_, std::convert::Infallible>(())
            });
        }
    }

    pub fn is_idle(&self) -> bool {
        self.freed.lock().is_empty() && !self.deleting.is_locked()
    }
}
