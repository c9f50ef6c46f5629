//! The pool's disks as the layers above see them: who is at hand, and calls on those.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use super::drive::{Drive, Job};
use super::history::History;
use super::roster::{Member, Roster};
use super::table::{Bay, Departure, Health, Table};
use super::{Result, StoreError};
use crate::code::Geometry;
use crate::disk::{self, Disk, DiskError, Identity, PoolId, Slot};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// How long a disk may take over a call before it is faulted.
    pub deadline: Duration,
    /// If not, disks get no test writes either.
    pub may_write: bool,
}

impl Settings {
    /// Long enough for a sleeping hard disk to spin up.
    pub const DEFAULT_DEADLINE: Duration = Duration::from_secs(30);
    /// How long a look at the disks holds up a caller who can do without an answer.
    pub const GLANCE: Duration = Duration::from_secs(1);
    pub const READING: Self = Self { deadline: Self::DEFAULT_DEADLINE, may_write: false };
    pub const WRITING: Self = Self { may_write: true, ..Self::READING };
}

pub struct Members {
    pub settings: Settings,
    pub(super) pool: PoolId,
    pub(super) geometry: Geometry,
    pub(super) table: RwLock<Table>,
    /// `None` until the journal has been read.
    pub(super) history: RwLock<Option<History>>,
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

    /// For a caller who can do without a slow disk, which is not faulted for that.
    pub fn wait_briefly(self) -> disk::Result<T> {
        self.job.poll();
        self.job.wait_while(|| self.member.patience()).unwrap_or(Err(DiskError::Timeout))
    }

    /// For a caller who may never wait.
    pub(super) fn detach(self) -> Job<T> {
        self.job
    }
}

impl Members {
    pub(super) fn new(
        pool: PoolId,
        geometry: Geometry,
        disks: Vec<(String, Arc<dyn Disk>)>,
        settings: Settings,
    ) -> Arc<Self> {
        let drives = disks.into_iter().map(|(name, d)| Drive::new(name, d, settings.deadline));
        let (table, history) = (RwLock::new(Table::new(drives, geometry.k())), RwLock::default());
        Arc::new(Self { settings, pool, geometry, table, history })
    }

    pub fn may_block(&self) -> bool {
        self.table.read().bays.iter().any(|bay| bay.drive.disk.may_block())
    }

    pub fn has_servers(&self) -> bool {
        self.readers().iter().any(Member::is_remote)
    }

    /// The disks that take writes.
    pub fn roster(&self) -> Roster {
        self.table.read().roster.clone()
    }

    /// The disks that can be read.
    pub fn readers(&self) -> Roster {
        self.table.read().readers.clone()
    }

    /// In slot order.
    pub fn bays(&self) -> Vec<Bay> {
        self.table.read().bays.clone()
    }

    /// The disks that have stopped being online since the last call, however briefly.
    pub fn take_departures(&self) -> Vec<Departure> {
        std::mem::take(&mut self.table.write().departures)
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

    /// Says why this process must leave the whole pool alone, if it must.
    pub(super) fn refuse_if_not_ours(&self) -> Result<()> {
        let table = self.table.read();
        if let Some((name, why)) = table.too_new.clone() {
            return Err(StoreError::TooNew(name, why));
        }
        // A process that has ended can keep one disk locked, while a call hangs in it.
        let holder = table.bays.iter().find_map(|bay| match bay.health {
            Health::InUse(holder) if table.readers.count() < self.geometry.k() => Some(holder),
            _ => None,
        });
        holder.map_or(Ok(()), |holder| Err(StoreError::InUse(holder)))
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
            table.retire(slot);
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
            let check_attached = || match members.health_of(&drive).attachment() {
                Some(now) if now == attachment => Ok(()),
                _ => Err(DiskError::Gone),
            };
            // The location may hold another disk by now.
            check_attached()?;
            call(disk).or_else(|error| {
                members.follow_up(&drive, &error);
                // What fails along with its whole disk is not to blame.
                check_attached().and(Err(error))
            })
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
        let health = table.bay_of(drive).map(|bay| table.bays[bay].health.clone());
        health.unwrap_or_else(|| Health::Offline("it has been replaced".into()))
    }

    pub(super) fn set_health(&self, drive: &Arc<Drive>, health: Health) {
        let mut table = self.table.write();
        if let Some(bay) = table.bay_of(drive) {
            table.set_health(bay, health);
        }
    }
}
