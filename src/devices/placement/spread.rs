//! How stripes spread over failure domains, and what share of them each disk must then take.

use super::{Disk, Domain};
use crate::code::Geometry;
use crate::format::{Role, Slot};
use crate::prelude::*;

/// Domains get fewer of a stripe's shards as long as this much of the capacity is left.
const LEAST_CAPACITY_PERCENT: u128 = 97;

/// A stripe's shards lie on `width` open disks, at most `per_domain` of them in any domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spread {
    pub width: usize,
    pub per_domain: usize,
}

impl Spread {
    /// No domain has more shards than a stripe can lose, if the disks allow that at all.
    pub fn loosest(disks: &[Disk], geometry: Geometry) -> Self {
        let safe = Self { width: geometry.n(), per_domain: geometry.r() };
        if safe.is_possible(disks) { safe } else { Self { per_domain: safe.width, ..safe } }
    }

    /// The same if the disks that are waited for took writes too.
    pub fn loosest_when_all_are_back(disks: &[Disk], geometry: Geometry) -> Self {
        let back = |disk: &Disk| Disk {
            is_writable: disk.is_writable || disk.role == Role::Active,
            ..*disk
        };
        Self::loosest(&disks.iter().map(back).collect_vec(), geometry)
    }

    /// Whether a stripe that is written now is whole, and survives a domain's failure if any can.
    pub fn is_safe_now(disks: &[Disk], geometry: Geometry) -> bool {
        Self::loosest_when_all_are_back(disks, geometry).is_possible(disks)
    }

    /// Each domain has as few shards as the disks' sizes allow.
    pub fn tightest(disks: &[Disk], geometry: Geometry) -> Self {
        let loosest = Self::loosest(disks, geometry);
        let holds = |spread: Self| u128::from(spread.capacity(disks, |disk| disk.room.limit));
        let least = (holds(loosest) * LEAST_CAPACITY_PERCENT / 100).max(1);
        let mut tighter = (1..loosest.per_domain).map(|per_domain| Self { per_domain, ..loosest });
        tighter.find(|&spread| holds(spread) >= least).unwrap_or(loosest)
    }

    fn is_possible(self, disks: &[Disk]) -> bool {
        self.capacity(disks, |_| 1) > 0
    }

    pub fn allows(self, disks: &[Disk], slots: &[Slot]) -> bool {
        slots
            .iter()
            .all(|&slot| in_domain(disks, slots, disks[slot.index()].domain) <= self.per_domain)
    }

    /// The most that fits in these `bytes` of each disk, as the bytes of one shard of each stripe.
    pub fn capacity(self, disks: &[Disk], bytes: impl Fn(&Disk) -> u64) -> u64 {
        let offers = offers(disks, bytes);
        let (width, per_domain) = (self.width as u128, self.per_domain as u128);
        // Newton's method, from above. Each round finds more disks or domains that take all the shards that
        // they may, and shares the rest of each stripe out over the others' bytes.
        let mut each = offers.iter().sum::<u128>() / width;
        loop {
            let mut domains = vec![(0, 0); disks.len()];
            for (disk, &offer) in disks.iter().zip(&offers) {
                let (shards, bytes) = &mut domains[disk.domain.0];
                if offer >= each { *shards += 1 } else { *bytes += offer }
            }
            let capped = domains.into_iter().map(|(shards, bytes)| {
                match shards * each + bytes >= per_domain * each {
                    true => (per_domain, 0),
                    false => (shards, bytes),
                }
            });
            let (shards, bytes) = capped.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
            if shards * each + bytes >= width * each {
                return u64::try_from(each).unwrap_or(u64::MAX);
            }
            each = bytes / (width - shards);
        }
    }

    /// By slot, the part of all stripes that must have a shard there to reach [`Self::capacity`].
    /// They add up to the width. `None` if nothing fits.
    pub fn shares(self, disks: &[Disk], bytes: impl Fn(&Disk) -> u64) -> Option<Vec<f64>> {
        let each = u128::from(Some(self.capacity(disks, &bytes)).filter(|&each| each > 0)?);
        let offers = offers(disks, bytes);
        // A disk has one shard of a stripe at most, so it cannot use more than `each` of its offer.
        let mut totals = vec![0; disks.len()];
        disks
            .iter()
            .zip(&offers)
            .for_each(|(disk, &offer)| totals[disk.domain.0] += offer.min(each));
        let taken = disks.iter().zip(offers).map(|(disk, offer)| {
            let most = (each * self.per_domain as u128) as f64;
            offer.min(each) as f64 * (most / totals[disk.domain.0] as f64).min(1.0)
        });
        let sum: f64 = taken.clone().sum();
        Some(taken.map(|bytes| bytes * self.width as f64 / sum).collect())
    }
}

fn offers(disks: &[Disk], bytes: impl Fn(&Disk) -> u64) -> Vec<u128> {
    disks.iter().map(|disk| if disk.is_open() { bytes(disk).into() } else { 0 }).collect()
}

pub(super) fn in_domain(disks: &[Disk], slots: &[Slot], domain: Domain) -> usize {
    slots.iter().filter(|slot| disks[slot.index()].domain == domain).count()
}

/// How many domains may fail, if at most `margin` of these slots may.
pub fn domains_survived(disks: &[Disk], slots: impl Iterator<Item = Slot>, margin: usize) -> usize {
    let counts = slots.filter_map(|slot| disks.get(slot.index())).counts_by(|disk| disk.domain);
    let losses = counts.into_values().sorted().rev().scan(0, |lost, count| {
        *lost += count;
        Some(*lost)
    });
    losses.take_while(|&lost| lost <= margin).count()
}
