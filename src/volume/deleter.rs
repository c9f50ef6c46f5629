//! Deletes the shards of freed stripes, once the record that frees them is durable.

use crate::format::StripeId;
use crate::prelude::*;
use crate::stripes::StripeStore;

pub struct Deleter {
    store: Arc<StripeStore>,
    freed: Mutex<Vec<StripeId>>,
    /// Lets a writer who needs the space wait for deletions that are under way.
    deleting: Mutex<()>,
}

impl Deleter {
    pub fn new(store: Arc<StripeStore>) -> Self {
        Self { store, freed: Mutex::default(), deleting: Mutex::default() }
    }

    pub fn add(&self, stripes: &mut Vec<StripeId>) {
        self.freed.lock().append(stripes);
    }

    /// Deletes all that no reader has pinned.
    pub fn delete_freed(&self) {
        let _deleting = self.deleting.lock();
        let is_unpinned = |id: &mut _| !self.store.pins().holds(*id);
        let stripes = self.freed.lock().extract_if(.., is_unpinned).collect_vec();
        self.store.writer().delete(&stripes);
    }

    pub fn is_idle(&self) -> bool {
        self.freed.lock().is_empty() && !self.deleting.is_locked()
    }
}
