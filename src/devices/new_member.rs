//! Makes a new disk in a slot: where the old one was lost, or at another location.

use super::device::Device;
use super::health::HealthChecker;
use super::members::Attachment;
use super::slots::{Health, SlotTable, SuperblockState};
use crate::backend::{self, Backend, BackingFs, DiskSpace, STANDING_RESERVE, put_superblock};
use crate::error::{PoolError, Result};
use crate::format::{
    DiskId, DiskRecord, Epoch, Generation, Identity, Label, Role, Stamp, StampFile,
};
use crate::prelude::*;

/// Why a slot gets a new disk.
#[derive(Clone, Copy)]
pub enum MemberOrigin {
    /// The old disk is lost, and is recreated where it was.
    Recreated,
    /// The old disk is out of use. The new one is at another location, and starts empty.
    Replaced,
    /// The new disk is a finished copy of the one that the stripes' records know by this number.
    Copied(Generation),
    /// The slot is the next one, and is made when the disk is admitted.
    Added,
}

/// A disk on its way into a slot. The caller copies the journal to it, and then calls
/// [`Self::write_superblock`] and [`Self::admit`].
///
/// The journal comes first, or blank disks could vouch for a pool that has forgotten its last
/// commits. The caller commits nothing meanwhile, so the old disk stays current until the end.
pub struct NewMember<'a> {
    table: &'a RwLock<SlotTable>,
    device: &'a Arc<Device>,
    _probing: MutexGuard<'a, ()>,
    old: Arc<Device>,
    origin: MemberOrigin,
    label: Label,
    space: Option<DiskSpace>,
    filesystem: Option<BackingFs>,
}

impl MemberOrigin {
    pub(super) fn identity(self, old: Option<Identity>, epoch: Epoch) -> Identity {
        let generation = old.map_or(Generation::FIRST, |old| old.generation.next(epoch));
        let holder = if let Self::Copied(holder) = self { holder } else { generation };
        Identity { disk: DiskId(Uuid::new_v4()), generation, holder }
    }
}

impl<'a> NewMember<'a> {
    pub(super) fn begin(
        table: &'a RwLock<SlotTable>,
        checker: &HealthChecker,
        (device, _probing): (&'a Arc<Device>, MutexGuard<'a, ()>),
        old: Arc<Device>,
        origin: MemberOrigin,
        label: Label,
    ) -> Result<Self> {
        let new =
            Self { table, device, _probing, old, origin, label, space: None, filesystem: None };
        new.check_slot()?;
        device.check_serves(label.version()).map_err(|why| device.unfit(why))?;
        if matches!(origin, MemberOrigin::Recreated) {
            // Another filesystem may have been mounted there since the last probe.
            let (checker, blank) = (checker.clone(), device.clone());
            new.call(move |_| checker.check_blank(&blank))?.map_err(|why| device.unfit(why))?;
        }
        if matches!(origin, MemberOrigin::Recreated | MemberOrigin::Added) {
            new.call(|disk| disk.prepare())?;
        }
        Ok(new)
    }

    pub fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn Backend) -> backend::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.device.submit(call).wait().map_err(|error| PoolError::Disk(self.label.slot, error))
    }

    /// The location that the slot is about to leave.
    pub fn old_name(&self) -> &str {
        self.old.name()
    }

    pub fn write_superblock(&mut self) -> Result<()> {
        self.check_slot()?;
        let (watermarks, voters, key, writer) = {
            let table = self.table.read();
            let writer = table.history.as_ref().and_then(|it| it.writer.clone());
            (table.watermarks(), table.voters_to_stamp(), table.wrapped_key.clone(), writer)
        };
        let file = StampFile {
            stamp: Stamp { label: self.label, old_copy: false, watermarks },
            voters,
            key,
            writer,
        };
        (self.space, self.filesystem) = self.call(move |disk| {
            put_superblock(disk, &file, Some(file.stamp.label))?;
            disk.test_write()?;
            disk.reserve(STANDING_RESERVE)?;
            Ok((Some(disk.space()?), disk.filesystem()?))
        })?;
        Ok(())
    }

    /// Puts the disk in its slot, and lets go of the old one.
    pub fn admit(self) -> Result<Attachment> {
        let (mut table, changed) = (self.table.write(), PoolError::Changed(self.label.slot));
        if matches!(self.origin, MemberOrigin::Added) {
            table.push(self.device.clone(), DiskRecord::default());
        }
        table.update(&self.old, |info| {
            (info.device, info.space, info.filesystem) =
                (self.device.clone(), self.space, self.filesystem);
        });
        let admitted = table.admit(self.device, &self.label, SuperblockState::default(), None);
        drop(table);
        if !Arc::ptr_eq(&self.old, self.device) {
            self.old.release();
        }
        admitted.map_err(|_| changed)
    }

    /// Fails if the old disk has moved or come back meanwhile.
    fn check_slot(&self) -> Result<()> {
        let (table, changed) = (self.table.read(), PoolError::Changed(self.label.slot));
        let Some(info) = table.slots.get(self.label.slot.index()) else {
            return if matches!(self.origin, MemberOrigin::Added) { Ok(()) } else { Err(changed) };
        };
        let is_as_expected = match self.origin {
            MemberOrigin::Recreated => {
                matches!(info.health, Health::Lost { .. }) && Arc::ptr_eq(&self.old, self.device)
            }
            MemberOrigin::Replaced => info.health.attachment().is_none(),
            MemberOrigin::Copied(_) => true,
            MemberOrigin::Added => false,
        };
        let is_in_place = Arc::ptr_eq(&info.device, &self.old);
        if is_as_expected && is_in_place && info.record.role != Role::Removed {
            Ok(())
        } else {
            Err(changed)
        }
    }
}
