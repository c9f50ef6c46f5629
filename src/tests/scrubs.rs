//! What a scrub finds and repairs, and what is saved of a stripe or a journal beyond repair.

use super::*;

const LEN: usize = 2_000_000;

/// A pool with one file, which is alone in its stripe.
fn one_stripe() -> (TestPool, Arc<Fs>, StripeId, StripeRecord) {
    let (pool, fs, _) = pool_with(random_bytes(1, LEN));
    let (id, record) = last_stripe(&fs);
    (pool, fs, id, record)
}

fn last_stripe(fs: &Fs) -> (StripeId, StripeRecord) {
    stripes(fs).pop().unwrap()
}

fn flip_node(pool: &TestPool, id: StripeId, record: &StripeRecord, node: usize, at: usize) {
    let disk = record.shards[node].slot.index();
    pool.change(disk, |object| *object == Object::Shard(id), |shard| shard[at] ^= 1);
}

fn assert_whole_without(mut pool: TestPool, disks: &[usize]) {
    pool.wipe(disks);
    assert!(read_file(&pool.open(), "file").unwrap() == random_bytes(1, LEN));
}

#[test]
fn rot_in_each_kind_of_file_is_found_counted_and_healed() {
    let (pool, fs, id, record) = one_stripe();
    let parity = record.shards[7].slot.index();
    flip_node(&pool, id, &record, 7, 300_000);
    let newest =
        *pool.disks[1].lock().objects.keys().rfind(|o| matches!(o, Object::Segment(_))).unwrap();
    for (disk, object) in [(1, newest), (4, Object::Label), (5, Object::Stamp)] {
        pool.change(disk, |other| *other == object, |bytes| bytes[25] ^= 1);
    }
    let mut expected = [0, 1, 0, 0, 1, 1, 0, 0];
    expected[parity] += 1;

    scrub(&fs).unwrap();
    let after = status(&fs);
    assert!(after.disks.iter().map(|disk| disk.checksum_errors).eq(expected), "{after:?}");
    assert_eq!((after.state, after.scrub.last.unwrap().errors), (PoolState::Healthy, 4));
    assert_eq!(scrub(&fs).unwrap().errors, 0);
    assert_whole_without(pool, &[0, 2, 3]);
}

#[test]
fn parity_that_was_sealed_wrong_is_found_by_encoding_again() {
    let (pool, fs, id, mut record) = one_stripe();
    let (len, disk) = (record.code.shard_len(), record.shards[6].slot.index());
    let wrong = random_bytes(2, len);
    let table = ChecksumTable::of(record.checksum.of_node(6), &wrong);
    pool.disks[disk].lock().objects.insert(Object::Shard(id), [&wrong, table.as_ref()].concat());
    record.shards[6].table_sum = table.sum();
    let put = fs.volume().write(|txn| {
        txn.put(Key::new(Table::Stripe).stripe(id), &record);
        Ok::<_, PoolError>(())
    });
    put.unwrap();

    assert_eq!(scrub(&fs).unwrap().errors, 1);
    fs.close().unwrap();
    assert_whole_without(pool, &[0, 1, 2].map(|node| last_stripe(&fs).1.shards[node].slot.index()));
}

#[test]
fn every_shard_may_be_bad_as_long_as_it_is_in_another_place() {
    let (pool, fs, id, record) = one_stripe();
    let instance = record.code.instance_len();
    for node in 0..8 {
        flip_node(&pool, id, &record, node, node % 3 * instance + instance / 2);
    }
    assert!(read_file(&fs, "file").unwrap() == random_bytes(1, LEN));
    scrub(&fs).unwrap();
    assert_eq!((status(&fs).state, last_stripe(&fs).0), (PoolState::Healthy, id));
    assert_whole_without(pool, &[0, 1, 2]);
}

#[test]
fn of_a_stripe_beyond_repair_only_the_file_that_lost_bytes_is_named() {
    let (mut pool, fs) = new_pool(DEFAULT);
    for number in 0..40 {
        write_file(&fs, &number.to_string(), &random_bytes(number, 40_960));
    }
    seal(&fs);
    let (id, record) = last_stripe(&fs);
    // The parity is gone, and with it any hope for one block of the second file.
    for node in 5..8 {
        pool.change(record.shards[node].slot.index(), |o| *o == Object::Shard(id), Vec::clear);
    }
    flip_node(&pool, id, &record, 0, 50_000);

    scrub(&fs).unwrap();
    assert_eq!(status(&fs).damaged_files, ["/1"]);
    let (ino, content) = (find(&fs, top("1")).unwrap(), random_bytes(1, 40_960));
    let pages = (0..10).map(|page| fs.read(ino, page * 4096, 4096).ok());
    let expected =
        content.chunks(4096).enumerate().map(|(page, bytes)| (page != 2).then_some(bytes));
    assert!(pages.zip(expected).all(|(found, expected)| found.as_deref() == expected));

    fs.unlink(top("1")).unwrap();
    fs.close().unwrap();
    assert_eq!(status(&fs).state, PoolState::Healthy);
    pool.wipe(&[0, 1, 2]);
    let fs = pool.open();
    for number in (0..40).filter(|&number| number != 1) {
        assert!(read_file(&fs, &number.to_string()).unwrap() == random_bytes(number, 40_960));
    }
}

#[test]
fn a_checkpoint_beyond_repair_is_saved_from_the_index() {
    let (pool, fs, ..) = one_stripe();
    checkpoint(&fs);
    let checkpoint = Object::Shard(last_stripe(&fs).0);
    (0..8).for_each(|disk| pool.change(disk, |object| *object == checkpoint, Vec::clear));
    scrub(&fs).unwrap();
    assert_eq!(status(&fs).state, PoolState::Healthy);
    assert_whole_without(pool, &[0, 1, 2]);
}

#[test]
fn a_journal_that_is_gone_from_every_disk_is_saved_before_fsync_returns() {
    let (mut pool, fs, ..) = one_stripe();
    write_synced(&fs, "journaled", b"1");
    for disk in &pool.disks {
        disk.lock().objects.retain(|object, _| !matches!(object, Object::Segment(_)));
    }
    write_synced(&fs, "later", b"2");
    pool.wipe(&[0, 1, 2]);
    let fs = pool.open();
    assert_eq!(names_in(&fs, Ino::ROOT), ["file", "journaled", "later"]);
    assert_eq!(read_file(&fs, "journaled").unwrap(), b"1");
}

#[test]
fn the_periodic_scrub_waits_for_its_time_and_resumes_after_a_restart() {
    let (mut pool, mut fs) = new_pool(DEFAULT);
    for number in 0..10 {
        write_sealed(&fs, &number.to_string(), b"x");
    }
    let step = |fs: &Arc<Fs>, interval| {
        let scrubber = Scrubber::new(fs.clone(), Arc::new(Repairer::new(fs.clone())));
        scrubber.step(interval, unlimited()).unwrap();
        let scrub = status(fs).scrub;
        [scrub.current, scrub.last].map(|totals| totals.map(|found| found.stripes))
    };
    let month = Duration::from_secs(30 * 86_400);
    assert_eq!([step(&fs, month), step(&fs, month)], [[None, None]; 2]);
    assert_eq!(step(&fs, Duration::ZERO), [Some(4), None]);
    for expected in [[Some(8), None], [Some(10), None], [None, Some(10)], [None, Some(10)]] {
        fs.volume().commit().unwrap();
        fs = pool.open();
        fs.volume().restore_redundancy().unwrap();
        assert_eq!(step(&fs, month), expected);
    }
}
