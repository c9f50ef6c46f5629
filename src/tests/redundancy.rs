//! Background work while disks are away leaves what was stored before as safe as it was.

use super::*;

const LEN: usize = 300_000;

/// One file is in a stripe and one only in the journal, and then disks 0 and 1 go away.
fn without_two_disks() -> (TestPool, Arc<Fs>) {
    let (pool, fs) = new_pool(DEFAULT);
    write_file(&fs, "sealed", &random_bytes(1, LEN));
    checkpoint(&fs);
    write_synced(&fs, "journaled", &random_bytes(2, LEN));
    pool.unplug(&[0, 1]);
    (pool, fs)
}

fn assert_survives_any_three(pool: &mut TestPool) {
    for lost in (0..8).combinations(3) {
        pool.unplug(&lost);
        let fs = pool.open();
        for (seed, name) in [(1, "sealed"), (2, "journaled")] {
            assert!(read_file(&fs, name).unwrap() == random_bytes(seed, LEN), "without {lost:?}");
        }
    }
    pool.unplug(&[]);
}

fn widths(fs: &Fs) -> Vec<usize> {
    stripes(fs).iter().map(|(_, record)| record.shards.len()).collect()
}

#[test]
fn a_checkpoint_and_a_compaction_keep_all_parity_and_are_widened_later() {
    // The second time, the disks are found to be gone only as they are written.
    for is_noticed in [true, false] {
        let (mut pool, fs) = without_two_disks();
        if is_noticed {
            status(&fs);
        }
        fs.compactor().compact(&[stripes(&fs)[0].0], || false).unwrap();
        checkpoint(&fs);
        fs.volume().deleter().delete_discarded();
        assert_eq!(widths(&fs), [6; 3]);
        assert_survives_any_three(&mut pool);

        let fs = pool.open();
        fs.volume().restore_redundancy().unwrap();
        assert_eq!(status(&fs).state, PoolState::Healthy);
        let narrow = compactable(&fs);
        fs.compactor().compact(&narrow, || false).unwrap();
        seal(&fs);
        fs.volume().merger().merge_if_due(u64::MAX, || false).unwrap();
        assert_eq!(widths(&fs), [8; 2]);
        assert_survives_any_three(&mut pool);
    }
}

#[test]
fn an_unmount_leaves_an_optional_checkpoint_for_later() {
    let (mut pool, fs) = without_two_disks();
    let before = fs.volume().live_journal().checkpoint_stripes();
    for number in 0..20_000 {
        make(&fs, top(&number.to_string()), Kind::File).unwrap();
    }
    fs.close().unwrap();
    assert_eq!(fs.volume().live_journal().checkpoint_stripes(), before);
    pool.wipe(&[2, 3]);
    pool.unplug(&[]);
    let fs = pool.open();
    assert!(read_file(&fs, "journaled").unwrap() == random_bytes(2, LEN));
    assert_eq!(fs.inode_count().unwrap(), 20_003);
}

#[test]
fn a_full_pool_that_lacks_disks_compacts_only_with_all_parity() {
    let mut pool = TestPool::new(DEFAULT);
    pool.disks.iter().for_each(|disk| disk.lock().capacity = Some(24 << 20));
    let (fs, mut old) = (pool.open(), random_bytes(1, 45 << 20));
    write_sealed(&fs, "old", &old);
    let ino = find(&fs, top("old")).unwrap();
    // A narrow copy of the first stripe saves space, and one of the second does not.
    for hole in [0..12 << 20, 16 << 20..20 << 20] {
        fs.zero(ino, hole.start as u64..hole.end as u64, SizeMode::Keep).unwrap();
        old[hole].fill(0);
    }
    let before = stripes(&fs);
    pool.unplug(&[0, 1]);
    status(&fs);
    let (new, chunk) = (make(&fs, top("new"), Kind::File).unwrap(), random_bytes(2, 1 << 20));
    assert!((0..200).any(|mib| fs.write(new, mib << 20, &chunk).is_err()));
    fs.close().unwrap();
    let is_kept = |(id, _): &(StripeId, _)| stripes(&fs).iter().any(|(now, _)| now == id);
    assert_eq!(before.iter().map(is_kept).collect_vec(), [false, true, true]);
    pool.unplug(&[2, 3, 4]);
    assert!(read_file(&pool.open(), "old").unwrap() == old);
}

#[test]
fn the_checkpoint_is_repaired_before_any_file() {
    let (pool, fs) = new_pool(DEFAULT);
    for number in 0..5 {
        write_sealed(&fs, &number.to_string(), b"x");
    }
    checkpoint(&fs);
    pool.wipe(&[1, 6]);
    status(&fs);
    recreate_disks(fs.volume(), &fs.volume().devices().lost()).unwrap();
    let repairer = Repairer::new(fs.clone());
    while pool.stripes_on(1).is_empty() {
        repairer.step(Duration::ZERO, unlimited()).unwrap();
    }
    let is_rebuilt = |(id, _): &(StripeId, _)| pool.stripes_on(1).contains(id);
    let rebuilt = stripes(&fs).into_iter().filter(is_rebuilt).map(|(_, record)| record.purpose);
    assert_eq!(rebuilt.collect_vec(), [Purpose::Checkpoint]);
}
