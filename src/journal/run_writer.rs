//! Stores one run of a checkpoint as stripes.

use super::state::Journal;
use crate::code::Geometry;
use crate::error::{PoolError, Result};
use crate::format::*;
use crate::prelude::*;
use crate::stripes::{PaddedStripe, Pin, Shortfall, stripe_capacity};
use crate::sys::Buffer;

/// More than any one key and its value.
const MAX_ENTRY_BYTES: usize = 128 << 10;

/// Its stripes stay pinned, so that they are not taken for orphans before a record names them.
pub struct RunWriter<'a> {
    journal: &'a Journal,
    geometry: Geometry,
    bytes: Buffer,
    /// One change, on its way to `bytes`.
    packed: Vec<u8>,
    first_key: Vec<u8>,
    sealed: Vec<RunStripe>,
    pins: Vec<Pin>,
}

impl<'a> RunWriter<'a> {
    pub fn new(journal: &'a Journal) -> Self {
        let geometry = journal.stripes().writer().current_geometry();
        let (bytes, packed, first_key, sealed, pins) = Default::default();
        Self { journal, geometry, bytes, packed, first_key, sealed, pins }
    }

    /// Changes come in key order.
    pub fn add(&mut self, change: Change) -> Result<()> {
        if self.bytes.len() >= stripe_capacity(self.geometry) - MAX_ENTRY_BYTES {
            self.seal()?;
        }
        if self.bytes.is_empty() {
            self.bytes = Buffer::with_capacity(stripe_capacity(self.geometry));
            if self.journal.devices().written_format() > FormatVersion::V1 {
                self.first_key = change.0.to_vec();
            }
        }
        self.packed.clear();
        self.packed = pack_change(mem::take(&mut self.packed), change);
        self.bytes.extend_from_slice(&self.packed);
        Ok(())
    }

    /// Seals the last stripe, and returns all of them. With no change there are none.
    pub fn finish(&mut self) -> Result<Vec<RunStripe>> {
        if !self.bytes.is_empty() {
            self.seal()?;
        }
        Ok(self.sealed.clone())
    }

    /// Deletes what has been stored, since the next attempt may need the space.
    pub fn abandon(&self) {
        let shards = self.sealed.iter().flat_map(|it| it.record.slots().map(|slot| (slot, it.id)));
        self.journal.stripes().writer().delete(shards);
    }

    fn seal(&mut self) -> Result<()> {
        let id = self.journal.quorum().new_stripe_id().ok_or(PoolError::ReadOnly)?;
        self.pins.push(self.journal.stripes().pins().pin(id));
        let data = PaddedStripe::new(self.geometry, mem::take(&mut self.bytes));
        let writer = self.journal.stripes().writer();
        let record = writer.seal(id, Purpose::Checkpoint, &data, Shortfall::Width)?;
        self.sealed.push(RunStripe { id, record, first_key: mem::take(&mut self.first_key) });
        Ok(())
    }
}
