//! Chooses the voters.

use super::spread::Spread;
use super::{Disk, pick};
use crate::code::Geometry;
use crate::format::Slot;
use crate::prelude::*;

/// Working disks with room, as evenly over the domains as can be, and solid-state ones first. A disk keeps
/// its seat unless another is better by those rules.
///
/// A seat stays with a disk that is away rather than go to a domain that has as many as may be lost. That
/// domain's failure would otherwise end the pool, even with the absent disks back.
pub fn choose_seats(
    disks: &[Disk],
    geometry: Geometry,
    current: &BTreeSet<Slot>,
) -> BTreeSet<Slot> {
    let most = Spread::loosest_when_all_are_back(disks, geometry).per_domain;
    pick(disks, geometry.n(), |disk, in_domain| {
        let is_new = !current.contains(&disk.slot);
        // Passing a seat from one absent disk to another would gain nothing.
        let fitness = (disk.unfitness(), is_new && !disk.is_writable, disk.room.free < 0);
        (in_domain >= most, fitness, in_domain, disk.is_rotational, is_new)
    })
}
