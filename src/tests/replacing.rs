//! Replacing disks: a copy keeps every shard, also those written meanwhile, and no crash loses any.

use super::*;
use crate::error::Result;

const SLOT: Slot = Slot(3);

fn add_stripe(fs: &Fs, number: u64) {
    write_sealed(fs, &number.to_string(), &random_bytes(number, 30_000));
}

fn filled(stripes: u64) -> (TestPool, Arc<Fs>) {
    let (pool, fs) = new_pool(DEFAULT);
    (0..stripes).for_each(|number| add_stripe(&fs, number));
    (pool, fs)
}

/// Copies `SLOT` to `new`, calling `between` after each step. `recorded` stands for the pool's
/// file.
fn replace(
    (pool, fs): (&TestPool, &Fs),
    new: &Arc<Mutex<Medium>>,
    recorded: &Cell<bool>,
    mut between: impl FnMut(),
) -> Result<()> {
    let (volume, device) = (fs.volume(), pool.device(new));
    volume.devices().prepare_replacement(SLOT, &device)?;
    let mut copy =
        DiskCopy::new(fs, volume.stripes().writer().mirrors().start(SLOT, device.clone())?)?;
    while copy.step(unlimited(), &Meter::default())?.is_some() {
        between();
    }
    between();
    let mut change = MembershipChange::begin(volume)?;
    let disk = change.label(SLOT, &device, copy.mirror.origin(), Some(&copy.mirror))?;
    if pool.plan.has_crashed() {
        return Err(PoolError::Interrupted);
    }
    recorded.set(true);
    change.admit(disk).and_then(|()| change.finish())
}

/// Without three other disks, every read needs the one in `SLOT`.
fn assert_stands_in(pool: &mut TestPool, stripes: u64) {
    pool.unplug(&[0, 1, 7]);
    let fs = pool.open();
    for number in 0..stripes {
        assert!(read_file(&fs, &number.to_string()).unwrap() == random_bytes(number, 30_000));
    }
    pool.unplug(&[]);
}

#[test]
fn a_copy_has_the_shards_that_were_written_meanwhile_and_needs_no_repair() {
    let (mut pool, fs) = filled(7);
    let (new, mut stripes) = (Arc::default(), 7);
    replace((&pool, &fs), &new, &false.into(), || {
        assert_eq!(status(&fs).tolerance, 3);
        add_stripe(&fs, stripes);
        stripes += 1;
        assert!(stripes < 100, "the copy never ends");
    })
    .unwrap();
    let old = std::mem::replace(&mut pool.disks[SLOT.index()], new);
    assert_eq!(scrub(&fs).unwrap().errors, 0);
    let after = status(&fs);
    assert_eq!((after.state, after.repair.single), (PoolState::Healthy, Traffic::default()));
    assert_stands_in(&mut pool, stripes);

    pool.disks[SLOT.index()] = old;
    assert_eq!(status(&pool.open()).disks[SLOT.index()].state, DiskState::Offline);
}

#[test]
fn shards_that_are_bad_or_rebuilt_during_a_copy_end_up_right() {
    for is_repaired_meanwhile in [false, true] {
        let (mut pool, fs) = filled(7);
        pool.damage(SLOT.index(), |shard| shard[5] ^= 1);
        let new = Arc::default();
        let between = || {
            if is_repaired_meanwhile {
                repair(&fs).unwrap();
            }
        };
        replace((&pool, &fs), &new, &false.into(), between).unwrap();
        pool.disks[SLOT.index()] = new;
        assert_eq!(status(&fs).tolerance, if is_repaired_meanwhile { 3 } else { 2 });
        if !is_repaired_meanwhile {
            repair(&fs).unwrap();
        }
        assert_stands_in(&mut pool, 7);
    }
}

#[test]
fn a_copy_that_missed_a_shard_does_not_take_over() {
    let ((pool, fs), new) = (filled(1), Arc::<Mutex<Medium>>::default());
    let (recorded, mut steps) = (Cell::new(false), 0);
    let result = replace((&pool, &fs), &new, &recorded, || {
        steps += 1;
        if steps == 2 {
            new.lock().read_only = true;
            add_stripe(&fs, 1);
            new.lock().read_only = false;
        }
    });
    assert!(matches!(result, Err(PoolError::Unfit(..))), "{result:?}");
    assert_eq!((recorded.get(), status(&fs).state), (false, PoolState::Healthy));
}

#[test]
fn a_power_cut_at_any_write_of_a_replacement_keeps_full_redundancy() {
    for writes in 0.. {
        let (mut pool, fs) = filled(4);
        let (new, recorded) = (Arc::<Mutex<Medium>>::default(), Cell::new(false));
        pool.plan.crash_after(writes);
        let result = replace((&pool, &fs), &new, &recorded, || ());
        if !pool.plan.has_crashed() {
            assert!(result.is_ok() && writes > 30, "{result:?} after {writes} writes");
            break;
        }
        let mut rng = StdRng::seed_from_u64(writes);
        pool.disks.iter().chain([&new]).for_each(|disk| disk.lock().cut_power(&mut rng));
        if !recorded.get() {
            assert_stands_in(&mut pool, 4);
            let fs = pool.open();
            add_stripe(&fs, 4);
            replace((&pool, &fs), &new, &recorded, || ()).unwrap();
        }
        pool.disks[SLOT.index()] = new;
        assert_stands_in(&mut pool, 4);
        assert_eq!(scrub(&pool.open()).unwrap().errors, 0, "after {writes} writes");
    }
}

#[test]
fn a_missing_disk_is_not_given_up_while_files_depend_on_it() {
    let (pool, fs) = filled(1);
    pool.unplug(&[SLOT.index()]);
    status(&fs);
    check_dispensable(fs.volume(), SLOT).unwrap();
    (0..3).for_each(|disk| pool.damage(disk, Vec::clear));
    assert!(read_file(&fs, "0").is_err());
    assert_eq!(status(&fs).state, PoolState::Damaged);
    assert!(matches!(check_dispensable(fs.volume(), SLOT), Err(PoolError::StillNeeded(SLOT))));
}
