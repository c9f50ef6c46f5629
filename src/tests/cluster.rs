//! A pool that is only numbers, on the real placement code.

use crate::code::Geometry;
use crate::devices::placement::{
    Disk, Goal, GroupLoad, Move, MovePlan, Placer, placeable, plan_moves,
};
use crate::format::Slot;
use crate::prelude::*;

/// All its shards have the same length.
pub struct Cluster {
    pub geometry: Geometry,
    pub shard: u64,
    pub disks: Vec<Disk>,
    /// The stripes on each set of slots.
    pub groups: BTreeMap<Vec<Slot>, u64>,
    placer: Placer,
}

impl Cluster {
    /// Takes each disk's domain, and its size in shards.
    pub fn new(
        geometry: Geometry,
        shard: u64,
        disks: impl IntoIterator<Item = (usize, u64)>,
    ) -> Self {
        let disks = Disk::blank(disks.into_iter().map(|(domain, size)| (domain, size * shard)));
        Self { geometry, shard, disks, groups: BTreeMap::new(), placer: Placer::default() }
    }

    /// Adds a disk in a domain of its own.
    pub fn add(&mut self, size: u64) {
        let known = self.disks.iter().map(|disk| (disk.domain.0, disk.room.limit));
        self.disks.push(Disk::blank(known.chain([(usize::MAX, size * self.shard)])).pop().unwrap());
    }

    /// Writes up to `count` stripes, as far as they are admitted, and returns how many that is.
    pub fn write(&mut self, count: u64) -> u64 {
        self.placer.set_groups(self.groups.keys().cloned());
        let write = |_: &u64| {
            if placeable(&self.disks, self.geometry) < self.shard as i64 {
                return false;
            }
            let slots = self.placer.choose(&self.disks, self.geometry, self.shard, None);
            assert!(
                slots.len() == self.geometry.n()
                    && slots.iter().all(|it| self.disks[it.index()].is_open())
            );
            self.count(slots, 1);
            true
        };
        (0..count).take_while(write).count() as u64
    }

    fn count(&mut self, slots: Vec<Slot>, stripes: i64) {
        slots
            .iter()
            .for_each(|slot| self.disks[slot.index()].room.free -= stripes * self.shard as i64);
        let count = self.groups.remove(&slots).unwrap_or(0).checked_add_signed(stripes).unwrap();
        self.groups.extend((count > 0).then_some((slots, count)));
    }

    /// Plans for the groups that are `wanted`, and makes those moves.
    pub fn run(&mut self, goal: Goal, is_wanted: impl Fn(&[Slot]) -> bool) -> MovePlan {
        let load = |(slots, &stripes): (&Vec<Slot>, &u64)| GroupLoad {
            slots: slots.clone(),
            stripes,
            bytes: stripes * self.shard,
        };
        let groups =
            self.groups.iter().filter(|(slots, _)| is_wanted(slots)).map(load).collect_vec();
        let plan = plan_moves(&self.disks, self.geometry, &groups, goal);
        for Move { group, stripes, pairs, .. } in &plan.moves {
            let old = groups[*group].slots.clone();
            let target =
                |slot: &Slot| pairs.iter().find(|(from, _)| from == slot).map_or(*slot, |it| it.1);
            let new = old.iter().map(target).sorted().dedup().collect_vec();
            assert_eq!(new.len(), old.len());
            self.count(old, -(*stripes as i64));
            self.count(new, *stripes as i64);
        }
        plan
    }

    pub fn held(&self, disk: &Disk) -> u64 {
        (disk.room.limit as i64 - disk.room.free) as u64 / self.shard
    }

    /// Of the emptiest and the fullest of the open disks.
    pub fn percent_full(&self) -> (f64, f64) {
        let percent =
            |disk: &Disk| 100.0 * (self.held(disk) * self.shard) as f64 / disk.room.limit as f64;
        self.disks.iter().filter(|disk| disk.is_open()).map(percent).minmax().into_option().unwrap()
    }

    /// The most shards that any domain has of any stripe.
    pub fn most_in_a_domain(&self) -> usize {
        let most = |slots: &Vec<Slot>| {
            slots.iter().counts_by(|it| self.disks[it.index()].domain).into_values().max()
        };
        self.groups.keys().filter_map(most).max().unwrap()
    }
}

pub fn shards_moved(plan: &MovePlan) -> u64 {
    plan.moves.iter().map(|it| it.stripes * it.pairs.len() as u64).sum()
}
