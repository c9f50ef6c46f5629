//! Stripes that are not sealed yet, put together from the tails in the journal's records.

use super::stripe_table::StripeTable;
use crate::error::Result;
use crate::format::{FormatError, Lsn, MAX_STRIPE_BYTES, StripeId, StripeRange, Tail};
use crate::journal::Journal;
use crate::kv::View;
use crate::prelude::*;

#[derive(Default)]
pub struct OpenStripes(Mutex<BTreeMap<StripeId, OpenStripe>>);

#[derive(Default)]
struct OpenStripe {
    bytes: Vec<u8>,
    /// No later record has added to it.
    last_record: u64,
}

impl OpenStripes {
    /// An observer also keeps those that nothing refers to, since their writer may go on filling them.
    pub fn read_all(view: &View, journal: &Journal) -> Result<Self> {
        let (open, live, table) = (Self::default(), journal.live(), StripeTable::of(view));
        let is_open = |id| -> Result<bool> {
            Ok((journal.devices().is_observer() || table.is_in_use(id)?)
                && table.get(id)?.is_none())
        };
        for tail in live.tails(journal.devices()) {
            let tail = tail?;
            let is_known = open.0.lock().contains_key(&tail.stripe);
            if (is_known || is_open(tail.stripe)?)
                && !open.add(&tail, live.head())
                && table.is_in_use(tail.stripe)?
            {
                return Err(FormatError::Damaged("the journal lacks part of an open stripe").into());
            }
        }
        Ok(open)
    }

    /// Returns false unless the tail goes on where the stripe ends.
    pub fn add(&self, Tail { stripe, offset, bytes }: &Tail, record: Lsn) -> bool {
        let mut stripes = self.0.lock();
        let open = stripes.entry(*stripe).or_default();
        open.last_record = record.number;
        let fits = *offset == open.bytes.len() && offset + bytes.len() <= MAX_STRIPE_BYTES;
        fits.then(|| open.bytes.extend_from_slice(bytes)).is_some()
    }

    /// Drops those that have been sealed or freed. A checkpoint ends all that were open at its `base`.
    pub fn drop_closed(&self, view: &View, base: Lsn) -> Result<()> {
        let open = self.0.lock().iter().map(|(&id, open)| (id, open.last_record)).collect_vec();
        for (id, last_record) in open {
            if last_record <= base.number || StripeTable::of(view).get(id)?.is_some() {
                self.0.lock().remove(&id);
            }
        }
        Ok(())
    }

    pub fn read(&self, at: StripeRange) -> Option<Bytes> {
        self.0.lock().get(&at.stripe)?.bytes.get(at.range()).map(Bytes::copy_from_slice)
    }

    pub fn take(&self) -> impl Iterator<Item = (StripeId, Vec<u8>)> {
        mem::take(&mut *self.0.lock()).into_iter().map(|(id, open)| (id, open.bytes))
    }
}
