//! The promise under crashes: random operations with random faults, and sweeps that put a fault at
//! every I/O of one short scenario.
//!
//! `COOPFS_SEEDS=FIRST..END` runs those seeds instead of the usual few, on every geometry,
//! or on `COOPFS_GEOMETRY=N,K,D,H`.

use super::*;

const GEOMETRIES: [Params; 4] = [DEFAULT, (4, 2, 2, 2), (6, 2, 4, 2), (3, 2, 2, 1)];

/// The format that a pool is made with, and the one that it is taken to.
type Formats = (FormatVersion, FormatVersion);
const FORMATS: [Formats; 3] = [(V2, V2), (V1, V2), (V1, V1)];
const V1: FormatVersion = FormatVersion::V1;
const V2: FormatVersion = FormatVersion::V2;

/// The usual `seeds` on the first few `geometries`, unless more is asked for.
fn runs(seeds: Range<u64>, geometries: usize) -> impl Iterator<Item = (u64, Params)> {
    let asked = std::env::var("COOPFS_SEEDS").ok().map(|text| {
        let (first, end) = text.split_once("..").expect("COOPFS_SEEDS is FIRST..END");
        (first.parse().unwrap()..end.parse().unwrap(), GEOMETRIES.len())
    });
    let (seeds, geometries) = asked.unwrap_or((seeds, geometries));
    let chosen = std::env::var("COOPFS_GEOMETRY").ok().map(|text| {
        let numbers = text.split(',').map(|number| number.parse().unwrap());
        vec![numbers.collect_tuple().expect("COOPFS_GEOMETRY is N,K,D,H")]
    });
    itertools::iproduct!(seeds, chosen.unwrap_or_else(|| GEOMETRIES[..geometries].to_vec()))
}

/// No reshape leaves fewer parities than `params` has.
fn random_op(model: &mut Model, params @ (n, k, _, h): Params) -> Op {
    let [file, to] = [(); 2].map(|()| model.rng.random_range(0..5));
    let (size, rng) = (model.len_of(file), &mut model.rng);
    let scale = *[10, 5_000, 5_000, 60_000, 700_000].choose(rng).unwrap();
    let (len, offset) =
        (rng.random_range(1..scale), rng.random_range(0..=size.min(1_200_000) + 100));
    let other = *[params, (n + 1, k, k, h), (n + 1, k + 1, k + 1, h)].choose(rng).unwrap();
    let [first, second] = [(); 2].map(|()| rng.random_range(0..12));
    match rng.random_range(0..86) {
        85 => Op::AppendPaced { file },
        80.. => Op::Follow,
        75..78 => Op::Preallocate { file, offset, len: 3 * len },
        78 => Op::AppendOnly { file, len },
        79 => Op::Whiteout { from: file, to },
        60..64 => {
            let (snapshot, to_offset) =
                (rng.random::<bool>().then_some(first), *[offset, len].choose(rng).unwrap());
            Op::Clone { snapshot, from: file, to, offset, to_offset, len: 4 * len }
        }
        64..68 => Op::Snapshot,
        68..70 => Op::DeleteSnapshot(first),
        70 => Op::Rollback(first),
        71 => Op::Send(first, second),
        72 => Op::Receive { file },
        0..8 if size < 1_200_000 => Op::Append { file, len },
        0..16 => Op::Write { file, offset, len },
        16..18 => Op::Truncate { file, size: offset },
        18..20 => Op::Unlink { file },
        20..22 => Op::Rename { from: file, to },
        22..26 => Op::Read { file, offset, len },
        26..32 => Op::Sync,
        32..34 => Op::Seal,
        34 => Op::Checkpoint(Scope::All),
        35 | 46..49 => Op::Checkpoint(Scope::Journal),
        49 => Op::Merge(rng.random_range(1..4)),
        50 => Op::Audit,
        51 | 73 => Op::Set(
            *[Rotational::Yes, Rotational::No].choose(rng).unwrap(),
            *[Codec::None, Codec::Lz4, Codec::Zstd].choose(rng).unwrap(),
        ),
        74 => Op::Passphrase,

        36..38 => Op::Compact,
        38..41 => Op::Reclaim,
        41..43 => Op::Restamp,
        43..45 => Op::Punch { file, offset, len },
        45 => Op::Scrub,
        53..55 => Op::Add,
        55 => Op::Remove(rng.random_range(0..100)),
        56 => Op::Rebalance,
        57 => Op::Reshape(other),
        58 => Op::Abandon(other, rng.random_range(0..4)),
        59 => Op::GiveUp,
        _ => Op::Upgrade,
    }
}

#[test]
fn synced_files_survive_random_crashes_with_disks_and_index_lost() {
    for (seed, params) in runs(0..8, GEOMETRIES.len()) {
        let (first, last) = FORMATS[seed as usize % FORMATS.len()];
        let mut pool = if seed % 6 == 3 && params.0 < 6 {
            TestPool::on_buckets(params)
        } else if first == V2 && seed % 2 == 0 {
            TestPool::encrypted(params)
        } else {
            TestPool::of_version(params, first)
        };
        if seed % 8 == 0 {
            pool.use_sled();
        }
        let (mut model, mut fs) = (Model::new(seed), pool.open());
        model.version = first;
        for round in 0..8 {
            let context = format!("{params:?}, seed {seed}, round {round}");
            let victims = model.victims(&pool, &[]);
            pool.plan.crash_after(model.rng.random_range(0..900));
            pool.plan.fail_after(model.rng.random_range(0..900));
            for step in 0..60 {
                if step == 20
                    && !victims.is_empty()
                    && params.0 > WriteMargin::One.quorum(pool.geometry)
                {
                    pool.unplug(&victims[..1]);
                }
                let op = random_op(&mut model, params);
                if matches!(op, Op::Upgrade) && (last == V1 || round < 2) {
                    continue;
                }
                match model.apply_to(&mut pool, &fs, op) {
                    Ok(()) => {}
                    Err(FsError::Pool(
                        PoolError::TooNarrow { .. } | PoolError::WiderStripes(_),
                    )) => {}
                    Err(FsError::Pool(PoolError::Paused(..) | PoolError::Disk(..)))
                        if op.changes_shape() && step >= 20 => {}
                    Err(FsError::Pool(_)) if pool.plan.has_crashed() => break,
                    Err(FsError::Pool(_))
                        if pool.plan.has_failed()
                            && (matches!(
                                op,
                                Op::Scrub | Op::Audit | Op::Upgrade | Op::Passphrase
                            ) || op.changes_shape()) => {}
                    // It has met the disk that was unplugged, and is tried again later.
                    Err(FsError::Pool(PoolError::Disk(..))) if matches!(op, Op::Audit) => {}
                    Err(error) => panic!("{context}: {op:?}: {error}"),
                }
            }
            drop(fs);
            fs = model.crash_and_recover(&mut pool, &victims, &context);
        }
        assert_no_leaks(&pool, &fs, &format!("{params:?}, seed {seed}"));
    }
}

/// Goes through every kind of write: the journal, a seal, a checkpoint, an upgrade, a merge, a
/// compaction, a rebuild and an unmount. Disks are wiped just before `Repair`.
fn scenario(rng: &mut StdRng) -> Vec<Op> {
    let mut len = || rng.random_range(1000..20_000);
    vec![
        Op::Append { file: 0, len: len() },
        Op::Sync,
        Op::Follow,
        Op::Append { file: 1, len: 2 * len() + 20_000 },
        Op::Append { file: 0, len: len() },
        Op::Sync,
        Op::Seal,
        Op::Write { file: 0, offset: len() / 20, len: len() },
        Op::Rename { from: 0, to: 1 },
        Op::Sync,
        Op::Checkpoint(Scope::All),
        Op::Upgrade,
        Op::Append { file: 2, len: len() },
        Op::Reclaim,
        Op::Compact,
        Op::Sync,
        Op::Set(Rotational::Yes, Codec::Lz4),
        Op::Checkpoint(Scope::Journal),
        Op::Reclaim,
        Op::Repair,
        Op::Truncate { file: 1, size: len() },
        Op::Append { file: 2, len: len() },
        Op::Sync,
        Op::Checkpoint(Scope::Journal),
        Op::Merge(2),
        Op::Unlink { file: 2 },
        Op::Close,
    ]
}

/// Goes through every change of shape, each with a change of voters, beside users' writes. The second
/// disk is unplugged just before `GiveUp`.
fn resizing_scenario(rng: &mut StdRng, params @ (n, k, _, h): Params) -> Vec<Op> {
    let mut append = |file| Op::Append { file, len: rng.random_range(1000..20_000) };
    vec![
        append(0),
        Op::Seal,
        append(1),
        Op::Checkpoint(Scope::All),
        append(0),
        Op::Seal,
        append(2),
        Op::Sync,
        Op::Add,
        Op::Follow,
        Op::Rebalance,
        append(1),
        Op::Sync,
        Op::Remove(0),
        Op::Add,
        append(2),
        Op::Sync,
        Op::GiveUp,
        append(0),
        Op::Sync,
        Op::Repair,
        Op::Reshape((n + 1, k + 1, k + 1, h)),
        append(1),
        Op::Sync,
        Op::Abandon(params, 1),
        Op::Close,
    ]
}

/// Has every command on snapshots, with a compaction of bytes that they and clones share, and a rebuild.
/// Its pool is compressed and encrypted, and has its passphrase changed.
fn snapshot_scenario(rng: &mut StdRng) -> Vec<Op> {
    let mut len = || rng.random_range(1000..20_000);
    vec![
        Op::Set(Rotational::No, Codec::Zstd),
        Op::Append { file: 0, len: len() + 1000 },
        Op::Append { file: 1, len: 60_000 },
        Op::Append { file: 2, len: len() },
        Op::Unlink { file: 1 },
        Op::Preallocate { file: 0, offset: 100, len: 50_000 },
        Op::Preallocate { file: 3, offset: 0, len: 9000 },
        Op::Whiteout { from: 3, to: 4 },
        Op::AppendOnly { file: 4, len: 100 },
        Op::Write { file: 0, offset: 30_000, len: 100 },
        Op::Seal,
        Op::Snapshot,
        Op::Clone { snapshot: None, from: 0, to: 1, offset: 100, to_offset: 7, len: len() },
        Op::Write { file: 0, offset: 500, len: len() / 20 },
        Op::Unlink { file: 2 },
        Op::Snapshot,
        Op::Reclaim,
        Op::Compact,
        Op::Checkpoint(Scope::All),
        Op::Passphrase,
        Op::Rollback(0),
        Op::Repair,
        Op::Receive { file: 1 },
        Op::Follow,
        Op::DeleteSnapshot(1),
        Op::Send(0, 3),
        Op::Close,
    ]
}

/// Has a write stored before it is visible, and then committed with others.
fn paced_scenario() -> Vec<Op> {
    vec![Op::AppendPaced { file: 0 }, Op::Append { file: 1, len: 100 }, Op::Snapshot, Op::Close]
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Scenario {
    Usual(Formats),
    Resizing,
    Snapshots,
    Paced,
    /// The usual one, on buckets. The request that a crash interrupts lands later, and one that fails has landed.
    Buckets,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Crash,
    Failure,
}

/// Runs the scenario with the fault at its first I/O, then at its second, and so on to the end.
/// Returns how many there were.
fn sweep(
    params: Params,
    kind: Scenario,
    seed: u64,
    fault: Fault,
    skips: Option<SkippedFlush>,
) -> u64 {
    let rng = &mut StdRng::seed_from_u64(seed);
    let ((first, last), mut ops, wiped) = match kind {
        Scenario::Usual(formats) => {
            (formats, scenario(rng), Model::new(seed).victims(&TestPool::new(params), &[0]))
        }
        Scenario::Buckets => ((V2, V2), scenario(rng), vec![0]),
        Scenario::Resizing => ((V2, V2), resizing_scenario(rng, params), vec![1]),
        Scenario::Snapshots => ((V2, V2), snapshot_scenario(rng), vec![0]),
        Scenario::Paced => ((V2, V2), paced_scenario(), vec![0]),
    };
    ops.retain(|op| !matches!(op, Op::Upgrade) || first < last);
    let wiped = &wiped[..wiped.len().min(params.3)];
    let run = |point: u64| {
        let context = format!("{params:?}, {kind:?}, seed {seed}, {fault:?} at {point}");
        let mut pool = match kind {
            Scenario::Snapshots => TestPool::encrypted(params),
            Scenario::Buckets => TestPool::on_buckets(params),
            _ => TestPool::of_version(params, first),
        };
        let mut model = Model::new(seed << 32 | point);
        model.version = first;
        pool.disks.iter().for_each(|disk| disk.lock().skips = skips);
        let (fs, mut missing) = (pool.open(), &[][..]);
        match fault {
            Fault::Crash => pool.plan.crash_after(point),
            Fault::Failure => pool.plan.fail_after(point),
        }
        for &op in &ops {
            match op {
                Op::Repair => pool.wipe(wiped),
                Op::GiveUp => pool.unplug(wiped),
                _ => {}
            }
            if matches!(op, Op::Repair | Op::GiveUp) {
                missing = wiped;
            }
            match model.apply_to(&mut pool, &fs, op) {
                _ if pool.plan.has_crashed() => break,
                // One I/O error may fail a command, but never an operation on files.
                Err(_)
                    if (matches!(op, Op::Repair | Op::Upgrade) || op.changes_shape())
                        && pool.plan.has_failed() =>
                {
                    model.retry(&mut pool, &fs, op)
                }
                result => result,
            }
            .expect(&context);
            // Nothing may depend on a disk that has been given up.
            if matches!(op, Op::GiveUp) {
                pool.wipe(missing);
            }
            missing = &[];
        }
        let struck = pool.plan.has_crashed() || pool.plan.has_failed();
        drop(fs);
        let victims = model.victims(&pool, missing);
        let fs = model.crash_and_recover(&mut pool, &victims, &context);
        assert_no_leaks(&pool, &fs, &context);
        struck
    };
    // Requests are slow and many, so the usual run takes a sample of them.
    let stride = match (kind, fault) {
        _ if std::env::var_os("COOPFS_SEEDS").is_some() => 1,
        (Scenario::Buckets, Fault::Crash) => 7,
        (Scenario::Buckets, Fault::Failure) => 41,
        _ => 1,
    };
    (0..).step_by(stride).find(|&point| !run(point)).unwrap()
}

fn sweep_all(fault: Fault) {
    let mut total = 0;
    let kinds = FORMATS.map(Scenario::Usual).into_iter().chain([
        Scenario::Resizing,
        Scenario::Snapshots,
        Scenario::Paced,
        Scenario::Buckets,
    ]);
    for ((seed, params), kind) in runs(0..1, 2).cartesian_product(kinds) {
        // The usual run has time for the widest geometry only once, and then takes in both formats. An error
        // costs twice as much, since the scenario goes on after it.
        let is_usual = match kind {
            Scenario::Usual((V1, V2)) => (params == DEFAULT) == (fault == Fault::Crash),
            Scenario::Usual(_) => params != DEFAULT && fault == Fault::Crash,
            _ => params != DEFAULT,
        };
        if !is_usual && std::env::var_os("COOPFS_SEEDS").is_none() {
            continue;
        }
        let points = sweep(params, kind, seed, fault, None);
        assert!(points > 100, "{params:?} has only {points} points");
        total += points;
        println!(
            "{fault:?}: seed {seed} on {params:?}, {kind:?}, held up to point {points}; {total} so far"
        );
    }
}

#[test]
fn synced_files_survive_a_crash_at_every_write() {
    sweep_all(Fault::Crash);
}

#[test]
fn an_error_in_any_one_call_reaches_no_user_and_loses_nothing() {
    sweep_all(Fault::Failure);
}

#[test]
fn the_sweep_notices_each_flush_that_is_left_out() {
    for skipped in [SkippedFlush::NewFile, SkippedFlush::Append, SkippedFlush::Directory] {
        let swept = catch_unwind(|| {
            sweep((4, 2, 2, 2), Scenario::Usual((V2, V2)), 0, Fault::Crash, Some(skipped))
        });
        assert!(swept.is_err(), "{skipped:?}");
    }
}
