//! Decides which disks get what: new stripes, moved shards and the voters' seats.
//!
//! Nothing here does I/O. Each function takes all slots' disks, in slot order.

mod capacity;
mod groups;
mod moves;
mod seats;
mod spread;

pub use capacity::{Bottleneck, Usable};
pub use groups::{Placer, placeable};
#[cfg(test)]
pub use moves::MovePlan;
pub use moves::{Goal, GroupLoad, Move, plan_moves};
pub use seats::choose_seats;
pub use spread::{Spread, domains_survived};

use crate::format::{Role, Slot};
use crate::prelude::*;

/// Disks with the same one fail together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Domain(pub usize);

/// What a disk offers to shards, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    /// In all, with what it holds now.
    pub limit: u64,
    /// Below zero if something has eaten into what is kept back.
    pub free: i64,
}

/// A disk, as far as placement cares.
#[derive(Clone, Copy, Debug)]
pub struct Disk {
    pub slot: Slot,
    pub domain: Domain,
    pub role: Role,
    pub is_writable: bool,
    pub is_rotational: bool,
    pub room: Room,
}

impl Disk {
    /// Empty, working disks, from each one's domain and limit.
    pub fn blank<D: std::hash::Hash + Eq>(disks: impl IntoIterator<Item = (D, u64)>) -> Vec<Self> {
        let mut domains = HashMap::new();
        let disk = |(slot, (name, limit)): (Slot, (D, u64))| {
            let (next, free) = (Domain(domains.len()), i64::try_from(limit).unwrap_or(i64::MAX));
            let (domain, room) = (*domains.entry(name).or_insert(next), Room { limit, free });
            Self { slot, domain, role: Role::Active, is_writable: true, is_rotational: false, room }
        };
        (0..=u16::MAX).map(Slot).zip(disks).map(disk).collect()
    }

    /// Whether it takes new shards.
    pub fn is_open(&self) -> bool {
        self.is_writable && matches!(self.role, Role::Active | Role::Out)
    }

    /// Where there are too few open disks, the others fill in, in this order.
    fn unfitness(&self) -> u8 {
        match self.role {
            _ if self.is_open() => 0,
            Role::Draining if self.is_writable => 1,
            Role::Active => 2,
            Role::Out | Role::Draining => 3,
            Role::Removed => 4,
        }
    }

    fn free(&self) -> u64 {
        self.room.free.max(0) as u64
    }
}

/// Picks `count` disks, each time the one with the least `key`, which is also told how many of that
/// disk's domain have been picked.
fn pick<K: Ord>(disks: &[Disk], count: usize, key: impl Fn(&Disk, usize) -> K) -> BTreeSet<Slot> {
    let (mut picked, mut in_domain) = (BTreeSet::new(), vec![0; disks.len()]);
    while picked.len() < count
        && let Some(next) = (disks.iter().filter(|disk| !picked.contains(&disk.slot)))
            .min_by_key(|disk| key(disk, in_domain[disk.domain.0]))
    {
        in_domain[next.domain.0] += 1;
        picked.insert(next.slot);
    }
    picked
}
