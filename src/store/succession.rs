//! Copies a working disk to the one that will take its place, while the pool is in use.
//!
//! The caller copies what the old disk lists. Every shard stored there from the start on is
//! mirrored by its writer, so the copy is whole when the listing has been gone through once.

use std::sync::Arc;

use parking_lot::Mutex;

use super::record::{MAX_DATA, ShardRecord};
use super::{Drive, Member, Result, Store, StoreError, StripeRecord};
use crate::disk::{DiskError, Generation, Object, Shard, Slot, StripeId};

pub(super) struct Heir {
    source: Member,
    drive: Arc<Drive>,
    /// Why a shard could not be mirrored, if one could not.
    missed: Mutex<Option<String>>,
}

/// Mirroring ends when it is dropped.
pub struct Succession<'a> {
    store: &'a Store,
    heir: Arc<Heir>,
}

impl Store {
    /// `drive` has been [prepared](Self::prepare).
    pub fn begin_succession(&self, slot: Slot, drive: Arc<Drive>) -> Result<Succession<'_>> {
        let source = self.members.readers().get(slot).cloned().ok_or(StoreError::Changed(slot))?;
        let heir = Arc::new(Heir { source, drive, missed: Mutex::default() });
        self.successions.write().push(heir.clone());
        Ok(Succession { store: self, heir })
    }

    /// A failure here is the copy's, and not the writer's.
    pub(super) fn mirror(&self, heirs: &[Arc<Heir>], stored: ShardRecord, shard: Shard) {
        let is_concerned = |Heir { source, missed, .. }: &Heir| {
            (source.slot, source.identity.holder) == (stored.slot, stored.holder)
                && missed.lock().is_none()
        };
        for heir in heirs.iter().filter(|heir| is_concerned(heir)) {
            if let Err(error) = self.hand_down(heir, shard) {
                *heir.missed.lock() = Some(error.to_string());
            }
        }
    }

    /// A shard that is bad on the old disk is reported, and left to repair.
    fn hand_down(&self, Heir { source, drive, .. }: &Heir, shard: Shard) -> Result<()> {
        match self.members.start(source, move |disk| disk.read_cold(shard)).wait() {
            Ok(blocks) => {
                let installed = drive.start(move |disk| shard.install(disk, blocks.all()));
                installed.wait().map_err(|error| drive.unfit(error))
            }
            Err(error) if self.suspects.report(shard.stripe, source, &error) => Ok(()),
            Err(_) => Err(StoreError::Changed(source.slot)),
        }
    }
}

impl Succession<'_> {
    pub(super) fn holder(&self) -> Generation {
        self.heir.source.identity.holder
    }

    /// Fails if the copy may lack a shard that the old disk has.
    pub fn check(&self) -> Result<()> {
        let Heir { source, drive, missed } = &*self.heir;
        if self.store.members.health_of(&source.drive).attachment() != Some(source.attachment) {
            return Err(StoreError::Changed(source.slot));
        }
        missed.lock().as_ref().map_or(Ok(()), |why| Err(drive.unfit(why)))
    }

    /// The next few shards of the old disk from `start` on.
    pub fn list(&self, start: StripeId) -> Result<Vec<StripeId>> {
        let source = &self.heir.source;
        let listed = self.store.members.start(source, move |disk| disk.list_shards(start)).wait();
        listed.map_err(|error| self.check().err().unwrap_or(StoreError::Disk(source.slot, error)))
    }

    /// Returns the bytes copied, which are none if an earlier attempt got this far.
    pub fn copy(&self, id: StripeId, record: &StripeRecord) -> Result<u64> {
        let Heir { source, drive, .. } = &*self.heir;
        let Some(node) = record.node_held_by(source.slot, self.holder()) else {
            // It may just have been rebuilt.
            return self.copy_unrecorded(id);
        };
        let shard = record.shard(id, node);
        let is_there = || drive.start(move |disk| shard.read_table(disk)).wait().is_ok();
        if !record.is_ambiguous(node) && is_there() {
            return Ok(0);
        }
        self.store.hand_down(&self.heir, shard).map(|()| shard.len as u64)
    }

    /// For a shard whose record is still on its way, so that there is nothing to check it by.
    pub fn copy_unrecorded(&self, id: StripeId) -> Result<u64> {
        let (Heir { source, drive, .. }, object) = (&*self.heir, Object::Shard(id));
        let read = self.store.members.start(source, move |disk| disk.read_up_to(object, MAX_DATA));
        let bytes = match read.wait() {
            Ok(bytes) => bytes,
            // The audit of the new disk finds out whether it was wanted.
            Err(DiskError::Missing | DiskError::Io(_)) => return Ok(0),
            Err(_) => return Err(StoreError::Changed(source.slot)),
        };
        let (len, put) = (bytes.len() as u64, drive.start(move |disk| disk.put(object, &[&bytes])));
        put.wait().map(|()| len).map_err(|error| drive.unfit(error))
    }
}

impl Drop for Succession<'_> {
    fn drop(&mut self) {
        self.store.successions.write().retain(|heir| !Arc::ptr_eq(heir, &self.heir));
    }
}
