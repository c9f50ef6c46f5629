//! Gives slots new disks, and has the journal say so.

use super::Volume;
use crate::crypto::{Passphrase, PoolKey};
use crate::devices::{Device, DeviceSet, Health, MemberOrigin, NewMember};
use crate::error::{PoolError, Result};
use crate::format::{Epoch, Features, FormatVersion, Slot};
use crate::journal::JournalWriter;
use crate::prelude::*;
use crate::stripes::{FrozenMirrors, Mirror};

/// Holds back commits while disks take their slots.
pub struct MembershipChange<'a> {
    volume: &'a Volume,
    writer: MappedMutexGuard<'a, JournalWriter>,
}

/// A new disk that has the journal and its label. No shard is stored on a disk that it copies until
/// this is dropped.
pub struct LabelledDisk<'a> {
    member: NewMember<'a>,
    _frozen: Option<FrozenMirrors<'a>>,
}

impl LabelledDisk<'_> {
    /// The location that the slot is about to leave.
    pub fn old_name(&self) -> &str {
        self.member.old_name()
    }
}

impl<'a> MembershipChange<'a> {
    pub fn begin(volume: &'a Volume) -> Result<Self> {
        volume.quorum().check_access()?;
        // A blank disk has no stamp to fence by, so the others must show that we may still write.
        if volume.devices().has_remote_disks() {
            volume.devices().probe_all(volume.devices().timeout());
        }
        Ok(Self { volume, writer: volume.committer.lock_writer() })
    }

    /// Makes `device` ready to take `slot`. A crash from here until the caller has recorded the new
    /// location leaves the old disk current. With no `copy`, the old disk must be out of use.
    pub fn label<'d>(
        &mut self,
        slot: Slot,
        device: &'d Arc<Device>,
        origin: MemberOrigin,
        copy: Option<&'d Mirror>,
    ) -> Result<LabelledDisk<'d>>
    where
        'a: 'd,
    {
        let volume = self.volume;
        volume.devices().available()?;
        let mut member =
            volume.devices().new_member(slot, device, origin, volume.quorum().epoch()?)?;
        self.writer.copy_to(&member)?;
        let _frozen = copy.map(Mirror::freeze).transpose()?;
        member.write_superblock()?;
        Ok(LabelledDisk { member, _frozen })
    }

    pub fn admit(&mut self, disk: LabelledDisk) -> Result<()> {
        disk.member.admit().map(|member| self.writer.add_replica(member))
    }

    /// Commits the new members, if the pool can be written.
    pub fn finish(self) -> Result<()> {
        drop(self.writer);
        self.volume.restore_redundancy()?;
        // A plain commit would wait for this very caller if more disks had just been lost.
        if self.volume.is_writable() { self.volume.committer.commit_now() } else { Ok(()) }
    }
}

/// Makes a new, empty member of each of these lost disks. One that fails stops no other.
pub fn recreate_disks(volume: &Volume, lost: &[Slot]) -> Result<()> {
    let (mut change, mut result) = (MembershipChange::begin(volume)?, Ok(()));
    // Another caller may have made some while this one waited.
    for slot in volume.devices().lost().into_iter().filter(|slot| lost.contains(slot)) {
        let device = volume.devices().slots().swap_remove(slot.index()).device;
        let labelled = change.label(slot, &device, MemberOrigin::Recreated, None);
        let admitted = labelled.and_then(|disk| change.admit(disk));
        result = result.and(admitted.inspect(|()| log::info!("disk {slot} is recreated")));
    }
    change.finish().and(result)
}

/// Labels blank disks as the members of a new pool, whose journal is empty.
pub fn label_new_pool(
    devices: &DeviceSet,
    version: FormatVersion,
    passphrase: Option<&Passphrase>,
) -> Result<()> {
    if let Some(passphrase) = passphrase {
        let key = PoolKey::generate(devices.pool());
        let wrapped = key.wrap(passphrase, 0);
        devices.set_key(key.into(), wrapped);
        devices.add_features(Features::ENCRYPTED);
    }
    devices.add_features(Features::of(version));
    for info in devices.slots() {
        let mut member =
            devices.new_member(info.slot, &info.device, MemberOrigin::Recreated, Epoch(1))?;
        member.write_superblock().and_then(|()| member.admit())?;
    }
    Ok(())
}

/// Commits, and gives those of these disks that take writes the journal up to there.
pub fn commit_to(volume: &Volume, slots: &[Slot]) -> Result<()> {
    volume.commit()?;
    let (mut writer, writable) = (volume.committer.lock_writer(), volume.devices().writable());
    slots.iter().filter_map(|&slot| writable.get(slot)).try_for_each(|it| writer.catch_up(it))
}

/// Fails if the disk in `slot` is away with shards that the pool cannot do without. Once it has
/// been replaced, it is never read again.
pub fn check_dispensable(volume: &Volume, slot: Slot) -> Result<()> {
    let (readable, info) = (volume.devices().readable(), &volume.devices().slots()[slot.index()]);
    let may_return = !matches!(info.health, Health::Lost { .. });
    let Some(identity) = info.identity.filter(|_| may_return) else { return Ok(()) };
    let is_needed =
        volume.stripe_table(|table| table.placements())?.iter().any(|(placement, _)| {
            placement.names(slot, identity.holder) && readable.margin(placement).is_none()
        });
    if is_needed { Err(PoolError::StillNeeded(slot)) } else { Ok(()) }
}
