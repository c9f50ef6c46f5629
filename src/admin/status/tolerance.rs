//! How many more disks, and how many failure domains, a pool may lose.

use crate::devices::placement::domains_survived;
use crate::format::{Placement, Seats};
use crate::prelude::*;
use crate::volume::Volume;

pub struct Tolerance {
    pub disks: usize,
    pub domains: usize,
    /// Whether the journal and every stripe have all their redundancy.
    pub is_full: bool,
}

impl Tolerance {
    /// Only disks that take writes and are known to be current count.
    pub fn of<'a>(volume: &Volume, placements: impl Iterator<Item = &'a Placement>) -> Self {
        let roster = volume.devices().roster();
        let (trusted, disks) =
            (volume.devices().writable().only(|it| !it.old_copy), roster.disks(&[]));
        let mut all = Self { disks: usize::MAX, domains: usize::MAX, is_full: true };
        let mut count = |slots: Vec<_>, margin: usize, most: usize| {
            all.disks = all.disks.min(margin);
            all.domains = all.domains.min(domains_survived(&disks, slots.into_iter(), margin));
            all.is_full &= margin == most;
        };
        for Seats { geometry, slots } in roster.voters().sets() {
            let voters = trusted.only(|member| slots.contains(&member.slot));
            let replicas = volume.live_journal().replicas_among(&voters);
            let margin =
                voters.count().saturating_sub(geometry.k()).min(replicas.saturating_sub(1));
            count(voters.iter().map(|member| member.slot).collect(), margin, geometry.r());
        }
        for placement in placements {
            let holders =
                placement.holders().iter().filter_map(|&(slot, it)| trusted.holder(slot, it));
            let most = placement.holders().len().saturating_sub(placement.needed());
            count(
                holders.map(|it| it.slot).collect_vec(),
                trusted.margin(placement).unwrap_or(0),
                most,
            );
        }
        all
    }
}
