//! Pools that are wider than a stripe: voters, moves, and the tasks that change a pool's shape.

use super::*;
use crate::admin::status::WarningCode;

const NARROW: Params = (4, 2, 2, 2);

fn write_files(fs: &Fs, numbers: Range<u64>, len: usize) {
    numbers.for_each(|number| write_sealed(fs, &number.to_string(), &random_bytes(number, len)));
}

fn assert_files(fs: &Fs, numbers: Range<u64>, len: usize) {
    for number in numbers {
        assert!(
            read_file(fs, &number.to_string()).unwrap() == random_bytes(number, len),
            "{number}"
        );
    }
}

fn voters(fs: &Fs) -> Vec<usize> {
    fs.volume().devices().roster().voters().seats.slots.iter().map(|slot| slot.index()).collect()
}

fn slots(numbers: &[usize]) -> Vec<Slot> {
    numbers.iter().map(|&number| Slot(number as u16)).collect()
}

/// As the mount's tasks would have it, a moment after.
fn unplug(pool: &TestPool, fs: &Fs, disks: &[usize]) {
    pool.unplug(disks);
    status(fs);
    fs.volume().restore_redundancy().unwrap();
}

fn pool_error<T: fmt::Debug>(result: Result<T, FsError>) -> PoolError {
    match result {
        Err(FsError::Pool(error)) => error,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_lost_host_leaves_the_pool_writable_and_is_rebuilt_cooperatively() {
    let mut pool = TestPool::wide(DEFAULT, 16, 4);
    let (fs, host) = (pool.open(), [0, 4, 8, 12]);
    write_files(&fs, 0..12, 50_000);
    checkpoint(&fs);
    let before = status(&fs);
    assert_eq!((before.tolerance, before.domain_tolerance), (3, 1));

    unplug(&pool, &fs, &host);
    write_files(&fs, 12..16, 50_000);
    let degraded = status(&fs);
    assert_eq!(
        (degraded.state, degraded.tolerance, degraded.domain_tolerance),
        (PoolState::Degraded, 1, 0)
    );

    set_role(fs.volume(), &slots(&host), Role::Out).unwrap();
    repair(&fs).unwrap();
    let after = status(&fs);
    assert_eq!((after.state, after.tolerance, after.domain_tolerance), (PoolState::Healthy, 3, 1));
    let traffic = after.repair.cooperative;
    assert_eq!((traffic.stripes, traffic.moved_bytes() * 3), (13, traffic.rebuilt_bytes * 7));
    assert!(after.warns_of(WarningCode::DiskOut));

    pool.unplug(&[0, 4, 8, 12, 1, 5, 9, 13]);
    assert_files(&pool.open(), 0..16, 50_000);

    // The host comes back with shards that are elsewhere by now.
    pool.unplug(&[]);
    let fs = pool.open();
    fs.volume().restore_redundancy().unwrap();
    Auditor::default().step(fs.volume(), &Stop::default()).unwrap();
    settle(&fs);
    assert!(host.iter().all(|&disk| pool.stripes_on(disk).is_empty()));
    assert!(status(&fs).disks.iter().all(|disk| disk.role == Role::Active));
}

#[test]
fn voters_are_replaced_without_a_write_quorum_and_the_old_ones_cannot_pass_for_the_pool() {
    let mut pool = TestPool::wide(DEFAULT, 16, 16);
    write_synced(&pool.open(), "old", b"1");
    pool.unplug(&[0, 1, 2]);
    let fs = pool.open();
    write_synced(&fs, "new", b"2");
    assert_eq!(voters(&fs), [3, 4, 5, 6, 7, 8, 9, 10]);
    unplug(&pool, &fs, &[0, 1, 2, 3, 4, 5]);
    unplug(&pool, &fs, &[0, 1, 2, 3, 4, 5, 6, 7]);
    write_synced(&fs, "newest", b"3");
    assert_eq!(voters(&fs), Vec::from_iter(8..16));

    for present in (0..8).combinations(5).chain([Vec::from_iter(0..8)]) {
        pool.unplug(&(0..16).filter(|disk| !present.contains(disk)).collect_vec());
        let found = pool.open_with(DiskSettings::READING).map(drop);
        assert!(matches!(pool_error(found), PoolError::Unavailable { .. }), "{present:?}");
    }
    pool.unplug(&[8, 9, 10]);
    assert_eq!(read_file(&pool.open(), "newest").unwrap(), b"3");
}

#[test]
fn a_change_of_voters_that_was_cut_short_cannot_return_with_its_disk() {
    for writes in 0.. {
        let mut pool = TestPool::wide(NARROW, 7, 7);
        let fs = pool.open();
        write_synced(&fs, "kept", b"1");
        pool.unplug(&[3]);
        status(&fs);
        pool.plan.crash_after(writes);
        let _ = fs.volume().restore_redundancy();
        if !pool.plan.has_crashed() {
            return assert!(writes > 20 && voters(&fs) == [0, 1, 2, 4]);
        }
        // The first disk is stamped first, so it may be alone in knowing of the change.
        pool.unplug(&[0]);
        write_synced(&pool.open(), "later", b"2");
        for away in (0..7).combinations(2) {
            pool.unplug(&away);
            assert_eq!(
                read_file(&pool.open(), "later").unwrap(),
                b"2",
                "{writes}, without {away:?}"
            );
        }
    }
}

#[test]
fn a_shard_is_freed_only_once_its_copy_is_checked_and_no_reader_holds_it() {
    let (mut pool, fs) = new_pool(NARROW);
    write_files(&fs, 0..6, 30_000);
    checkpoint(&fs);
    let held = pool.stripes_on(0);
    add_disk(&mut pool, &fs).unwrap();

    pool.disks[4].lock().refuses_shards = true;
    assert!(matches!(pool_error(remove(&fs, &[Slot(0)])), PoolError::Paused(..)));
    assert_eq!((pool.stripes_on(0), status(&fs).tolerance), (held.clone(), 2));

    // A source that is bad is rebuilt instead.
    pool.disks[4].lock().refuses_shards = false;
    pool.damage(0, |shard| shard[3] ^= u8::from(shard.len() > 10_000));
    let pin = fs.volume().stripes().pins().pin(*held.last().unwrap());
    remove(&fs, &[Slot(0)]).unwrap();
    assert_eq!((pool.stripes_on(0), pool.stripes_on(4)), ([pin.id].into(), held));
    assert_eq!(status(&fs).disks.iter().map(|disk| disk.slot.0).collect_vec(), [1, 2, 3, 4]);

    pool.unplug(&[0, 1, 2]);
    assert_files(&pool.open(), 0..6, 30_000);
}

#[test]
fn a_drain_that_does_not_fit_is_refused_and_one_that_stops_fitting_pauses() {
    let mut pool = TestPool::wide(NARROW, 5, 5);
    pool.disks.iter().for_each(|disk| disk.lock().capacity = Some(24 << 20));
    let fs = pool.open();
    write_files(&fs, 0..38, 1 << 20);
    assert!(
        matches!(pool_error(remove(&fs, &[Slot(1)])), PoolError::NoRoom(bytes) if bytes > 1 << 20)
    );
    assert!(matches!(
        pool_error(remove(&fs, &slots(&[1, 2]))),
        PoolError::TooNarrow { have: 3, need: 4 }
    ));
    assert!(status(&fs).tasks.is_empty());

    (20..38).for_each(|number| fs.unlink(top(&number.to_string())).unwrap());
    fs.reclaimer().reclaim(|| false).unwrap();
    let resizer = resizer(&fs);
    resizer.begin_remove(&[Slot(1)]).unwrap();
    pool.disks[3].lock().capacity = Some(15 << 20);
    let paused = status(&fs).with_advice();
    assert!(paused.warns_of(WarningCode::TaskPaused) && paused.writable, "{paused:?}");
    write_synced(&fs, "small", b"1");

    // It holds up no other task, and can be cancelled.
    resizer.run(Resize::Rebalance, &|| resizer.begin_rebalance(), unlimited()).unwrap();
    assert!(resizer.cancel(Resize::Remove).unwrap());
    let after = status(&pool.open());
    assert!(after.tasks.is_empty() && after.disks.iter().all(|disk| disk.role == Role::Active));
}

#[test]
fn a_reshape_gives_the_space_back_and_can_be_cancelled_or_refused() {
    let (mut pool, fs) = small_pool(NARROW, 40);
    write_files(&fs, 0..24, 2 << 20);
    checkpoint(&fs);
    let (geometry, held) =
        (|n, k| Geometry::new(n, k, k, 2).unwrap(), status(&fs).disks[0].used_bytes);
    assert!(matches!(pool_error(reshape(&fs, geometry(4, 1))), PoolError::NoRoom(_)));
    assert!(matches!(pool_error(reshape(&fs, geometry(6, 4))), PoolError::TooNarrow { .. }));
    (0..2).for_each(|_| add_disk(&mut pool, &fs).unwrap());

    let resizer = resizer(&fs);
    resizer.begin_reshape(geometry(6, 4)).unwrap();
    (0..2).for_each(|_| _ = resizer.step(unlimited()).unwrap());
    resizer.cancel(Resize::Reshape).unwrap();
    let fs = pool.open();
    let cancelled = status(&fs);
    assert_eq!((cancelled.geometry, cancelled.state), (geometry(4, 2), PoolState::Healthy));
    assert!(cancelled.warns_of(WarningCode::MixedGeometry));

    reshape(&fs, geometry(6, 4)).unwrap();
    assert!(stripes(&fs).iter().all(|(_, record)| record.code.geometry() == geometry(6, 4)));
    let after = status(&fs);
    assert!(
        after.warnings.is_empty()
            && after.disks.iter().all(|it| it.voter && it.used_bytes < held * 51 / 100)
    );
    pool.unplug(&[0, 1]);
    assert_files(&pool.open(), 0..24, 2 << 20);
}

#[test]
fn a_lazy_repair_waits_for_company_across_a_restart_but_not_for_ever() {
    let (mut pool, fs) = new_pool(DEFAULT);
    change_settings(fs.volume(), &[Setting::LazyRepair(Duration::from_secs(3600))]).unwrap();
    write_files(&fs, 0..4, 50_000);
    let lose = |pool: &TestPool, fs: &Arc<Fs>, disks: &[usize]| {
        pool.wipe(disks);
        status(fs);
        recreate_disks(fs.volume(), &slots(disks)).unwrap();
        let repairer = Repairer::new(fs.clone());
        (0..20).for_each(|_| _ = repairer.step(Duration::ZERO, unlimited()).unwrap());
        fs.volume().commit().unwrap();
        status(fs)
    };
    assert_eq!(lose(&pool, &fs, &[1]).stripes_to_repair, 4);
    let fs = pool.open();
    assert!(status(&fs).lazy_repair_seconds_left > Some(3000));
    let both = lose(&pool, &fs, &[2]);
    assert_eq!(
        (both.state, both.repair.cooperative.stripes, both.repair.single.stripes),
        (PoolState::Healthy, 4, 0)
    );

    assert_eq!(lose(&pool, &fs, &[3]).disks[3].state, DiskState::Rebuilding);
    let long_ago = |txn: &mut Txn| {
        txn.put(keys::lazy_since(), &1);
        Ok::<_, PoolError>(())
    };
    fs.volume().update(long_ago).unwrap();
    assert_eq!(lose(&pool, &fs, &[]).repair.single.stripes, 4);
}

#[test]
fn with_no_write_margin_k_disks_take_writes_where_two_halves_cannot() {
    let zero = [Setting::WriteMargin(WriteMargin::Zero)];
    assert!(matches!(
        change_settings(new_pool(NARROW).1.volume(), &zero),
        Err(PoolError::UnsafeMargin(_))
    ));

    let mut pool = TestPool::new(DEFAULT);
    pool.unplug(&[0, 1, 2]);
    let fs = pool.open();
    assert!(make(&fs, top("refused"), Kind::File).is_err());
    change_settings(fs.volume(), &zero).unwrap();
    let fs = pool.open();
    write_files(&fs, 0..1, 700_000);
    checkpoint(&fs);
    assert_eq!(status(&fs).tolerance, 0);
    pool.unplug(&[]);
    repair(&pool.open()).unwrap();
    pool.unplug(&[5, 6, 7]);
    assert_files(&pool.open(), 0..1, 700_000);
}

#[test]
fn a_stripe_goes_to_other_disks_when_one_fails_under_it() {
    let mut pool = TestPool::wide(NARROW, 6, 6);
    let fs = pool.open();
    pool.disks[2].lock().refuses_shards = true;
    write_files(&fs, 0..12, 10_000);
    assert!(stripes(&fs).iter().all(|(_, record)| record.placement().recorded_margin() == 2));
    assert_eq!((0..6).map(|disk| pool.stripes_on(disk).len()).sum::<usize>(), 48);
}

#[test]
fn one_hosts_outage_does_not_make_anothers_failure_fatal() {
    let hosts = [0, 1, 2].map(|host| (host..12).step_by(3).collect_vec());
    for (away, dead) in hosts.iter().tuple_combinations().flat_map(|(a, b)| [(a, b), (b, a)]) {
        let mut pool = TestPool::wide(DEFAULT, 12, 3);
        let fs = pool.open();
        write_files(&fs, 0..3, 20_000);
        unplug(&pool, &fs, away);
        checkpoint(&fs);
        pool.unplug(dead);
        assert_files(&pool.open(), 0..3, 20_000);
    }
}

#[test]
fn a_pool_as_wide_as_its_stripes_shrinks_past_a_dead_disk() {
    let (mut pool, fs) = new_pool(DEFAULT);
    write_files(&fs, 0..3, 20_000);
    pool.unplug(&[2]);
    reshape(&fs, Geometry::new(7, 4, 5, 2).unwrap()).unwrap();
    remove(&fs, &[Slot(2)]).unwrap();
    assert_eq!((status(&fs).state, status(&fs).tolerance), (PoolState::Healthy, 3));
    pool.unplug(&[0, 1, 2, 3]);
    assert_files(&pool.open(), 0..3, 20_000);
}

#[test]
fn parity_that_a_cancelled_reshape_has_taken_comes_back() {
    let (_pool, fs) = new_pool(DEFAULT);
    write_files(&fs, 0..12, 20_000);
    checkpoint(&fs);
    let resizer = resizer(&fs);
    resizer.begin_reshape(Geometry::new(8, 7, 7, 1).unwrap()).unwrap();
    (0..2).for_each(|_| _ = resizer.step(unlimited()).unwrap());
    resizer.cancel(Resize::Reshape).unwrap();
    assert_eq!(status(&fs).tolerance, 1);
    (0..9).for_each(|_| _ = resizer.step(unlimited()).unwrap());
    assert!(status(&fs).tolerance == 3 && status(&fs).tasks.is_empty());
}

#[test]
fn writers_cannot_take_the_space_of_a_rebuild_in_free_space() {
    let mut pool = TestPool::wide(NARROW, 5, 5);
    pool.disks.iter().for_each(|disk| disk.lock().capacity = Some(24 << 20));
    let fs = pool.open();
    write_files(&fs, 0..20, 1 << 20);
    unplug(&pool, &fs, &[4]);
    set_role(fs.volume(), &[Slot(4)], Role::Out).unwrap();
    let ino = make(&fs, top("filler"), Kind::File).unwrap();
    let written = (0..200).take_while(|at| fs.write(ino, at << 18, &[1; 1 << 18]).is_ok()).count();
    repair(&fs).unwrap();
    assert!(written > 40 && status(&fs).state == PoolState::Healthy, "{written}");
}

#[test]
fn a_disk_that_files_depend_on_is_not_removed_while_it_is_away() {
    let mut pool = TestPool::wide((3, 2, 2, 1), 6, 6);
    let fs = pool.open();
    write_files(&fs, 0..20, 5000);
    pool.unplug(&[4, 5]);
    assert!(matches!(pool_error(remove(&fs, &slots(&[4, 5]))), PoolError::NeededToRemove(_)));
    assert!(status(&fs).with_advice().next.unwrap().text.contains("bring back disks 4, 5"));
}
