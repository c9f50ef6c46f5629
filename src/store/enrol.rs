//! Makes a new disk in a slot: where the old one was lost, or at another location.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::history::put_papers;

use super::table::{Bay, Condition, Recency};
use super::{Attachment, Drive, Health, Result, Settings, Store, StoreError, Succession};
use crate::disk::{
    self, Disk, DiskError, DiskId, Epoch, Filesystem, Found, Generation, Identity, Label, Object,
    STANDING_RESERVE, Slot, Stamp,
};

#[derive(Clone, Copy)]
pub enum Place<'a> {
    /// That of the slot's disk, which is lost.
    Same,
    Other {
        /// It has been [prepared](Store::prepare).
        drive: &'a Arc<Drive>,
        /// A finished copy of the slot's disk. With none, that disk must be out of use.
        copy: Option<&'a Succession<'a>>,
        /// Durably notes that the slot has left the location of this name.
        record: &'a dyn Fn(&str) -> io::Result<()>,
    },
}

impl Drive {
    /// The bytes that a new disk could hold here, or why none can be made.
    pub fn room_if_blank(&self, patience: Duration) -> Result<u64, String> {
        let look = |disk: &dyn Disk| {
            Ok(match disk.probe()? {
                Found::Blank { .. } => Ok(disk.room_when_blank()?),
                Found::Labelled { label, .. } => Err(format!("it is labelled disk {}", label.slot)),
                Found::Unusable(why) | Found::TooNew(why) => Err(why),
            })
        };
        let looked = (!self.is_slow()).then(|| self.start(look).wait_at_most(patience)).flatten();
        looked.unwrap_or(Err(DiskError::Timeout)).map_err(|error| error.to_string())?
    }

    /// `None` if it cannot tell, or is slow to.
    pub fn filesystem(&self) -> Option<Filesystem> {
        self.start(|disk| disk.filesystem()).wait_at_most(Settings::GLANCE)?.ok().flatten()
    }

    /// The label of the pool's disk that is there, if one is, and how recent that disk is.
    pub fn identify(&self) -> Option<(Label, Recency)> {
        match self.start(|disk| disk.probe()).wait() {
            Ok(Found::Labelled { label, stamp, .. }) => {
                Some((label, Recency::of(stamp.as_deref())))
            }
            _ => None,
        }
    }

    pub(super) fn unfit(&self, why: impl ToString) -> StoreError {
        StoreError::Unfit(self.name.clone(), why.to_string())
    }

    /// One that hangs stays locked, since a write to it may yet land.
    pub fn release(&self) {
        if !self.is_slow() {
            self.disk.release();
        }
    }
}

impl Store {
    /// Readies and claims a location that was blank when it was chosen for `slot`.
    pub fn prepare(&self, slot: Slot, drive: &Arc<Drive>) -> Result<()> {
        let current = self.members.bays()[slot.index()].identity.map(|known| known.generation);
        let standing = self.members.standing();
        let unlabelled = drive.start(move |disk| match disk.probe()? {
            // An earlier attempt was cut short between its label and its record.
            Found::Labelled { label, .. }
                if label.slot == slot && Some(label.identity.generation) > current =>
            {
                disk.claim(standing).and_then(|()| disk.delete(Object::Label))
            }
            _ => Ok(()),
        });
        unlabelled.wait().map_err(|error| drive.unfit(error))?;
        drive.room_if_blank(self.deadline()).map_err(|why| drive.unfit(why))?;
        self.members.check_place(drive).map_err(|why| drive.unfit(why))?;
        drive.start(|disk| disk.prepare()).wait().map_err(|error| drive.unfit(error))
    }

    /// `seed` stores the journal before the label goes on, or else blank disks could vouch for a
    /// pool that has forgotten its last commits. The caller commits nothing meanwhile, so the old
    /// disk stays current until the new location is recorded.
    pub fn enrol<E: From<StoreError>>(
        &self,
        slot: Slot,
        place: Place,
        epoch: Epoch,
        seed: impl FnOnce(&Drive) -> Result<(), E>,
    ) -> Result<Attachment, E> {
        let (members, failed) = (&self.members, |error| StoreError::Disk(slot, error));
        let old = members.bays()[slot.index()].drive.clone();
        let (drive, copy) = match place {
            Place::Same => (&old, None),
            Place::Other { drive, copy, .. } => (drive, copy),
        };
        let examining = drive.examining.try_lock_for(self.deadline());
        let _examining = examining.ok_or(failed(DiskError::Timeout))?;
        let bay = self.bay_to_give_up(slot, &old, place)?;
        let generation = bay.identity.map_or(Generation::FIRST, |old| old.generation.next(epoch));
        let holder = copy.map_or(generation, Succession::holder);
        let identity = Identity { disk: DiskId(Uuid::new_v4()), generation, holder };
        let features = members.table.read().features;
        let label = Label { features, pool: members.pool, slot, identity, geometry: self.geometry };

        if matches!(place, Place::Same) {
            // Another filesystem may have been mounted there since the last look.
            let (members, blank) = (members.clone(), drive.clone());
            let vetted = drive.start(move |_| members.vet_blank(&blank)).wait().map_err(failed)?;
            vetted.map_err(|why| drive.unfit(why))?;
            drive.start(|disk| disk.prepare()).wait().map_err(failed)?;
        }
        seed(drive)?;
        let _no_new_shards = copy.map(|_| self.successions.write());
        self.bay_to_give_up(slot, &old, place)?;
        let stamp = Stamp { label, old_copy: false, marks: members.marks() };
        let labelled = drive.start(move |disk| -> disk::Result<_> {
            put_papers(disk, &stamp, Some(label))?;
            disk.test_write()?;
            disk.reserve(STANDING_RESERVE)?;
            Ok((disk.space()?, disk.filesystem()?))
        });
        let (space, filesystem) = labelled.wait().map_err(failed)?;
        if let Place::Other { record, .. } = place {
            record(&old.name).map_err(|error| drive.unfit(format!("cannot record it: {error}")))?;
        }
        let mut table = members.table.write();
        let at = table.bay_of(&old).ok_or(StoreError::Changed(slot))?;
        (table.bays[at].drive, table.bays[at].space) = (drive.clone(), Some(space));
        table.bays[at].filesystem = filesystem;
        let admitted = table.admit(drive, &label, Condition::default(), None);
        drop(table);
        if !Arc::ptr_eq(&old, drive) {
            old.release();
        }
        Ok(admitted.map_err(|_| StoreError::Changed(slot))?)
    }

    fn bay_to_give_up(&self, slot: Slot, old: &Arc<Drive>, place: Place) -> Result<Bay> {
        let bay = self.members.bays().swap_remove(slot.index());
        let is_as_expected = match place {
            Place::Same => matches!(bay.health, Health::Lost { .. }),
            Place::Other { copy: None, .. } => bay.health.attachment().is_none(),
            Place::Other { copy: Some(copy), .. } => {
                copy.check()?;
                true
            }
        };
        let is_in_place = Arc::ptr_eq(&bay.drive, old);
        if is_as_expected && is_in_place { Ok(bay) } else { Err(StoreError::Changed(slot)) }
    }
}
