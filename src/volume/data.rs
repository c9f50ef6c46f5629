//! Reads files' bytes, from the write buffer or from sealed stripes.

use super::buffer::WriteBuffer;
use super::open_stripes::OpenStripes;
use super::stripe_table::StripeTable;
use crate::error::{PoolError, Result};
use crate::format::{Codec, StripeRange, StripeRecord};
use crate::kv::{KvStore, View};
use crate::prelude::*;
use crate::stripes::{Pin, Prefetch, Stripe, StripeRead, StripeStore, concat_pieces};

/// Bytes that can be fetched after the view that found them is gone, whatever is freed meanwhile.
pub enum DataSource {
    Copied(Bytes),
    Sealed { pin: Pin, record: Arc<StripeRecord>, at: StripeRange },
}

pub struct DataReader {
    buffer: Arc<WriteBuffer>,
    store: Arc<StripeStore>,
    /// Those of another process, which this one follows.
    pub(super) followed: OpenStripes,
}

impl DataSource {
    /// The strongest in its stripe, if that is sealed.
    pub fn codec(&self) -> Codec {
        self.as_read().map_or(Codec::None, |read| read.stripe.record.frames.codec)
    }

    fn as_read(&self) -> Option<StripeRead<'_>> {
        let Self::Sealed { pin, record, at } = self else { return None };
        Some(StripeRead { stripe: Stripe { id: pin.id, record }, range: at.range() })
    }
}

impl DataReader {
    pub fn new(store: Arc<StripeStore>, buffer: Arc<WriteBuffer>, followed: OpenStripes) -> Self {
        Self { store, buffer, followed }
    }

    /// Finds the bytes of an extent. `previous` saves decoding a record again when neighbours share
    /// a stripe.
    pub fn locate(
        &self,
        view: &View,
        at: StripeRange,
        previous: Option<&DataSource>,
    ) -> Result<DataSource> {
        let id = at.stripe;
        let record = match previous {
            Some(DataSource::Sealed { pin, record, .. }) if pin.id == id => record.clone(),
            _ if let Some(bytes) = self.buffer.read(at) => return bytes.map(DataSource::Copied),
            _ if let Some(record) = StripeTable::of(view).get(id)? => Arc::new(record),
            _ => {
                return self
                    .followed
                    .read(at)
                    .map(DataSource::Copied)
                    .ok_or(PoolError::NoRecord(id));
            }
        };
        Ok(DataSource::Sealed { pin: self.store.pins().pin(id), record, at })
    }

    /// Returns their bytes end to end.
    pub fn fetch(&self, sources: &[DataSource]) -> Result<Bytes> {
        let reads = sources.iter().filter_map(DataSource::as_read).collect_vec();
        let (mut read, mut pieces) = (self.store.reader().read(&reads)?.into_iter(), Vec::new());
        for source in sources {
            match source {
                DataSource::Copied(bytes) => pieces.push(bytes.clone()),
                DataSource::Sealed { .. } => pieces.extend(read.next().unwrap_or_default()),
            }
        }
        Ok(concat_pieces(pieces))
    }

    /// Starts to fetch these bytes, for the reads that come while the result is held.
    pub fn prefetch(&self, kv: &KvStore, ranges: Vec<StripeRange>) -> Result<Vec<Arc<Prefetch>>> {
        let (mut sealed, mut reads) = (Vec::new(), Vec::new());
        for (id, within) in ranges.into_iter().into_group_map_by(|at| at.stripe) {
            let record = kv.read(|view| StripeTable::of(view).get(id))?;
            sealed.extend(record.map(|record| (id, record, within)));
        }
        for &(id, ref record, ref within) in &sealed {
            let stripe = Stripe { id, record };
            reads.extend(within.iter().map(|at| StripeRead { stripe, range: at.range() }));
        }
        Ok(self.store.reader().prefetch(&reads))
    }
}
