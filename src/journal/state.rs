//! What all users of an open journal share.

use super::follow::{JournalFollower, Located};
use super::live::LiveJournal;
use super::quorum::Quorum;
use crate::devices::{Attachment, DeviceSet};
use crate::error::Result;
use crate::format::{JournalEntry, Lsn};
use crate::prelude::*;
use crate::stripes::StripeStore;

/// The journal as everyone but its writer sees it. No call on it waits for a commit.
pub struct Journal {
    store: Arc<StripeStore>,
    quorum: Quorum,
    live: Mutex<Arc<LiveJournal>>,
    follower: Mutex<JournalFollower>,
    grace: Mutex<Duration>,
}

impl Journal {
    pub fn new(
        store: Arc<StripeStore>,
        quorum: Quorum,
        live: LiveJournal,
        unconfirmed: Vec<Located>,
    ) -> Arc<Self> {
        let (live, follower) =
            (Mutex::new(Arc::new(live)), JournalFollower::new(unconfirmed).into());
        Arc::new(Self { store, quorum, live, follower, grace: Mutex::default() })
    }

    /// How long freed records and stripes are left on the disks, for followers that still need them.
    pub fn grace(&self) -> Duration {
        *self.grace.lock()
    }

    pub fn set_grace(&self, grace: Duration) {
        *self.grace.lock() = grace;
    }

    /// Publishes each record that another process has had acknowledged since the last call, and has `apply`
    /// take it. It waits for the disks for at most `patience`.
    pub fn follow(
        &self,
        patience: Duration,
        mut apply: impl FnMut(&JournalEntry) -> Result<()>,
    ) -> Result<()> {
        let records = self.follower.lock().poll(self.devices(), &self.live(), patience)?;
        let replicas = self.assume_replicas();
        let mut live = LiveJournal::clone(&self.live());
        records.iter().try_for_each(|(id, entry)| {
            live.push(*id, entry, replicas.clone());
            self.publish(&live);
            apply(entry)
        })
    }

    /// Takes all disks at hand for replicas. A follower does not know which they are, and the writer replaces any
    /// that fails.
    pub fn assume_replicas(&self) -> BTreeSet<Attachment> {
        let (mut live, replicas) = (
            LiveJournal::clone(&self.live()),
            BTreeSet::from_iter(self.devices().readable().attachments()),
        );
        live.segments.iter_mut().for_each(|segment| segment.replicas = replicas.clone());
        self.publish(&live);
        replicas
    }

    /// [`Self::follow`] has applied all that was acknowledged by then.
    pub fn current_as_of(&self) -> Option<Instant> {
        self.follower.lock().current_as_of()
    }

    /// Moves an observer's head on to an unconfirmed record that its index has from an earlier mount.
    pub fn extend_to(&self, lsn: Lsn) {
        let mut live = LiveJournal::clone(&self.live());
        for (id, entry) in self.follower.lock().take_up_to(lsn, live.head()) {
            let replicas = live.segments.last().map(|it| it.replicas.clone()).unwrap_or_default();
            live.push(id, &entry, replicas);
        }
        self.publish(&live);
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
