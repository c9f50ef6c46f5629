//! All keys as of one commit, read from the checkpoint and the journal while commits go on.

use super::Volume;
use super::checkpointer::LastFailure;
use crate::error::Result;
use crate::format::{StoredEntry, StripeId};
use crate::journal::LiveJournal;
use crate::prelude::*;
use crate::stripes::StripeStore;

pub struct Committed<'a> {
    store: &'a StripeStore,
    live: Arc<LiveJournal>,
    _no_checkpoint: MutexGuard<'a, LastFailure>,
}

impl<'a> Committed<'a> {
    /// `None` while part of the checkpoint or of the journal cannot be read.
    pub fn open(volume: &'a Volume) -> Result<Option<Self>> {
        let _no_checkpoint = volume.checkpointer.hold();
        let committed =
            Self { store: volume.stripes(), live: volume.journal.live(), _no_checkpoint };
        Ok((!volume.checkpointer.is_journal_damaged()?).then_some(committed))
    }

    /// The stripes that have bytes in the journal. Some may have been sealed since.
    pub fn open_stripes(&self) -> Result<BTreeSet<StripeId>> {
        self.live.tails(self.store.devices()).map_ok(|tail| tail.stripe).collect()
    }

    /// Visits the keys in order, and leaves out the tables of later releases.
    pub fn for_each(&self, mut visit: impl FnMut(StoredEntry) -> Result<()>) -> Result<()> {
        self.live.for_each_key(self.store, &mut |key, value| {
            StoredEntry::parse(key, value).map_or(Ok(()), &mut visit)
        })
    }
}
