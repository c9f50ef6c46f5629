//! Copies a working disk to the one that will replace it, while the pool is in use.
//!
//! The caller copies the shards that the old disk lists. From the start of the copy, every writer
//! also copies what it stores there, so one pass over the listing is enough.

use super::stripe::Stripe;
use crate::backend::{DiskError, Shard};
use crate::devices::{Device, DeviceSet, Member, MemberOrigin, Priority};
use crate::error::{PoolError, Result};
use crate::format::{MAX_STRIPE_BYTES, Object, ShardRecord, Slot, StripeId};
use crate::prelude::*;

/// The copies that are under way.
pub struct Mirrors {
    devices: Arc<DeviceSet>,
    /// Read-locked while shards are stored, so that none slips past a copy's start or its end.
    targets: RwLock<Vec<Arc<MirrorTarget>>>,
}

struct MirrorTarget {
    devices: Arc<DeviceSet>,
    source: Member,
    device: Arc<Device>,
    /// Why a shard could not be copied, if one could not.
    missed: Mutex<Option<String>>,
}

/// Held by a writer from before it stores shards until it has copied them.
pub(super) struct MirroredWrite<'a>(RwLockReadGuard<'a, Vec<Arc<MirrorTarget>>>);

/// No shard is stored while this is held.
pub struct FrozenMirrors<'a> {
    _locked: RwLockWriteGuard<'a, Vec<Arc<MirrorTarget>>>,
}

/// One copy. It ends when this is dropped.
pub struct Mirror<'a> {
    mirrors: &'a Mirrors,
    target: Arc<MirrorTarget>,
}

impl Mirrors {
    pub(super) fn new(devices: Arc<DeviceSet>) -> Self {
        Self { devices, targets: RwLock::default() }
    }

    /// `device` has been [prepared](DeviceSet::prepare_replacement).
    pub fn start(&self, slot: Slot, device: Arc<Device>) -> Result<Mirror<'_>> {
        let source = self.devices.readable().get(slot).cloned().ok_or(PoolError::Changed(slot))?;
        let (devices, missed) = (self.devices.clone(), Mutex::default());
        let target = Arc::new(MirrorTarget { devices, source, device, missed });
        self.targets.write().push(target.clone());
        Ok(Mirror { mirrors: self, target })
    }

    pub(super) fn begin_write(&self) -> MirroredWrite<'_> {
        MirroredWrite(self.targets.read())
    }
}

impl MirroredWrite<'_> {
    /// Copies a shard that has just been stored. A failure ends that copy, and not the write.
    pub fn copy(&self, stored: ShardRecord, shard: Shard) {
        let is_concerned = |MirrorTarget { source, missed, .. }: &MirrorTarget| {
            (source.slot, source.identity.holder) == (stored.slot, stored.holder)
                && missed.lock().is_none()
        };
        for target in self.0.iter().filter(|target| is_concerned(target)) {
            if let Err(error) = target.copy(shard, Priority::User) {
                *target.missed.lock() = Some(error.to_string());
            }
        }
    }
}

impl MirrorTarget {
    /// A shard that is bad on the old disk is reported, and left to repair.
    fn copy(&self, shard: Shard, priority: Priority) -> Result<()> {
        let Self { devices, source, device, .. } = self;
        match devices.submit_as(priority, source, move |disk| disk.read_cold(shard)).wait() {
            Ok(blocks) => {
                // It is put whole or not at all, since the next attempt skips a shard that is there.
                let installed = device.submit(move |disk| {
                    disk.put(
                        Object::Shard(shard.stripe),
                        &[blocks.all(), shard.table_for(blocks.all())?.as_ref()],
                    )
                });
                installed.wait().map_err(|error| device.unfit(error))
            }
            Err(error) if devices.faults().report(shard.stripe, source, &error) => Ok(()),
            Err(_) => Err(PoolError::Changed(source.slot)),
        }
    }
}

impl Mirror<'_> {
    pub fn slot(&self) -> Slot {
        self.target.source.slot
    }

    pub fn origin(&self) -> MemberOrigin {
        MemberOrigin::Copied(self.target.source.identity.holder)
    }

    /// Fails if the copy may lack a shard that the old disk has.
    pub fn check(&self) -> Result<()> {
        let MirrorTarget { source, device, missed, .. } = &*self.target;
        if !self.target.devices.is_attached(source) {
            return Err(PoolError::Changed(source.slot));
        }
        missed.lock().as_ref().map_or(Ok(()), |why| Err(device.unfit(why)))
    }

    /// The next few shards of the old disk from `start` on.
    pub fn list(&self, start: StripeId) -> Result<Vec<StripeId>> {
        let source = &self.target.source;
        let listed = self.target.devices.submit(source, move |disk| disk.list_shards(start)).wait();
        listed.map_err(|error| self.check().err().unwrap_or(PoolError::Disk(source.slot, error)))
    }

    /// Returns the bytes copied, which are none if an earlier attempt got this far.
    pub fn copy(&self, stripe: Stripe) -> Result<u64> {
        let (MirrorTarget { source, device, .. }, Stripe { id, record }) = (&*self.target, stripe);
        let Some(node) = record.node_held_by(source.slot, source.identity.holder) else {
            // It may just have been rebuilt.
            return self.copy_unrecorded(id);
        };
        let shard = stripe.shard(node);
        let is_there = || device.submit(move |disk| shard.read_table(disk)).wait().is_ok();
        if !record.is_ambiguous(node) && is_there() {
            return Ok(0);
        }
        self.target.copy(shard, Priority::Background).map(|()| shard.len as u64)
    }

    /// For a shard whose record is still on its way, so that there is nothing to check it by.
    pub fn copy_unrecorded(&self, id: StripeId) -> Result<u64> {
        let (MirrorTarget { devices, source, device, .. }, object) =
            (&*self.target, Object::Shard(id));
        let read = devices.submit(source, move |disk| disk.read_up_to(object, MAX_STRIPE_BYTES));
        let bytes = match read.wait() {
            Ok(bytes) => bytes,
            // The audit of the new disk finds out whether it was wanted.
            Err(DiskError::Missing | DiskError::Io(_)) => return Ok(0),
            Err(_) => return Err(PoolError::Changed(source.slot)),
        };
        let (len, put) =
            (bytes.len() as u64, device.submit(move |disk| disk.put(object, &[&bytes])));
        put.wait().map(|()| len).map_err(|error| device.unfit(error))
    }

    /// Holds back all new shards until the result is dropped. Fails unless the copy is still whole.
    pub fn freeze(&self) -> Result<FrozenMirrors<'_>> {
        let frozen = self.mirrors.targets.write();
        self.check().map(|()| FrozenMirrors { _locked: frozen })
    }
}

impl Drop for Mirror<'_> {
    fn drop(&mut self) {
        self.mirrors.targets.write().retain(|target| !Arc::ptr_eq(target, &self.target));
    }
}
