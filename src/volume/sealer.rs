//! Moves closed stripes from the write buffer to the disks, and records them in the stripe table.

use super::buffer::{Appended, Seal, WriteBuffer};
use super::stripe_table::{StripeEditor, StripeTable};
use crate::error::Result;
use crate::format::Purpose;
use crate::kv::KvStore;
use crate::prelude::*;
use crate::stripes::{Shortfall, StripeStore};

pub struct Sealer {
    kv: Arc<KvStore>,
    buffer: Arc<WriteBuffer>,
    store: Arc<StripeStore>,
}

impl Sealer {
    pub fn new(store: Arc<StripeStore>, kv: Arc<KvStore>, buffer: Arc<WriteBuffer>) -> Self {
        Self { store, kv, buffer }
    }

    /// Stores the shards of bytes that the buffer withholds from commits, if it does.
    pub fn store_withheld(&self, appended: &mut Appended) {
        let Some(data) = appended.withheld.take() else { return };
        let id = appended.range.stripe;
        let stored = self.store.writer().seal(id, Purpose::Files, &data, Shortfall::Shard);
        let stored = stored.inspect_err(|error| log::warn!("cannot seal stripe {id} yet: {error}"));
        self.buffer.end_withholding(id, stored.ok());
    }

    /// Seals one closed stripe, and returns whether there was one. Any thread may call this, so
    /// writers and commits seal for themselves instead of depending on a background thread.
    pub fn seal_next(&self) -> Result<bool> {
        let Some((id, seal)) = self.buffer.begin_seal() else { return Ok(false) };
        // Nothing can come to refer to the stripe any more, so an unused one need not be written.
        let is_in_use = self.kv.read(|view| StripeTable::of(view).is_in_use(id));
        let sealed = is_in_use.and_then(|is_in_use| match seal {
            Seal::Record(record) => Ok(Some(record)),
            Seal::Store(data, shortfall) => {
                let store = || self.store.writer().seal(id, Purpose::Files, &data, shortfall);
                is_in_use.then(store).transpose()
            }
        });
        // The lock is kept to the end, so that no commit finds the stripe both recorded and buffered.
        let (geometry, mut kv) = (self.store.devices().geometry(), self.kv.lock());
        let recorded = sealed.and_then(|record| {
            kv.update(|txn| match record {
                Some(record) => StripeEditor::of(txn).insert_sealed(id, &record, geometry),
                None => StripeEditor::of(txn).free(id),
            })
        });
        self.buffer.end_seal(id, recorded.is_ok());
        recorded.map(|()| true)
    }
}
