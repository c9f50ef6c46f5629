//! Frees shards that no record came to name, which a crash or an absent disk leaves behind.

use std::collections::{BTreeMap, BTreeSet};

use super::catalog::record_key;
use super::{Meta, Result, View};
use crate::disk::StripeId;

impl Meta {
    /// Frees those of `candidates` that nothing knows of: neither this process, nor the journal
    /// and checkpoint. The index alone is not proof enough to delete on.
    pub fn free_orphans(&self, candidates: &BTreeSet<StripeId>) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        let mut unknown: BTreeMap<_, _> =
            candidates.iter().map(|&id| (record_key(id).0, id)).collect();
        self.live.get().for_each_key(&self.store, |key, _| {
            unknown.remove(key);
            Ok(())
        })?;
        self.maintain(|txn| {
            for id in unknown.into_values() {
                if !self.knows(txn, id)? {
                    txn.free_stripe(id)?;
                }
            }
            Ok(())
        })
    }

    /// Whether the stripe is recorded, or on its way to being so.
    pub fn knows(&self, view: &View, id: StripeId) -> Result<bool> {
        Ok(view.staging.data(id).is_some()
            || self.store.pins.holds(id)
            || view.stripe(id)?.is_some())
    }
}
