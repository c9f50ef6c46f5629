//! Where stripes, moved shards and seats go, with no I/O.

use rand::prelude::*;

use super::cluster::{Cluster, shards_moved};
use crate::code::Geometry;
use crate::devices::placement::{Bottleneck, Disk, Goal, Usable, choose_seats};
use crate::format::{Role, Slot};
use crate::prelude::*;

const SHARD: u64 = 3 << 20;

fn geometry(n: usize) -> Geometry {
    Geometry::with_defaults(n, None, None, None).unwrap()
}

fn equal_disks(count: usize, domains: usize, size: u64) -> Cluster {
    Cluster::new(geometry(8), SHARD, (0..count).map(|disk| (disk % domains, size)))
}

/// The stripes that fit if each takes the roomiest disks of the roomiest domains, which is at least
/// nearly the most, and owes nothing to the code under test.
fn greedy_capacity(disks: &[(usize, u64)], n: usize, per_domain: usize) -> u64 {
    let mut disks = disks.to_vec();
    let mut place = || {
        disks.sort_by_key(|(_, room)| Reverse(*room));
        let mut taken = HashMap::<usize, usize>::new();
        let is_allowed = |(domain, room): &&mut (usize, u64)| {
            *room > 0 && *taken.entry(*domain).and_modify(|it| *it += 1).or_insert(1) <= per_domain
        };
        disks.iter_mut().filter(is_allowed).take(n).map(|(_, room)| *room -= 1).count() == n
    };
    (0..).take_while(|_| place()).count() as u64
}

#[test]
fn mixed_sizes_fill_nearly_as_far_as_any_placement_could() {
    for seed in 0..40 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (n, sizes) =
            (rng.random_range(5..=8), &[40, 40, 60, 100, 150, 400][..rng.random_range(1..=6)]);
        let count = rng.random_range(n..=20);
        let domains = *[count, count, 4, 3].choose(rng).unwrap();
        let disks =
            (0..count).map(|disk| (disk % domains, *sizes.choose(rng).unwrap())).collect_vec();
        let mut cluster = Cluster::new(geometry(n), SHARD, disks.clone());
        let promised =
            Usable::of(&cluster.disks, cluster.geometry).usable_bytes / SHARD / (n as u64 - 3);

        let (written, most) = (cluster.write(u64::MAX), greedy_capacity(&disks, n, 3));
        assert!(written * 100 >= most * 95, "seed {seed}: {written} of {most}");
        assert!(written.abs_diff(promised) <= 3, "seed {seed}: {written}, and not {promised}");
        assert!(cluster.most_in_a_domain() <= 3, "seed {seed}");
        assert!(cluster.disks.iter().all(|disk| disk.room.free >= -(SHARD as i64)), "seed {seed}");
    }
}

#[test]
fn what_limits_a_pool_is_named() {
    let limit = |disks: &[(usize, u64)]| {
        let usable = Usable::of(&Disk::blank(disks.iter().copied()), geometry(6));
        (usable.usable_bytes, usable.limited_by, usable.underused_disks.len())
    };
    let own = |sizes: &[u64]| sizes.iter().copied().enumerate().collect_vec();
    assert_eq!(
        limit(&own(&[100, 100, 100, 100, 200, 200, 200, 200])),
        (600, Bottleneck::Nothing, 0)
    );
    assert_eq!(limit(&own(&[100, 100, 100, 100, 100, 100, 900])), (360, Bottleneck::Width, 1));
    let lopsided = (0..12).map(|disk| (usize::from(disk < 3), 100)).collect_vec();
    assert_eq!(limit(&lopsided), (300, Bottleneck::Domains, 9));
}

#[test]
fn four_equal_hosts_get_two_shards_of_every_stripe_and_share_a_lost_host() {
    let mut cluster = equal_disks(16, 4, 1000);
    cluster.write(1000);
    assert_eq!(cluster.most_in_a_domain(), 2);
    let before = cluster.disks.clone();
    for disk in cluster.disks.iter_mut().step_by(4) {
        (disk.is_writable, disk.role) = (false, Role::Out);
    }
    let plan = cluster.run(Goal::Rebuild, |_| true);
    assert!(plan.lacking == 0 && plan.moves.iter().all(|it| it.pairs.len() == 2));
    assert_eq!(cluster.most_in_a_domain(), 3);

    for (disk, old) in cluster.disks.iter_mut().zip(before) {
        *disk = Disk { room: disk.room, ..old };
    }
    cluster.run(Goal::Rebalance, |_| true);
    let (least, most) = cluster.percent_full();
    assert!(cluster.most_in_a_domain() == 2 && most - least < 5.0, "{least} to {most}");
}

#[test]
fn what_is_written_while_most_hosts_are_away_is_spread_once_they_are_back() {
    let mut cluster = equal_disks(16, 4, 1000);
    cluster.disks.iter_mut().for_each(|disk| disk.is_writable = disk.domain.0 < 2);
    cluster.write(50);
    assert_eq!(cluster.most_in_a_domain(), 4);
    cluster.disks.iter_mut().for_each(|disk| disk.is_writable = true);
    cluster.run(Goal::Respread, |_| true);
    assert_eq!(cluster.most_in_a_domain(), 3);
}

#[test]
fn all_disks_share_a_rebuild() {
    let mut cluster = equal_disks(24, 24, 4000);
    cluster.write(6000);
    (cluster.disks[5].is_writable, cluster.disks[5].role) = (false, Role::Out);
    let lost = cluster.held(&cluster.disks[5]);
    let plan = cluster.run(Goal::Rebuild, |_| true);
    let received =
        plan.moves.iter().map(|it| (it.pairs[0].1, it.stripes)).into_grouping_map().sum();
    assert_eq!((shards_moved(&plan), received.len()), (lost, 23));
    assert!(received.values().all(|&shards| shards < lost / 11), "{received:?}");
}

#[test]
fn each_added_disk_is_filled_by_moving_little_and_the_groups_stay_few() {
    for (size, step) in [(40, 1), (5000, 1), (5000, 8)] {
        let mut cluster = equal_disks(8, 8, size);
        while cluster.disks.len() < 32 {
            let held: u64 = cluster.groups.values().sum();
            cluster.write((size * cluster.disks.len() as u64 * 7 / 10 / 8).saturating_sub(held));
            let each: u64 =
                cluster.groups.values().sum::<u64>() * 8 / (cluster.disks.len() + step) as u64;
            (0..step).for_each(|_| cluster.add(size));
            let (moved, count) =
                (shards_moved(&cluster.run(Goal::Rebalance, |_| true)), cluster.disks.len());
            let (least, most) = cluster.percent_full();
            assert!(moved * 10 <= each * step as u64 * 12, "{count} of {size}: {moved} for {each}");
            assert!(most - least < 8.0, "{count} of {size}: {least} to {most}");
            assert!(
                cluster.groups.len() * 8 / count < 128,
                "{count} of {size}: {}",
                cluster.groups.len()
            );
            assert_eq!(
                shards_moved(&cluster.run(Goal::Rebalance, |_| true)),
                0,
                "{count} of {size}"
            );
        }
    }
}

#[test]
fn a_drain_fits_or_says_what_it_lacks() {
    for (stripes, lacking) in [(1000, 0), (1010, 80)] {
        let mut cluster = equal_disks(9, 9, 1000);
        cluster.write(stripes);
        cluster.disks[0].role = Role::Draining;
        assert_eq!(cluster.run(Goal::Drain, |_| true).lacking, lacking * SHARD);
        assert_eq!(cluster.held(&cluster.disks[0]), lacking);
    }
}

#[test]
fn seats_are_spread_and_pass_on_only_for_a_reason() {
    let mut disks = Disk::blank((0..16).map(|disk| (disk / 4, 1)));
    let seats = |disks: &[Disk], current: &[u16]| {
        choose_seats(disks, geometry(8), &current.iter().copied().map(Slot).collect())
            .iter()
            .map(|it| it.0)
            .collect_vec()
    };
    assert_eq!(seats(&disks, &[0, 1, 2, 3, 4, 5, 6, 7]), [0, 1, 4, 5, 8, 9, 12, 13]);
    let current = [2, 3, 4, 7, 9, 10, 14, 15];
    assert_eq!(seats(&disks, &current), current);
    (disks[4].role, disks[9].is_rotational) = (Role::Draining, true);
    assert_eq!(seats(&disks, &current), [2, 3, 5, 7, 8, 10, 14, 15]);
    disks[7].room.free = -1;
    assert_eq!(seats(&disks, &current), [2, 3, 5, 6, 8, 10, 14, 15]);
    disks
        .iter_mut()
        .for_each(|disk| disk.is_writable = current.contains(&disk.slot.0) && disk.slot.0 > 3);
    assert_eq!(seats(&disks, &current), current);
}
