//! Which disk fills each slot, and how it is doing.
//!
//! A disk is known by its label. When one turns up at another's location, the two slots trade
//! locations.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use super::drive::{Drive, Job};
use super::roster::{Attachment, Member, Roster};
use super::{Result, StoreError};
use crate::code::Geometry;
use crate::disk::{self, Disk, DiskError, Features, Identity, Label, PoolId, Slot, Space};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    Online(Attachment),
    /// Deleted, and safe to recreate.
    Lost {
        activity: u64,
    },
    /// Not there, or not ours to touch.
    Offline(String),
    /// There, but failing.
    Faulted(String),
}

/// A slot, and the location where its disk is or should be.
#[derive(Clone)]
pub struct Bay {
    pub drive: Arc<Drive>,
    pub health: Health,
    /// The newest disk known to have filled the slot.
    pub identity: Option<Identity>,
    pub(super) space: Option<Space>,
}

pub struct Members {
    pub(super) pool: PoolId,
    pub(super) geometry: Geometry,
    pub(super) table: RwLock<Table>,
}

pub(super) struct Table {
    pub bays: Vec<Bay>,
    pub features: Features,
    pub too_new: Option<(String, String)>,
    pub free_per_disk: u64,
    roster: Roster,
    attachments: u64,
    losses_changed: Instant,
}

/// A call on a member, whose failure is held against that member.
pub struct Call<'a, T> {
    members: &'a Members,
    member: &'a Member,
    job: Job<T>,
}

impl<T> Call<'_, T> {
    pub fn wait(self) -> disk::Result<T> {
        let result = self.job.wait();
        if let Err(error @ DiskError::Timeout) = &result {
            self.members.set_health(&self.member.drive, Health::Faulted(error.to_string()));
        }
        result
    }
}

impl Members {
    pub(super) fn new(
        pool: PoolId,
        geometry: Geometry,
        disks: Vec<(String, Arc<dyn Disk>)>,
    ) -> Arc<Self> {
        let bay = |(name, disk)| Bay {
            drive: Drive::new(name, disk),
            health: Health::Offline("it has not answered yet".into()),
            identity: None,
            space: None,
        };
        let table = Table {
            bays: disks.into_iter().map(bay).collect(),
            features: Features::default(),
            too_new: None,
            free_per_disk: 0,
            roster: Roster::default(),
            attachments: 0,
            losses_changed: Instant::now(),
        };
        Arc::new(Self { pool, geometry, table: RwLock::new(table) })
    }

    pub fn roster(&self) -> Roster {
        self.table.read().roster.clone()
    }

    /// In slot order.
    pub fn bays(&self) -> Vec<Bay> {
        self.table.read().bays.clone()
    }

    pub fn lost(&self) -> Vec<Slot> {
        let table = self.table.read();
        let slots = Slot::first(table.bays.len());
        slots
            .filter(|slot| matches!(table.bays[slot.index()].health, Health::Lost { .. }))
            .collect()
    }

    /// Counted at one instant, so that a disk being recreated is one or the other.
    pub fn count_online_and_lost(&self) -> (usize, usize) {
        let table = self.table.read();
        let lost = table.bays.iter().filter(|bay| matches!(bay.health, Health::Lost { .. }));
        (table.roster.count(), lost.count())
    }

    /// How long no disk has become lost, and nothing has changed on those that are.
    pub fn losses_steady_for(&self) -> Duration {
        self.table.read().losses_changed.elapsed()
    }

    pub(super) fn refuse_if_too_new(&self) -> Result<()> {
        let too_new = self.table.read().too_new.clone();
        too_new.map_or(Ok(()), |(name, why)| Err(StoreError::TooNew(name, why)))
    }

    pub fn refuse_if_read_only(&self) -> Result<()> {
        match self.table.read().features.read_only {
            0 => Ok(()),
            bits => Err(StoreError::ReadOnlyFeatures(bits)),
        }
    }

    /// Takes the journal's word on who fills `slot`, unless a later disk has been seen there.
    pub fn expect(&self, slot: Slot, identity: Identity) {
        let mut table = self.table.write();
        let Some(bay) = table.bays.get_mut(slot.index()) else { return };
        if bay
            .identity
            .is_none_or(|seen| seen != identity && seen.generation <= identity.generation)
        {
            bay.identity = Some(identity);
            if matches!(bay.health, Health::Online(_)) {
                table.set_health(slot.index(), Health::Offline(replaced(slot)));
            }
        }
    }

    pub fn start<'a, T: Send + 'static>(
        self: &'a Arc<Self>,
        member: &'a Member,
        call: impl FnOnce(&dyn Disk) -> disk::Result<T> + Send + 'static,
    ) -> Call<'a, T> {
        let (members, drive) = (self.clone(), member.drive.clone());
        let attachment = member.attachment;
        let job = member.drive.start(move |disk| {
            // The location may hold another disk by now.
            if members.health_of(&drive) != Health::Online(attachment) {
                return Err(DiskError::Gone);
            }
            call(disk).inspect_err(|error| members.follow_up(&drive, error))
        });
        Call { members: self, member, job }
    }

    /// Makes the same call on several members at once.
    pub fn on_each<'a, T: Send + 'static>(
        self: &'a Arc<Self>,
        members: impl IntoIterator<Item = &'a Member>,
        call: impl FnOnce(&dyn Disk) -> disk::Result<T> + Clone + Send + 'static,
    ) -> Vec<(&'a Member, disk::Result<T>)> {
        let calls: Vec<_> = members.into_iter().map(|m| self.start(m, call.clone())).collect();
        calls.into_iter().map(|call| (call.member, call.wait())).collect()
    }

    pub(super) fn health_of(&self, drive: &Arc<Drive>) -> Health {
        let table = self.table.read();
        table.bays[table.bay_of(drive)].health.clone()
    }

    pub(super) fn set_health(&self, drive: &Arc<Drive>, health: Health) {
        let mut table = self.table.write();
        let bay = table.bay_of(drive);
        table.set_health(bay, health);
    }

    /// Brings a claimed disk online in the slot that its label names.
    pub(super) fn admit(&self, drive: &Arc<Drive>, label: &Label) -> Result<Attachment, String> {
        let mut table = self.table.write();
        table.check(drive, label)?;
        let (from, to) = (table.bay_of(drive), label.slot.index());
        if from != to {
            if matches!(table.bays[to].health, Health::Online(_)) {
                table.set_health(to, Health::Offline(replaced(label.slot)));
            }
            let stays = table.bays[to].identity;
            table.bays[to].identity = table.bays[from].identity;
            table.bays[from].identity = stays;
            table.bays.swap(from, to);
        }
        table.bays[to].identity = Some(label.identity);
        table.features.compatible |= label.features.compatible;
        table.features.read_only |= label.features.read_only;
        table.attachments += 1;
        let attachment = Attachment(table.attachments);
        table.set_health(to, Health::Online(attachment));
        Ok(attachment)
    }
}

impl Table {
    pub fn bay_of(&self, drive: &Arc<Drive>) -> usize {
        let found = self.bays.iter().position(|bay| Arc::ptr_eq(&bay.drive, drive));
        found.expect("every drive has a bay")
    }

    /// Says why the disk with this label may not come online, if it may not.
    pub fn check(&self, drive: &Arc<Drive>, label: &Label) -> Result<(), String> {
        let slot = label.slot;
        let bay = self.bays.get(slot.index()).ok_or(format!("the pool has no slot {slot}"))?;
        let taken = matches!(bay.health, Health::Online(_)) && !Arc::ptr_eq(&bay.drive, drive);
        match bay.identity {
            Some(known) if known == label.identity && taken => {
                Err(format!("it is a second copy of disk {slot}"))
            }
            Some(known) if known == label.identity => Ok(()),
            Some(known) if known.generation >= label.identity.generation => Err(replaced(slot)),
            Some(_) | None => Ok(()),
        }
    }

    fn set_health(&mut self, slot: usize, health: Health) {
        let bay = &mut self.bays[slot];
        if bay.health == health {
            return;
        }
        let name = &bay.drive.name;
        match (&bay.health, &health) {
            (Health::Lost { .. }, Health::Lost { .. }) => {}
            (_, Health::Online(_)) => log::debug!("disk {slot} at {name:?} is online"),
            (_, Health::Lost { .. }) => log::warn!("disk {slot} at {name:?} is lost"),
            (_, Health::Offline(why)) => log::warn!("disk {slot} at {name:?} is offline: {why}"),
            (_, Health::Faulted(why)) => log::warn!("disk {slot} at {name:?} is faulted: {why}"),
        }
        if matches!(health, Health::Lost { .. }) {
            self.losses_changed = Instant::now();
        }
        bay.health = health;
        let member = |(slot, bay): (Slot, &Bay)| match (&bay.health, bay.identity) {
            (&Health::Online(attachment), Some(identity)) => {
                Some(Member { slot, identity, attachment, drive: bay.drive.clone() })
            }
            _ => None,
        };
        self.roster = Roster(Slot::first(self.bays.len()).zip(&self.bays).map(member).collect());
        self.recount_space();
    }
}

fn replaced(slot: Slot) -> String {
    format!("it is a former disk {slot}, since replaced; empty it to have it rebuilt")
}
