//! Deletes the shards of freed stripes, once the record that frees them is durable.
//!
//! A stripe stays listed as freed until every slot's disk has deleted its shard. So neither a crash
//! nor a disk that is away leaves shards that only a listing would find.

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
    /// Those that every disk has deleted, with the time, oldest first.
    deleted: Mutex<VecDeque<(Instant, Vec<StripeId>)>>,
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
        if !stripes.is_empty() && self.store.writer().delete(&stripes) {
            self.deleted.lock().push_back((Instant::now(), stripes));
        }
    }

    /// Stops listing the stripes that were deleted at least this long ago. Deletions are not flushed, so
    /// a power cut can undo the latest.
    pub fn unlist_deleted(&self, age: Duration) {
        while let Some((_, stripes)) =
            { self.deleted.lock().pop_front_if(|(at, _)| at.elapsed() >= age) }
        {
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
