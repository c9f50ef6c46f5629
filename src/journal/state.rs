//! What all users of an open journal share.

use super::live::LiveJournal;
use super::quorum::Quorum;
use crate::devices::DeviceSet;
use crate::prelude::*;
use crate::stripes::StripeStore;

/// The journal as everyone but its writer sees it. No call on it waits for a commit.
pub struct Journal {
    store: Arc<StripeStore>,
    quorum: Quorum,
    live: Mutex<Arc<LiveJournal>>,
}

impl Journal {
    pub fn new(store: Arc<StripeStore>, quorum: Quorum, live: LiveJournal) -> Arc<Self> {
        Arc::new(Self { store, quorum, live: Mutex::new(Arc::new(live)) })
    }

    pub fn stripes(&self) -> &Arc<StripeStore> {
        &self.store
    }

    pub fn devices(&self) -> &DeviceSet {
        self.store.devices()
    }

    pub fn quorum(&self) -> &Quorum {
        &self.quorum
    }

    /// As the writer last published it.
    pub fn live(&self) -> Arc<LiveJournal> {
        self.live.lock().clone()
    }

    pub(super) fn publish(&self, live: &LiveJournal) {
        *self.live.lock() = Arc::new(live.clone());
    }
}
