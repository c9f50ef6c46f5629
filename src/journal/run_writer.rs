//! Stores one run of a checkpoint as stripes.

use super::state::Journal;
use crate::code::Geometry;
use crate::error::{PoolError, Result};
use crate::format::*;
use crate::prelude::*;
use crate::stripes::{Packer, PaddedStripe, Pin, Shortfall};

/// More than any one key and its value.
const MAX_ENTRY_BYTES: usize = 128 << 10;

/// Its stripes stay pinned, so that they are not taken for orphans before a record names them.
pub struct RunWriter<'a> {
    journal: &'a Journal,
    geometry: Geometry,
    /// The stripe that is being filled.
    packer: Option<Packer>,
    /// One change, on its way there.
    packed: Vec<u8>,
    first_key: Vec<u8>,
    sealed: Vec<RunStripe>,
    pins: Vec<Pin>,
}

impl<'a> RunWriter<'a> {
    pub fn new(journal: &'a Journal) -> Self {
        let geometry = journal.stripes().writer().current_geometry();
        let (packer, packed, first_key, sealed, pins) = Default::default();
        Self { journal, geometry, packer, packed, first_key, sealed, pins }
    }

    /// Changes come in key order.
    pub fn add(&mut self, change: Change) -> Result<()> {
        if self.packer.as_ref().is_some_and(|packer| packer.room() <= MAX_ENTRY_BYTES) {
            self.seal()?;
        }
        let writer = self.journal.stripes().writer();
        if self.packer.is_none() && self.journal.devices().written_format() > FormatVersion::V1 {
            self.first_key = change.0.to_vec();
        }
        self.packed.clear();
        self.packed = pack_change(mem::take(&mut self.packed), change);
        let taken = self
            .packer
            .get_or_insert_with(|| writer.packer(self.geometry))
            .append(writer.codec(), &self.packed);
        if taken < self.packed.len() {
            Err(FormatError::Damaged("a value is too long").into())
        } else {
            Ok(())
        }
    }

    /// Seals the last stripe, and returns all of them. With no change there are none.
    pub fn finish(&mut self) -> Result<Vec<RunStripe>> {
        self.seal()?;
        Ok(self.sealed.clone())
    }

    /// Deletes what has been stored, since the next attempt may need the space.
    pub fn abandon(&self) {
        let shards = self.sealed.iter().flat_map(|it| it.record.slots().map(|slot| (slot, it.id)));
        self.journal.stripes().writer().delete(shards);
    }

    fn seal(&mut self) -> Result<()> {
        let Some(mut packer) = self.packer.take() else { return Ok(()) };
        let id = self.journal.quorum().new_stripe_id().ok_or(PoolError::ReadOnly)?;
        self.pins.push(self.journal.stripes().pins().pin(id));
        let data = PaddedStripe::of(&mut packer);
        let writer = self.journal.stripes().writer();
        let record = writer.seal(id, Purpose::Checkpoint, &data, Shortfall::Width)?;
        self.sealed.push(RunStripe { id, record, first_key: mem::take(&mut self.first_key) });
        Ok(())
    }
}
