//! Which disk fills each slot, and how it is doing.
//!
//! A disk is known by its label. When one turns up at another's location, the two slots trade
//! locations.

use bytesize::ByteSize;

use super::device::{Device, Recency};
use super::domains::detect_domains;
use super::history::History;
use super::members::{Attachment, Member, Members, Peers};
use super::placement::{Disk, Room};
use super::places::DiskPlaces;
use crate::backend::{BackingFs, Contents, DiskError, DiskSpace, LockHolder};
use crate::code::Geometry;
use crate::format::{
    DiskRecord, Epoch, Features, FormatVersion, Identity, Label, Role, Rotational, Shortage, Slot,
    Voters, Watermarks, WrappedKey, WriteMargin,
};
use crate::prelude::*;

/// The most departures that are kept for the monitor. Later ones are dropped.
const MAX_DEPARTURES: usize = 256;
pub const TOO_SLOW: &str = "it is far slower than the other disks";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    /// It is read and written.
    Online(Attachment),
    /// It fails writes, and is still read from.
    Unwritable(Attachment, String),
    /// Deleted, and safe to recreate.
    Lost { activity: u64 },
    /// Not there, or not ours to touch.
    Offline(String),
    /// Locked by someone else.
    InUse(LockHolder),
    /// The mount of this later epoch has taken it over.
    Fenced(Epoch),
    /// There, but failing.
    Faulted(String),
}

impl Health {
    pub fn attachment(&self) -> Option<Attachment> {
        match self {
            Self::Online(attachment) | Self::Unwritable(attachment, _) => Some(*attachment),
            _ => None,
        }
    }

    /// Why the disk is offline or faulted, if it is.
    pub fn reason(&self) -> Option<String> {
        match self {
            Self::Online(_) | Self::Lost { .. } => None,
            Self::Unwritable(_, why) => Some(format!("it can only be read: {why}")),
            Self::InUse(by) => Some(format!("{by} is using it")),
            Self::Fenced(by) => Some(DiskError::Fenced(*by).to_string()),
            Self::Offline(why) | Self::Faulted(why) => Some(why.clone()),
        }
    }
}

/// A slot, and the location where its disk is or should be.
#[derive(Clone)]
pub struct SlotInfo {
    pub slot: Slot,
    pub record: DiskRecord,
    pub device: Arc<Device>,
    pub health: Health,
    /// The newest disk known to have filled the slot.
    pub identity: Option<Identity>,
    pub condition: SuperblockState,
    /// As it was last seen.
    pub space: Option<DiskSpace>,
    pub filesystem: Option<BackingFs>,
    /// Of the disk that was last seen there.
    pub recency: Recency,
    /// When writes last stopped waiting for it.
    pub excluded_at: Option<Instant>,
    /// The location's number in the list that the pool was opened with.
    listed: usize,
}

impl SlotInfo {
    /// `None` while the disk is away, since another filesystem may get its device number.
    pub fn current_space(&self) -> Option<DiskSpace> {
        self.space.filter(|_| matches!(self.health, Health::Online(_) | Health::Lost { .. }))
    }

    pub fn is_excluded(&self) -> bool {
        matches!(&self.health, Health::Unwritable(_, why) if why == TOO_SLOW)
    }

    /// A disk that is on its way out of the pool is not made again.
    pub fn awaits_recreation(&self) -> bool {
        matches!(self.health, Health::Lost { .. })
            && matches!(self.record.role, Role::Active | Role::Out)
    }

    /// Slots that have one of these in common would fail together.
    pub fn block_devices(&self) -> BTreeSet<u64> {
        let beneath = self.filesystem.iter().flat_map(|filesystem| filesystem.devices.clone());
        beneath.chain(self.current_space().map(|space| space.device)).collect()
    }
}

pub struct Departure {
    pub slot: Slot,
    pub name: String,
    pub health: Health,
}

/// What the last look at a disk's label and stamp showed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct SuperblockState {
    pub old_copy: bool,
    pub is_damaged: bool,
}

pub(super) struct SlotTable {
    pub slots: Vec<SlotInfo>,
    /// That of new stripes.
    pub geometry: Geometry,
    pub voters: Arc<Voters>,
    pub write_margin: WriteMargin,
    /// Those of all disks that have been seen. Each disk's next stamp gives it all of them.
    pub features: Features,
    /// What the stamps should hold, once an encrypted pool is unlocked.
    pub wrapped_key: Option<WrappedKey>,
    /// The newest format that a write quorum has been stamped with, and so may be written.
    pub written_format: FormatVersion,
    pub rotational: Rotational,
    pub too_new: Option<(String, String)>,
    /// Counts the changes that bear on free space.
    pub space_version: u64,
    /// Counts those that bear on which disks take shards.
    pub roster_version: u64,
    /// Whether stripes get all their shards, and no disk is waited for.
    pub is_complete: bool,
    /// `None` until the journal has been read, and for a pool that is being made.
    pub places: Option<Arc<DiskPlaces>>,
    /// `None` until the journal has been read. After that it says which disks are old copies.
    pub history: Option<History>,
    /// The disks that are online.
    pub writable: Members,
    /// Those, and the ones that can only be read.
    pub readable: Members,
    pub losses_changed: Option<Instant>,
    pub departures: Vec<Departure>,
    attachments: u64,
}

impl SlotTable {
    pub fn new(devices: Vec<Arc<Device>>, geometry: Geometry) -> Self {
        let mut table = Self {
            slots: Vec::new(),
            geometry,
            voters: Arc::new(Voters::first(geometry)),
            write_margin: WriteMargin::default(),
            features: Features::default(),
            wrapped_key: None,
            written_format: FormatVersion::default(),
            rotational: Rotational::default(),
            too_new: None,
            space_version: 0,
            roster_version: 0,
            is_complete: false,
            places: None,
            history: None,
            writable: Members::default(),
            readable: Members::default(),
            losses_changed: None,
            departures: Vec::new(),
            attachments: 0,
        };
        devices.into_iter().for_each(|device| _ = table.push(device, DiskRecord::default()));
        table
    }

    pub fn push(&mut self, device: Arc<Device>, record: DiskRecord) -> Slot {
        let slot = Slot(self.slots.len() as u16);
        self.slots.push(SlotInfo {
            slot,
            record,
            listed: slot.index(),
            excluded_at: None,
            filesystem: None,
            recency: Recency::default(),
            device,
            health: Health::Faulted("it has not answered yet".into()),
            identity: None,
            condition: SuperblockState::default(),
            space: None,
        });
        slot
    }

    /// All slots but those whose disks have been removed.
    pub fn in_pool(&self) -> impl Iterator<Item = &SlotInfo> {
        self.slots.iter().filter(|info| info.record.role != Role::Removed)
    }

    /// All slots' disks, with these rooms, which are by slot. A disk that has never told its domain has
    /// one of its own.
    pub fn disks(&self, rooms: &[Room]) -> Vec<Disk> {
        let mut disks =
            Disk::blank(self.slots.iter().map(|info| (info.record.domain().ok_or(info.slot), 0)));
        for (disk, info) in disks.iter_mut().zip(&self.slots) {
            let member = self.writable.get(info.slot);
            (disk.role, disk.is_writable) = (info.record.role, member.is_some());
            disk.is_rotational = member.is_some_and(|member| member.is_rotational);
            disk.room = rooms.get(info.slot.index()).copied().unwrap_or_default();
        }
        disks
    }

    /// Version 1's stamps name none.
    pub fn voters_to_stamp(&self) -> Option<Voters> {
        (self.features.version() > FormatVersion::V1).then(|| Voters::clone(&self.voters))
    }

    /// `None` for a location that is not, or no longer, one of the pool's.
    pub fn slot_of(&self, device: &Arc<Device>) -> Option<usize> {
        self.slots.iter().position(|info| Arc::ptr_eq(&info.device, device))
    }

    /// Says why the disk with this label may not come online, if it may not.
    pub fn check(
        &self,
        device: &Arc<Device>,
        label: &Label,
        condition: SuperblockState,
    ) -> Result<(), String> {
        let slot = label.slot;
        let info = self.slots.get(slot.index()).ok_or(format!("the pool has no slot {slot}"))?;
        let is_taken = info.health.attachment().is_some() && !Arc::ptr_eq(&info.device, device);
        // Of two copies the later one wins, whichever answers first.
        let rank = |info: &SlotInfo| (info.recency, info.listed == slot.index());
        let wins = match self.history.is_some() {
            true => info.condition.old_copy && !condition.old_copy,
            false => self.slot_of(device).is_some_and(|own| rank(&self.slots[own]) > rank(info)),
        };
        match info.identity {
            _ if info.record.role == Role::Removed => {
                Err(format!("it was disk {slot}, since removed"))
            }
            Some(known) if known == label.identity && is_taken && !wins => Err(copied(slot)),
            Some(known) if known == label.identity => Ok(()),
            Some(known) if known.generation >= label.identity.generation => Err(replaced(slot)),
            Some(_) | None => Ok(()),
        }
    }

    /// Attaches a disk in the slot that its label names: online, unless it has refused a write.
    pub fn admit(
        &mut self,
        device: &Arc<Device>,
        label: &Label,
        condition: SuperblockState,
        refusal: Option<String>,
    ) -> Result<Attachment, String> {
        self.check(device, label, condition)?;
        let (from, to) = (self.slot_of(device).ok_or("it has been replaced")?, label.slot.index());
        if from != to {
            let is_copy = self.slots[to].identity == Some(label.identity);
            self.detach(label.slot, if is_copy { copied } else { replaced });
            let [a, b] = self.slots.get_disjoint_mut([from, to]).expect("they differ");
            // Only the locations are to trade places.
            mem::swap(&mut a.identity, &mut b.identity);
            mem::swap(&mut a.record, &mut b.record);
            mem::swap(&mut a.slot, &mut b.slot);
            self.slots.swap(from, to);
        }
        self.slots[to].identity = Some(label.identity);
        self.set_condition(to, condition);
        self.features = self.features.union(label.features);
        self.attachments += 1;
        let attachment = Attachment(self.attachments);
        let health = refusal.map(|why| Health::Unwritable(attachment, why));
        self.set_health(to, health.unwrap_or(Health::Online(attachment)));
        Ok(attachment)
    }

    /// Takes the disk in `slot` out of use, because a later one has been seen.
    pub fn retire(&mut self, slot: Slot) {
        self.detach(slot, replaced);
    }

    fn detach(&mut self, slot: Slot, why: fn(Slot) -> String) {
        if self.slots[slot.index()].health.attachment().is_some() {
            self.set_health(slot.index(), Health::Offline(why(slot)));
        }
    }

    pub fn set_condition(&mut self, slot: usize, condition: SuperblockState) {
        let before = std::mem::replace(&mut self.slots[slot].condition, condition);
        if condition.old_copy && !before.old_copy {
            log::warn!("disk {slot} at {:?} is an old copy", self.slots[slot].device.name());
        }
        if before != condition {
            self.publish();
        }
    }

    pub fn set_health(&mut self, slot: usize, health: Health) {
        let info = &mut self.slots[slot];
        if info.health == health {
            return;
        }
        let disk = format!("disk {slot} at {:?}", info.device.name());
        match (&info.health, &health) {
            (Health::Lost { .. }, Health::Lost { .. }) => {}
            // It may have been removed, which only the journal can say.
            _ if info.device.name().is_empty() => {}
            (_, Health::Online(_)) => log::debug!("{disk} is online"),
            // Whoever opens the pool is told, and a candidate tries again and again.
            (_, Health::InUse(_)) if self.history.is_none() => log::debug!("{disk} is in use"),
            (_, Health::Lost { .. }) => log::warn!("{disk} is lost"),
            (_, Health::Faulted(why)) => log::warn!("{disk} is faulted: {why}"),
            (_, Health::Unwritable(_, why)) => log::warn!("{disk} takes no writes: {why}"),
            (_, away) => log::warn!("{disk} is offline: {}", away.reason().unwrap_or_default()),
        }
        if matches!(health, Health::Lost { .. }) {
            self.losses_changed = Some(Instant::now());
        }
        if matches!(info.health, Health::Online(_))
            && !matches!(health, Health::Online(_))
            && self.departures.len() < MAX_DEPARTURES
        {
            let (slot, name) = (Slot(slot as u16), info.device.name().to_owned());
            self.departures.push(Departure { slot, name, health: health.clone() });
        }
        info.health = health;
        self.publish();
    }

    pub fn check_write_quorum(&self) -> Result<(), Shortage> {
        self.voters.check(
            |slot| self.writable.contains(slot),
            |geometry| self.write_margin.quorum(geometry),
        )
    }

    /// Stops writing to a slow member, unless some stripe or the journal could then lack its write quorum. Returns
    /// whether the member takes no writes now.
    pub fn exclude_slow(&mut self, member: &Member) -> bool {
        let slot = member.slot.index();
        if self.slots[slot].health != Health::Online(member.attachment) {
            return true;
        }
        let (need, stays) = (
            |geometry| self.write_margin.quorum(geometry),
            |it| it != member.slot && self.writable.contains(it),
        );
        let out = self
            .slots
            .iter()
            .filter(|info| info.record.role == Role::Active && !stays(info.slot))
            .count();
        let may = out + need(self.geometry) <= self.geometry.n()
            && self.voters.check(stays, need).is_ok();
        if may {
            self.slots[slot].excluded_at = Some(Instant::now());
            self.set_health(slot, Health::Unwritable(member.attachment, TOO_SLOW.into()));
        }
        may
    }

    /// Makes a change that bears on the members.
    pub fn change<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        let result = change(self);
        self.publish();
        result
    }

    /// Notes the domains of the disks that are at hand, and takes back those that were out.
    fn update_records(&mut self) {
        let seen = self.slots.iter().map(|info| {
            let filesystem = info.health.attachment().and(info.filesystem.as_ref())?;
            Some((info.device.server(), filesystem))
        });
        for (detected, info) in detect_domains(seen).into_iter().zip(&mut self.slots) {
            info.record.detected = detected.or(info.record.detected.take());
            if info.record.role == Role::Out && matches!(info.health, Health::Online(_)) {
                info.record.role = Role::Active;
            }
        }
    }

    fn publish(&mut self) {
        self.update_records();
        let attached = self.slots.iter().filter(|info| info.health.attachment().is_some());
        let devices = attached.map(|info| info.device.clone()).collect_vec();
        let needed = self.geometry.k().max(devices.len().saturating_sub(self.geometry.r()));
        let peers = Arc::new(Peers { devices, needed });
        let members = |wanted: fn(&Health) -> bool| {
            let member = |(slot, info): (Slot, &SlotInfo)| {
                let attachment = info.health.attachment().filter(|_| wanted(&info.health))?;
                let (identity, old_copy) = (info.identity?, info.condition.old_copy);
                let (device, peers) = (info.device.clone(), peers.clone());
                let is_rotational = match self.rotational {
                    Rotational::Auto => info.filesystem.as_ref().is_some_and(|it| it.is_rotational),
                    given => given == Rotational::Yes,
                };
                Some(Member { slot, identity, attachment, old_copy, is_rotational, device, peers })
            };
            Members(Slot::first(self.slots.len()).zip(&self.slots).map(member).collect())
        };
        (self.writable, self.readable) =
            (members(|health| matches!(health, Health::Online(_))), members(|_| true));
        let active = self.slots.iter().filter(|info| info.record.role == Role::Active);
        self.is_complete = active.clone().count() >= self.geometry.n()
            && active.into_iter().all(|info| self.writable.contains(info.slot));
        self.space_version += 1;
        self.roster_version += 1;
    }

    /// Says why no disk may be made in this blank directory, if none may.
    pub fn check_blank(&self, device: &Arc<Device>, found: &BackingFs) -> Result<(), String> {
        let Some(places) = &self.places else { return Ok(()) };
        let filesystem = match places.chosen.get(device.name()) {
            Some(id) if id.is_none_or(|id| id == found.id) => return Ok(()),
            Some(_) => format!("another filesystem is at {:?} now, which", found.mount_point),
            None => "the pool has never had a disk there, and that filesystem".into(),
        };
        let shares = |info: &SlotInfo| {
            !Arc::ptr_eq(&info.device, device) && !info.block_devices().is_disjoint(&found.devices)
        };
        let due = self.slot_of(device).and_then(|slot| places.shard_bytes.get(slot));
        let needed = due.or(places.shard_bytes.iter().min()).copied().unwrap_or(0);
        let why = if found.contents != Contents::Nothing {
            "holds other files, or is only a part of one that may".into()
        } else if let Some(slot) = self.slots.iter().position(shares) {
            format!("shares a device with disk {slot}")
        } else if places.is_too_small(found.space.total) || found.space.free < needed {
            let [size, least] = [found.space.total, places.least_size.max(needed)].map(ByteSize);
            format!("is too small: {size}, where a disk needs {least}")
        } else {
            return Ok(());
        };
        Err(format!("{filesystem} {why}"))
    }

    pub fn health_of(&self, device: &Arc<Device>) -> Health {
        let health = self.slot_of(device).map(|slot| self.slots[slot].health.clone());
        health.unwrap_or_else(|| Health::Offline("it has been replaced".into()))
    }

    pub fn set_health_of(&mut self, device: &Arc<Device>, health: Health) {
        if let Some(slot) = self.slot_of(device) {
            self.set_health(slot, health);
        }
    }

    /// Changes what is known of a location, unless it has left the pool.
    pub fn update(&mut self, device: &Arc<Device>, change: impl FnOnce(&mut SlotInfo)) {
        if let Some(slot) = self.slot_of(device) {
            change(&mut self.slots[slot]);
            self.space_version += 1;
        }
    }

    pub fn set_space(&mut self, device: &Arc<Device>, space: DiskSpace) {
        self.update(device, |info| info.space = Some(space));
        // Disks that share a filesystem must agree on its free space, whichever was probed last.
        let present = self.slots.iter_mut().filter(|info| info.current_space().is_some());
        let sharing = present.filter_map(|info| info.space.as_mut());
        sharing.filter(|other| other.device == space.device).for_each(|o| o.free = space.free);
    }

    pub fn watermarks(&self) -> Watermarks {
        self.history.as_ref().map(|history| history.watermarks.clone()).unwrap_or_default()
    }
}

fn replaced(slot: Slot) -> String {
    format!("it is a former disk {slot}, since replaced")
}

fn copied(slot: Slot) -> String {
    format!("it is a second copy of disk {slot}")
}
