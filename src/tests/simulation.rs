//! A year in the life of a large pool. `docs/measurements.md` has the command and its output.

use bytesize::ByteSize;
use rand::prelude::*;

use super::cluster::{Cluster, shards_moved};
use crate::code::Geometry;
use crate::devices::placement::Goal;
use crate::format::{Role, Slot};
use crate::prelude::*;
use crate::stripes::predict_traffic;

const DISKS_PER_HOST: usize = 10;
/// One simulated shard stands for many real ones.
const SHARD: u64 = 25_000_000_000;
const SIZES: [u64; 4] = [320, 480, 640, 800];
const PERCENT_FULL: u64 = 70;
const DISK_FAILURES_PER_YEAR: f64 = 0.02;
const HOST_FAILURES_PER_YEAR: f64 = 0.01;
const LAZY_DAYS: u32 = 7;
const YEARS: u32 = 10;

/// Bytes, for each year.
#[derive(Debug, Default)]
struct Traffic {
    rebuilt: f64,
    moved: f64,
    read: f64,
    one_forwards: f64,
    each_decodes: f64,
    least_read: f64,
}

fn filled(hosts: usize, geometry: Geometry) -> Cluster {
    let disks = (0..hosts * DISKS_PER_HOST)
        .map(|disk| (disk / DISKS_PER_HOST, SIZES[disk % DISKS_PER_HOST % SIZES.len()]));
    let shards: u64 = disks.clone().map(|(_, size)| size).sum();
    let mut cluster = Cluster::new(geometry, SHARD, disks);
    cluster.write(shards * PERCENT_FULL / 100 / geometry.n() as u64);
    cluster
}

/// Each disk that fails is rebuilt in free space, and a blank one then takes its place and is filled by a
/// rebalance, whose copies are not counted.
fn live(cluster: &mut Cluster, lazy_days: u32) -> Traffic {
    let (geometry, rng, mut traffic) =
        (cluster.geometry, &mut StdRng::seed_from_u64(1), Traffic::default());
    let costs =
        (1..=geometry.r()).map(|lost| predict_traffic(geometry, lost).unwrap()).collect_vec();
    let (mut out, mut waited) = (BTreeSet::<Slot>::new(), 0);
    for day in (0..365 * YEARS).rev() {
        for host in cluster.disks.chunks_mut(DISKS_PER_HOST) {
            let has_failed = rng.random_bool(HOST_FAILURES_PER_YEAR / 365.0);
            for disk in host
                .iter_mut()
                .filter(|_| rng.random_bool(DISK_FAILURES_PER_YEAR / 365.0) || has_failed)
            {
                (disk.is_writable, disk.role) = (false, Role::Out);
                out.insert(disk.slot);
            }
        }
        if out.is_empty() {
            continue;
        }
        let is_due = waited >= lazy_days || day == 0;
        let lacking = |slots: &[Slot]| slots.iter().filter(|slot| out.contains(slot)).count();
        let plan = cluster
            .run(Goal::Rebuild, |slots| lacking(slots) >= if is_due { 1 } else { geometry.h() });
        assert_eq!(plan.lacking, 0);
        for it in plan.moves {
            let ((ours, theirs), lost) = (costs[it.pairs.len() - 1], it.pairs.len() as f64);
            let rebuilt = it.bytes as f64 * lost / f64::from(YEARS);
            let scaled = |bytes: u64| rebuilt * bytes as f64 / ours.rebuilt_bytes as f64;
            traffic.rebuilt += rebuilt;
            traffic.moved += scaled(ours.moved_bytes());
            traffic.read += scaled(ours.disk_read_bytes);
            traffic.one_forwards += scaled(theirs.one_forwards_bytes);
            traffic.each_decodes += scaled(theirs.each_decodes_bytes);
            traffic.least_read += rebuilt * geometry.k() as f64 / lost;
        }
        waited = if is_due { 0 } else { waited + 1 };
        if is_due {
            for slot in mem::take(&mut out) {
                let disk = &mut cluster.disks[slot.index()];
                (disk.is_writable, disk.role) = (true, Role::Active);
            }
            cluster.run(Goal::Rebalance, |_| true);
        }
    }
    traffic
}

fn describe(when: &str, cluster: &Cluster) {
    let ((least, most), groups) = (cluster.percent_full(), cluster.groups.len());
    let each = groups * cluster.geometry.n() / cluster.disks.len();
    println!("{when}: disks {least:.1}% to {most:.1}% full; {groups} groups, {each} for each disk");
    assert!(most - least < 10.0 && each <= 128, "{when}");
}

fn simulate(hosts: usize, geometry: Geometry) {
    println!("{} disks on {hosts} hosts, {geometry}", hosts * DISKS_PER_HOST);
    let (mut cluster, started) = (None, Instant::now());
    let memory = allocation_counter::measure(|| cluster = Some(filled(hosts, geometry))).bytes_max;
    let mut cluster = cluster.unwrap();
    let (each, groups) =
        (started.elapsed() / cluster.groups.values().sum::<u64>() as u32, cluster.groups.clone());
    describe("filled", &cluster);
    let most = cluster.most_in_a_domain();
    println!(
        "placing: {} of memory, {each:.1?} a stripe, at most {most} of its shards on a host",
        ByteSize(memory)
    );
    assert_eq!(most, geometry.n().div_ceil(hosts));

    let disks = cluster.disks.clone();
    let [eager, lazy] = [0, LAZY_DAYS].map(|days| {
        (cluster.disks, cluster.groups) = (disks.clone(), groups.clone());
        let traffic = live(&mut cluster, days);
        describe(&format!("after {YEARS} years, with lazy-repair={days}d"), &cluster);
        let Traffic { rebuilt, moved, read, one_forwards, each_decodes, least_read } = traffic;
        let [rebuilt, moved, read, one_forwards, each_decodes, least_read] =
            [rebuilt, moved, read, one_forwards, each_decodes, least_read].map(|bytes| (bytes / 1e12).round());
        println!("  TB a year: {rebuilt} rebuilt, {moved} moved, {read} read; Reed-Solomon moves {one_forwards} or {each_decodes}, and reads {least_read}");
        traffic
    });
    assert!(
        lazy.moved / lazy.rebuilt <= eager.moved / eager.rebuilt
            && eager.moved < eager.one_forwards
    );

    (cluster.disks, cluster.groups) = (disks, groups);
    cluster.add(SIZES[0]);
    let (mut moved, started) = (0, Instant::now());
    let memory = allocation_counter::measure(|| {
        moved = shards_moved(&cluster.run(Goal::Rebalance, |_| true))
    })
    .bytes_max;
    let least = cluster.held(cluster.disks.last().unwrap());
    println!(
        "adding a disk: {} and {:.1?} to plan; {moved} shards move, {least} of them to it",
        ByteSize(memory),
        started.elapsed()
    );
    assert!(moved * 10 <= least * 12);
}

#[test]
fn forty_disks_stay_balanced_through_years_of_failures() {
    simulate(4, Geometry::new(8, 5, 6, 2).unwrap());
}

#[test]
#[ignore = "takes minutes"]
fn a_thousand_disks_stay_balanced_through_years_of_failures() {
    simulate(100, Geometry::new(12, 9, 10, 2).unwrap());
}
