//! What work costs on spinning disks, in flushes and seeks.

use super::*;

#[test]
fn a_shard_takes_one_flush_when_it_is_sealed_and_when_it_is_rebuilt() {
    let flushes = |stripes: usize| {
        let (pool, fs) = new_pool(DEFAULT);
        write_sealed(&fs, "first", b"x");
        pool.costs();
        write_sealed(&fs, "file", &vec![1; stripes * STRIPE]);
        let sealing = pool.costs().flushes;
        pool.wipe(&[1, 6]);
        repair(&fs).unwrap();
        [sealing, pool.costs().flushes]
    };
    let (few, more) = (flushes(1), flushes(3));
    assert_eq!([more[0] - few[0], more[1] - few[1]], [2 * 8, 2 * 2]);
}

#[test]
fn a_small_read_takes_one_seek_once_its_shard_has_been_touched() {
    let (pool, fs, bytes) = pool_with(random_bytes(1, STRIPE));
    let ino = find(&fs, top("file")).unwrap();
    let seeks = [700, 3, 400, 90].map(|block| {
        pool.costs();
        assert!(
            fs.read(ino, (block * BLOCK) as u64, 4096).unwrap() == bytes[block * BLOCK..][..4096]
        );
        pool.costs().seeks
    });
    assert_eq!(seeks, [2, 1, 1, 1]);
}

#[test]
fn helpers_on_spinning_disks_read_through_gaps_and_move_no_more() {
    let (pool, fs, bytes) = pool_with(random_bytes(1, STRIPE));
    let repair_each = |rotational| {
        change_settings(fs.volume(), &[Setting::Rotational(rotational)]).unwrap();
        let (before, mut costs) = (status(&fs).repair.single, Costs::default());
        for disk in 0..8 {
            pool.wipe(&[disk]);
            pool.costs();
            repair(&fs).unwrap();
            costs = costs + pool.costs();
        }
        let after = status(&fs).repair.single;
        let read = after.disk_read_bytes - before.disk_read_bytes;
        // The rest is checksum tables.
        assert!(costs.bytes_read as u64 - read <= 8 * 6 * 6144);
        (costs.seeks, read, after.moved_bytes() - before.moved_bytes())
    };
    let [skipping, joined] = [Rotational::No, Rotational::Yes].map(repair_each);
    println!(
        "seeks, bytes read and bytes moved: {skipping:?} when skipping, {joined:?} when joined"
    );
    // Each of six helpers seeks to its table, and to at most two runs.
    assert!(joined.0 <= 8 * 6 * 3 && skipping.0 > 10 * joined.0);
    assert_eq!((skipping.1, joined.2), (skipping.2, skipping.2));
    assert!(read_file(&fs, "file").unwrap() == bytes);
}

#[test]
fn the_journal_moves_to_the_disks_that_do_not_spin() {
    let (mut pool, fs) = new_pool(DEFAULT);
    let disks_written = |pool: &TestPool, fs: &Fs| {
        write_synced(fs, &fs.inode_count().unwrap().to_string(), b"x");
        pool.costs();
        write_synced(fs, &fs.inode_count().unwrap().to_string(), b"x");
        pool.disks.iter().positions(|disk| disk.lock().costs.flushes > 0).collect_vec()
    };
    assert_eq!(disks_written(&pool, &fs), [0, 1, 2, 3]);
    (0..5).for_each(|disk| pool.disks[disk].lock().is_rotational = true);
    let fs = pool.open();
    assert_eq!(disks_written(&pool, &fs), [0, 5, 6, 7]);
    pool.unplug(&[6]);
    assert_eq!(disks_written(&pool, &fs), [0, 1, 5, 7]);
}
