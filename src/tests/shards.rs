//! Reads and repairs around shards that are missing or wrong.

use super::*;

const SHARD: u64 = 3 << 20;

#[test]
fn each_method_reads_and_moves_what_the_code_says() {
    let (pool, fs, bytes) = pool_with(random_bytes(1, STRIPE));
    let traffic = |rebuilt, read, download, exchange| Traffic {
        stripes: 1,
        rebuilt_bytes: rebuilt * SHARD,
        disk_read_bytes: read * SHARD,
        download_bytes: download * SHARD,
        exchange_bytes: exchange * SHARD / 3,
    };
    for (lost, shards_read) in [(&[4][..], 3), (&[1, 6], 6), (&[0, 2, 3], 5)] {
        pool.wipe(lost);
        pool.bytes_read();
        repair(&fs).unwrap();
        // The rest is checksum tables.
        let beyond_payload = pool.bytes_read() as u64 - shards_read * SHARD;
        assert!(beyond_payload <= 6 * SHARD / 512, "{lost:?}");
    }
    let totals = status(&fs).repair;
    assert_eq!(totals.single, traffic(1, 3, 3, 0));
    assert_eq!(totals.cooperative, traffic(2, 6, 4, 2));
    assert_eq!(totals.decode, traffic(3, 5, 5, 6));
    pool.wipe(&[5, 6, 7]);
    assert!(read_file(&fs, "file").unwrap() == bytes);
}

#[test]
fn a_small_degraded_read_fetches_symbols_and_not_the_stripe() {
    let (pool, fs, bytes) = pool_with(random_bytes(1, STRIPE));
    pool.wipe(&[2, 3]);
    assert_eq!(status(&fs).tolerance, 1);
    let (ino, mut decoded) = (find(&fs, top("file")).unwrap(), 0);
    for offset in (0..bytes.len()).step_by(4096 * 193) {
        pool.bytes_read();
        assert!(fs.read(ino, offset as u64, 4096).unwrap() == bytes[offset..][..4096]);
        let read = pool.bytes_read();
        assert!(read <= 6 * 4096 + 6 * 6144, "{read} bytes at {offset}");
        decoded += usize::from(read >= 6 * 4096);
    }
    assert!(decoded >= 6);
}

#[test]
fn three_kinds_of_damage_are_read_around_counted_and_healed() {
    let (pool, fs, bytes) = pool_with(random_bytes(1, STRIPE));
    let before = pool.disks[2].lock().objects.clone();
    let neighbour = pool.disks[7].lock().objects.values().last().unwrap().clone();
    pool.damage(2, |shard| shard[70_000] ^= 1);
    pool.damage(3, |shard| shard.truncate(5000));
    pool.damage(4, |shard| shard.clone_from(&neighbour));
    assert!(read_file(&fs, "file").unwrap() == bytes);
    let errors: Vec<u64> = status(&fs).disks.iter().map(|disk| disk.checksum_errors).collect();
    assert_eq!((errors, status(&fs).tolerance), (vec![0, 0, 1, 1, 1, 0, 0, 0], 0));
    repair(&fs).unwrap();
    assert_eq!(status(&fs).state, PoolState::Healthy);
    assert!(pool.disks[2].lock().objects.last_key_value() == before.last_key_value());
}

#[test]
fn a_corrupt_helper_makes_the_stripe_plan_again() {
    let (pool, fs, bytes) = pool_with(random_bytes(1, STRIPE));
    pool.wipe(&[1, 6]);
    pool.damage(3, |shard| shard[0] ^= 1);
    repair(&fs).unwrap();
    let after = status(&fs);
    assert_eq!((after.state, after.disks[3].checksum_errors), (PoolState::Healthy, 1));
    assert_eq!(
        (after.repair.cooperative.stripes, after.repair.decode.rebuilt_bytes),
        (0, 3 * SHARD)
    );
    pool.wipe(&[0, 2, 4]);
    assert!(read_file(&fs, "file").unwrap() == bytes);
}

#[test]
fn a_stripe_beyond_repair_gives_errors_and_names_its_file() {
    let (pool, fs, _) = pool_with(random_bytes(1, STRIPE));
    (0..4).for_each(|disk| pool.damage(disk, |shard| shard.fill(0)));
    write_sealed(&fs, "other", b"fine");
    pool.wipe(&[0]);
    let error = read_file(&fs, "file").unwrap_err();
    assert!(matches!(error, FsError::Pool(PoolError::Unreadable(_))));
    repair(&fs).unwrap();
    let after = status(&fs);
    assert_eq!((after.state, after.damaged_files), (PoolState::Damaged, vec!["/file".to_owned()]));

    fs.unlink(top("file")).unwrap();
    fs.reclaimer().reclaim(|| false).unwrap();
    assert_eq!(status(&fs).state, PoolState::Healthy);
    assert_eq!(read_file(&fs, "other").unwrap(), b"fine");
}

#[test]
fn shards_are_deleted_only_after_the_commit_and_the_last_reader() {
    let (pool, fs, _) = pool_with(random_bytes(1, STRIPE));
    let stripes = pool.stripes_on(0);
    let reader = fs.volume().stripes().pins().pin(*stripes.first().unwrap());
    fs.unlink(top("file")).unwrap();
    fs.reclaimer().reclaim(|| false).unwrap();
    fs.volume().commit().unwrap();
    fs.volume().deleter().delete_discarded();
    assert_eq!(pool.stripes_on(0), stripes);
    drop(reader);

    write_sealed(&fs, "second", b"x");
    fs.unlink(top("second")).unwrap();
    fs.reclaimer().reclaim(|| false).unwrap();
    fs.volume().deleter().delete_discarded();
    assert!(pool.stripes_on(0).len() == 1 && pool.stripes_on(0).is_disjoint(&stripes));
    fs.volume().commit().unwrap();
    fs.volume().deleter().delete_discarded();
    assert!(pool.stripes_on(0).is_empty());
}
