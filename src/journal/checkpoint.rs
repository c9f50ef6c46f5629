//! Stores a checkpoint's keys, in order, as stripes.

use super::state::Journal;
use crate::code::Geometry;
use crate::error::{PoolError, Result};
use crate::format::{Purpose, StripeId, StripeRecord, pack_change};
use crate::prelude::*;
use crate::stripes::{PaddedStripe, Pin, Shortfall, stripe_capacity};

/// More than any one key and its value.
const MAX_ENTRY_BYTES: usize = 128 << 10;

/// Its stripes stay pinned, so that they are not taken for orphans before a record names them.
pub struct CheckpointWriter<'a> {
    journal: &'a Journal,
    geometry: Geometry,
    bytes: Vec<u8>,
    sealed: Vec<(StripeId, StripeRecord)>,
    pins: Vec<Pin>,
}

impl<'a> CheckpointWriter<'a> {
    pub fn new(journal: &'a Journal) -> Self {
        let geometry = journal.stripes().writer().current_geometry();
        Self { journal, geometry, bytes: Vec::new(), sealed: Vec::new(), pins: Vec::new() }
    }

    pub fn add(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        if self.bytes.len() >= stripe_capacity(self.geometry) - MAX_ENTRY_BYTES {
            self.seal()?;
        }
        self.bytes = pack_change(mem::take(&mut self.bytes), (key, Some(value)));
        Ok(())
    }

    /// Seals the last stripe, and returns all of them.
    pub fn finish(&mut self) -> Result<Vec<(StripeId, StripeRecord)>> {
        self.seal().map(|()| mem::take(&mut self.sealed))
    }

    /// Deletes what has been stored, since the next attempt may need the space.
    pub fn abandon(&self) {
        self.journal.stripes().writer().delete(&self.pins.iter().map(|pin| pin.id).collect_vec());
    }

    fn seal(&mut self) -> Result<()> {
        let id = self.journal.quorum().new_stripe_id().ok_or(PoolError::ReadOnly)?;
        self.pins.push(self.journal.stripes().pins().pin(id));
        let data = PaddedStripe::new(self.geometry, mem::take(&mut self.bytes).into());
        let writer = self.journal.stripes().writer();
        let record = writer.seal(id, Purpose::Checkpoint, &data, Shortfall::Width)?;
        self.sealed.push((id, record));
        Ok(())
    }
}
