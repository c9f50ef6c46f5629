//! Chooses the disks of each new stripe.
//!
//! Stripes on the same disks are a placement group. Groups are kept few, so that a pool's health is
//! known without a scan, and few combinations of failures hit any stripe. They are not stored: the
//! stripes' placements say which ones there are.

use rand::prelude::*;

use super::spread::Spread;
use super::{Disk, pick};
use crate::code::Geometry;
use crate::format::Slot;
use crate::prelude::*;

/// An average disk is in about this many groups, and so a rebuild is shared by as many disks.
pub(super) const GROUPS_PER_DISK: usize = 32;
/// With this many times the usual number of groups, one is made only if no other has room.
const MAX_GROUPS_FACTOR: usize = 4;
/// A new group is the best of this many that are drawn.
const DRAWS: usize = 8;
/// A disk's credit or debt stays within this many shards, since some can never be paid.
const MAX_CREDIT: f64 = 4.0;

/// Its slots, in order.
type Group = Vec<Slot>;

pub struct Placer {
    groups: BTreeSet<Group>,
    /// By slot, the bytes by which a disk has had less than its share.
    credits: Vec<f64>,
    longest_shard: u64,
    rng: SmallRng,
}

/// The bytes of one shard of each stripe that still fit. It is below zero if something has eaten into
/// what is kept back.
pub fn placeable(disks: &[Disk], geometry: Geometry) -> i64 {
    let spread = Spread::tightest(disks, geometry);
    match spread.capacity(disks, Disk::free) {
        // A disk that is away must then take its shards when it is back, so it sets a limit too.
        0 => {
            roomiest(disks, spread).iter().map(|it| disks[it.index()].room.free).min().unwrap_or(0)
        }
        bytes => i64::try_from(bytes).unwrap_or(i64::MAX),
    }
}

/// For when too few disks are open, or have room.
fn roomiest(disks: &[Disk], spread: Spread) -> Group {
    let key = |disk: &Disk, in_domain| {
        (disk.unfitness(), in_domain >= spread.per_domain, Reverse(disk.room.free))
    };
    pick(disks, spread.width, key).into_iter().collect()
}

impl Default for Placer {
    /// Any seed would do, and a fixed one makes tests repeatable.
    fn default() -> Self {
        let (groups, credits, longest_shard) = Default::default();
        Self { groups, credits, longest_shard, rng: SmallRng::seed_from_u64(0) }
    }
}

impl Placer {
    /// Takes the groups that hold stripes.
    pub fn set_groups(&mut self, groups: impl Iterator<Item = Group>) {
        self.groups = groups.collect();
    }

    /// The slots for a stripe with shards of `len` bytes: the `preferred` ones, if they will do. They
    /// include disks that take no writes only if there are too few others.
    pub fn choose(
        &mut self,
        disks: &[Disk],
        geometry: Geometry,
        len: u64,
        preferred: Option<Group>,
    ) -> Group {
        let spread = Spread::tightest(disks, geometry);
        let room = |disk: &Disk| if disk.free() >= len { disk.free() } else { 0 };
        let Some(shares) = spread.shares(disks, room) else { return roomiest(disks, spread) };
        self.credits.resize(disks.len(), 0.0);
        self.credits.iter_mut().zip(&shares).for_each(|(credit, it)| *credit += it * len as f64);

        let is_usable = |group: &Group| {
            let has_room = |slot: &Slot| shares.get(slot.index()).is_some_and(|&it| it > 0.0);
            group.len() == spread.width && group.iter().all(has_room) && spread.allows(disks, group)
        };
        let chosen = preferred.filter(is_usable).or_else(|| self.best(disks, &shares, is_usable));
        let chosen = chosen.unwrap_or_else(|| roomiest(disks, spread));

        chosen.iter().for_each(|slot| self.credits[slot.index()] -= len as f64);
        self.longest_shard = self.longest_shard.max(len);
        let most = MAX_CREDIT * self.longest_shard as f64;
        self.credits.iter_mut().for_each(|credit| *credit = credit.clamp(-most, most));
        self.groups.insert(chosen.clone());
        chosen
    }

    /// The group whose disks have the most credit. It is a new one while some disk is in too few.
    fn best(
        &mut self,
        disks: &[Disk],
        shares: &[f64],
        is_usable: impl Fn(&Group) -> bool,
    ) -> Option<Group> {
        let Self { groups, credits, rng, .. } = self;
        let usable = groups.iter().filter(|group| is_usable(group)).collect_vec();
        let mut memberships = vec![0.0; disks.len()];
        usable.iter().copied().flatten().for_each(|slot| memberships[slot.index()] += 1.0);
        let open = disks.iter().filter(|disk| disk.is_open()).count();
        let usual = (GROUPS_PER_DISK * open) as f64 / shares.iter().sum::<f64>();
        let wants_more = |slot: usize| memberships[slot] < usual * shares[slot] * 3.0 / 4.0;
        let may_grow = (groups.len() as f64) < usual * MAX_GROUPS_FACTOR as f64
            && (0..disks.len()).any(wants_more);

        let draws = if may_grow || usable.is_empty() { DRAWS } else { 0 };
        let is_wanted = |group: &Group| group.iter().any(|slot| wants_more(slot.index()));
        let drawn = (0..draws).map(|_| draw(disks, shares, rng));
        let drawn = drawn.filter(|it| is_usable(it) && is_wanted(it)).collect_vec();
        let credit = |group: &Group| group.iter().map(|slot| credits[slot.index()]).sum::<f64>();
        let candidates = if drawn.is_empty() { usable } else { drawn.iter().collect() };
        candidates.into_iter().max_by(|a, b| credit(a).total_cmp(&credit(b))).cloned()
    }
}

/// Systematic sampling: the shares lie end to end, each domain's together, and the disks at every
/// whole step from a random start are taken. So each disk is taken as often as its share says, and
/// each domain gets its own share, rounded up or down.
fn draw(disks: &[Disk], shares: &[f64], rng: &mut SmallRng) -> Group {
    let domain_order: Vec<u64> = disks.iter().map(|_| rng.random()).collect();
    let mut line = disks.iter().collect_vec();
    line.sort_by_cached_key(|disk| (domain_order[disk.domain.0], rng.random::<u32>()));
    let mut until_next: f64 = rng.random();
    let is_hit = |disk: &&Disk| {
        until_next -= shares[disk.slot.index()];
        let is_hit = until_next < 0.0;
        until_next += f64::from(is_hit);
        is_hit
    };
    line.into_iter().filter(is_hit).map(|disk| disk.slot).sorted().collect()
}
