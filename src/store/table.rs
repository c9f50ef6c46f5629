//! Which disk fills each slot, and how it is doing.
//!
//! A disk is known by its label. When one turns up at another's location, the two slots trade
//! locations.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use super::drive::Drive;
use super::roster::{Attachment, Member, Peers, Roster};
use super::{Places, Shares};
use crate::disk::{
    DiskError, Epoch, Features, Filesystem, Holder, Identity, Label, Slot, Space, Stamp,
};

/// Past this, departures that nobody has asked for are not kept.
const MAX_DEPARTURES: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    Online(Attachment),
    /// It fails writes, and is still read from.
    Unwritable(Attachment, String),
    /// Deleted, and safe to recreate.
    Lost {
        activity: u64,
    },
    /// Not there, or not ours to touch.
    Offline(String),
    /// Locked by someone else.
    InUse(Holder),
    /// The mount of this later epoch has taken it over.
    Fenced(Epoch),
    /// There, but failing.
    Faulted(String),
}

impl Health {
    pub fn attachment(&self) -> Option<Attachment> {
        match self {
            Self::Online(attachment) | Self::Unwritable(attachment, _) => Some(*attachment),
            Self::Lost { .. }
            | Self::Offline(_)
            | Self::InUse(_)
            | Self::Fenced(_)
            | Self::Faulted(_) => None,
        }
    }
}

/// A slot, and the location where its disk is or should be.
#[derive(Clone)]
pub struct Bay {
    pub drive: Arc<Drive>,
    pub health: Health,
    /// The newest disk known to have filled the slot.
    pub identity: Option<Identity>,
    pub condition: Condition,
    /// As it was last seen.
    pub space: Option<Space>,
    pub filesystem: Option<Filesystem>,
    /// Of the disk that was last seen there.
    pub recency: Recency,
    /// The location's number in the list that the pool was opened with.
    listed: usize,
}

impl Bay {
    /// Unless its disk is away, when another filesystem may have got its device's number.
    pub fn current_space(&self) -> Option<Space> {
        self.space.filter(|_| matches!(self.health, Health::Online(_) | Health::Lost { .. }))
    }

    /// Slots that have one of these in common would fail together.
    pub fn devices(&self) -> BTreeSet<u64> {
        let beneath = self.filesystem.iter().flat_map(|filesystem| filesystem.devices.clone());
        beneath.chain(self.current_space().map(|space| space.device)).collect()
    }
}

/// How late in the pool's history a disk was last stamped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Recency {
    floor: u64,
    epoch: Epoch,
}

impl Recency {
    pub fn of(stamp: Option<&Stamp>) -> Self {
        let of = |Stamp { marks, .. }: &Stamp| Self {
            floor: marks.floor.number,
            epoch: marks.term.epoch,
        };
        stamp.map(of).unwrap_or_default()
    }
}

pub struct Departure {
    pub slot: Slot,
    pub name: String,
    pub health: Health,
}

/// What the last look at a disk's label and stamp showed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Condition {
    pub old_copy: bool,
    pub flawed: bool,
}

pub(super) struct Table {
    pub bays: Vec<Bay>,
    pub features: Features,
    pub too_new: Option<(String, String)>,
    pub room: super::space::Room,
    pub shares: Shares,
    /// `None` until the journal has been read, and for a pool that is being made.
    pub places: Option<Arc<Places>>,
    /// Whether the journal has been read, after which it says which disks are old copies.
    pub is_history_known: bool,
    /// The disks that are online.
    pub roster: Roster,
    /// Those, and the ones that can only be read.
    pub readers: Roster,
    pub losses_changed: Instant,
    pub departures: Vec<Departure>,
    attachments: u64,
    /// The disks that a decode takes.
    needed: usize,
}

impl Table {
    pub fn new(drives: impl Iterator<Item = Arc<Drive>>, needed: usize) -> Self {
        let bay = |(listed, drive)| Bay {
            listed,
            filesystem: None,
            recency: Recency::default(),
            drive,
            health: Health::Faulted("it has not answered yet".into()),
            identity: None,
            condition: Condition::default(),
            space: None,
        };
        let (features, too_new, room, roster, readers, departures, attachments) =
            Default::default();
        let (bays, losses_changed) = (drives.enumerate().map(bay).collect(), Instant::now());
        Self {
            bays,
            features,
            too_new,
            room,
            shares: Shares::default(),
            places: None,
            is_history_known: false,
            roster,
            readers,
            losses_changed,
            departures,
            attachments,
            needed,
        }
    }

    /// `None` for a location that is not, or no longer, one of the pool's.
    pub fn bay_of(&self, drive: &Arc<Drive>) -> Option<usize> {
        self.bays.iter().position(|bay| Arc::ptr_eq(&bay.drive, drive))
    }

    /// Says why the disk with this label may not come online, if it may not.
    pub fn check(
        &self,
        drive: &Arc<Drive>,
        label: &Label,
        condition: Condition,
    ) -> Result<(), String> {
        let slot = label.slot;
        let bay = self.bays.get(slot.index()).ok_or(format!("the pool has no slot {slot}"))?;
        let is_taken = bay.health.attachment().is_some() && !Arc::ptr_eq(&bay.drive, drive);
        // Of two copies the later one wins, whichever answers first.
        let rank = |bay: &Bay| (bay.recency, bay.listed == slot.index());
        let wins = match self.is_history_known {
            true => bay.condition.old_copy && !condition.old_copy,
            false => self.bay_of(drive).is_some_and(|own| rank(&self.bays[own]) > rank(bay)),
        };
        match bay.identity {
            Some(known) if known == label.identity && is_taken && !wins => Err(copied(slot)),
            Some(known) if known == label.identity => Ok(()),
            Some(known) if known.generation >= label.identity.generation => Err(replaced(slot)),
            Some(_) | None => Ok(()),
        }
    }

    /// Attaches a disk in the slot that its label names: online, unless it has refused a write.
    pub fn admit(
        &mut self,
        drive: &Arc<Drive>,
        label: &Label,
        condition: Condition,
        refusal: Option<String>,
    ) -> Result<Attachment, String> {
        self.check(drive, label, condition)?;
        let (from, to) = (self.bay_of(drive).ok_or("it has been replaced")?, label.slot.index());
        if from != to {
            let is_copy = self.bays[to].identity == Some(label.identity);
            self.detach(label.slot, if is_copy { copied } else { replaced });
            let stays = self.bays[to].identity;
            self.bays[to].identity = self.bays[from].identity;
            self.bays[from].identity = stays;
            self.bays.swap(from, to);
        }
        self.bays[to].identity = Some(label.identity);
        self.set_condition(to, condition);
        self.features.compatible |= label.features.compatible;
        self.features.read_only |= label.features.read_only;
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
        if self.bays[slot.index()].health.attachment().is_some() {
            self.set_health(slot.index(), Health::Offline(why(slot)));
        }
    }

    pub fn set_condition(&mut self, slot: usize, condition: Condition) {
        let before = std::mem::replace(&mut self.bays[slot].condition, condition);
        if condition.old_copy && !before.old_copy {
            log::warn!("disk {slot} at {:?} is an old copy", self.bays[slot].drive.name);
        }
        if before != condition {
            self.publish();
        }
    }

    pub fn set_health(&mut self, slot: usize, health: Health) {
        let bay = &mut self.bays[slot];
        if bay.health == health {
            return;
        }
        let disk = format!("disk {slot} at {:?}", bay.drive.name);
        match (&bay.health, &health) {
            (Health::Lost { .. }, Health::Lost { .. }) => {}
            (_, Health::Online(_)) => log::debug!("{disk} is online"),
            (_, Health::Lost { .. }) => log::warn!("{disk} is lost"),
            (_, Health::Offline(why)) => log::warn!("{disk} is offline: {why}"),
            (_, Health::InUse(holder)) => log::warn!("{disk} is offline: {holder} is using it"),
            (_, Health::Fenced(by)) => log::warn!("{disk} is offline: {}", DiskError::Fenced(*by)),
            (_, Health::Faulted(why)) => log::warn!("{disk} is faulted: {why}"),
            (_, Health::Unwritable(_, why)) => log::warn!("{disk} takes no writes: {why}"),
        }
        if matches!(health, Health::Lost { .. }) {
            self.losses_changed = Instant::now();
        }
        if matches!(bay.health, Health::Online(_))
            && !matches!(health, Health::Online(_))
            && self.departures.len() < MAX_DEPARTURES
        {
            let (slot, name) = (Slot(slot as u16), bay.drive.name.clone());
            self.departures.push(Departure { slot, name, health: health.clone() });
        }
        bay.health = health;
        self.publish();
    }

    fn publish(&mut self) {
        let attached = self.bays.iter().filter(|bay| bay.health.attachment().is_some());
        let drives = attached.map(|bay| bay.drive.clone()).collect();
        let peers = Arc::new(Peers { drives, needed: self.needed });
        let roster = |wanted: fn(&Health) -> bool| {
            let member = |(slot, bay): (Slot, &Bay)| {
                let attachment = bay.health.attachment().filter(|_| wanted(&bay.health))?;
                let (identity, old_copy) = (bay.identity?, bay.condition.old_copy);
                let (drive, peers) = (bay.drive.clone(), peers.clone());
                Some(Member { slot, identity, attachment, old_copy, drive, peers })
            };
            Roster(Slot::first(self.bays.len()).zip(&self.bays).map(member).collect())
        };
        (self.roster, self.readers) =
            (roster(|health| matches!(health, Health::Online(_))), roster(|_| true));
        self.recount_space();
    }
}

fn replaced(slot: Slot) -> String {
    format!("it is a former disk {slot}, since replaced")
}

fn copied(slot: Slot) -> String {
    format!("it is a second copy of disk {slot}")
}
