//! Which history a pool opens with, when its disks disagree.

use super::*;

fn refusal(pool: &mut TestPool) -> PoolError {
    match pool.try_open() {
        Err(FsError::Pool(error)) => error,
        _ => panic!("the pool should not open"),
    }
}

#[test]
fn a_synced_file_survives_any_three_disks_and_the_index() {
    let mut pool = TestPool::new(DEFAULT);
    let (sealed, journaled) = (random_bytes(1, 100_000), random_bytes(2, 3000));
    let fs = pool.open();
    write_file(&fs, "sealed", &sealed);
    checkpoint(&fs);
    write_synced(&fs, "journaled", &journaled);
    for lost in (0..8).combinations(3) {
        pool.unplug(&lost);
        let fs = pool.open();
        assert!(read_file(&fs, "sealed").unwrap() == sealed, "without {lost:?}");
        assert!(read_file(&fs, "journaled").unwrap() == journaled, "without {lost:?}");
        let refused = make(&fs, top("new"), Kind::File).unwrap_err();
        assert!(matches!(refused, FsError::Pool(PoolError::NoQuorum { .. })));
    }
}

#[test]
fn a_record_that_was_never_acknowledged_cannot_return_with_its_disk() {
    let (mut pool, fs) = new_pool(DEFAULT);
    write_synced(&fs, "kept", b"1");
    let before = pool.copy_disks();
    write_synced(&fs, "unacknowledged", b"2");
    drop(fs);
    // As if the power had failed with that record on disk 0 alone.
    pool.disks.iter().zip(before).skip(1).for_each(|(disk, old)| *disk.lock() = old);

    pool.unplug(&[0]);
    let fs = pool.open();
    write_synced(&fs, "later", b"3");
    drop(fs);
    pool.unplug(&[]);
    assert_eq!(names_in(&pool.open(), Ino::ROOT), ["kept", "later"]);
}

#[test]
fn a_disk_recreated_twice_is_not_taken_for_its_predecessor() {
    let (mut pool, fs) = new_pool(DEFAULT);
    fs.volume().restore_redundancy().unwrap();
    let before = pool.copy_disks();
    pool.wipe(&[7]);
    repair(&fs).unwrap();
    // As if the record of the new disk had reached disk 0 alone, which is then away.
    let after = pool.copy_disks();
    pool.disks.iter().zip(before).skip(1).for_each(|(disk, old)| *disk.lock() = old);
    pool.wipe(&[7]);
    pool.unplug(&[0, 1]);
    let fs = pool.open();
    pool.disks[2].lock().read_only = true;
    assert!(
        recreate_disks(fs.volume(), &[Slot(7)]).is_err()
            && status(&fs).disks[7].state == DiskState::Online
    );

    *pool.disks[0].lock() = after[0].clone();
    pool.disks[2].lock().read_only = false;
    pool.unplug(&[]);
    let fs = pool.open();
    repair(&fs).unwrap();
    assert_eq!(status(&fs).state, PoolState::Healthy);
}

#[test]
fn recreated_disks_carry_the_journal() {
    let (mut pool, fs) = new_pool(DEFAULT);
    write_synced(&fs, "file", b"only in the journal");
    for lost in [[0, 1, 2], [3, 4, 5], [6, 7, 0]] {
        pool.wipe(&lost);
        repair(&fs).unwrap();
    }
    pool.wipe(&[1, 2, 3]);
    assert_eq!(read_file(&pool.open(), "file").unwrap(), b"only in the journal");
}

#[test]
fn a_replaced_disk_is_not_taken_back() {
    let mut pool = TestPool::new(DEFAULT);
    let former = pool.disks[2].lock().clone();
    pool.wipe(&[2]);
    repair(&pool.open()).unwrap();
    *pool.disks[2].lock() = former.clone();
    let fs = pool.open();
    repair(&fs).unwrap();
    assert_eq!(status(&fs).disks[2].state, DiskState::Offline);
    assert_eq!(pool.disks[2].lock().objects, former.objects);
}

#[test]
fn disks_are_known_by_label_and_not_by_place() {
    let (mut pool, fs) = new_pool(DEFAULT);
    write_file(&fs, "file", &random_bytes(3, 50_000));
    fs.close().unwrap();
    drop(fs);
    pool.disks.rotate_left(3);
    let fs = pool.open();
    assert!(read_file(&fs, "file").unwrap() == random_bytes(3, 50_000));
    assert_eq!(status(&fs).state, PoolState::Healthy);
}

#[test]
fn a_pool_whose_journal_is_gone_does_not_start_empty() {
    let mut pool = TestPool::new(DEFAULT);
    for disk in &pool.disks {
        disk.lock().objects.retain(|object, _| !matches!(object, Object::Segment(_)));
    }
    assert!(matches!(refusal(&mut pool), PoolError::JournalGap(_)));
}

#[test]
fn disks_from_two_copies_of_a_pool_are_refused() {
    let mut pool = TestPool::new(DEFAULT);
    let original = pool.copy_disks();
    let copies = ["ours", "theirs"].map(|name| {
        pool.disks.iter().zip(&original).for_each(|(disk, old)| *disk.lock() = old.clone());
        let fs = pool.open();
        write_file(&fs, name, b"x");
        fs.close().unwrap();
        pool.disks[7].lock().clone()
    });
    *pool.disks[7].lock() = copies[0].clone();
    assert!(matches!(refusal(&mut pool), PoolError::Forked));
}

#[test]
fn each_record_needs_only_one_sound_copy() {
    let (mut pool, fs) = new_pool(DEFAULT);
    for (disk, name) in ["a", "b", "c", "d"].into_iter().enumerate() {
        write_synced(&fs, name, name.as_bytes());
        let objects = &mut pool.disks[disk].lock().objects;
        let newest = objects.iter_mut().rfind(|(object, _)| matches!(object, Object::Segment(_)));
        *newest.unwrap().1.last_mut().unwrap() ^= 1;
    }
    assert_eq!(names_in(&pool.open(), Ino::ROOT), ["a", "b", "c", "d"]);
}

#[test]
fn a_failed_commit_keeps_its_changes_until_the_disks_return() {
    let (mut pool, fs) = new_pool(DEFAULT);
    write_file(&fs, "file", b"patient");
    pool.unplug(&[1, 2, 3, 4, 5]);
    assert!(fs.sync().is_err() && fs.sync().is_err());
    pool.unplug(&[]);
    status(&fs);
    fs.sync().unwrap();
    pool.wipe(&[0, 1, 2]);
    assert_eq!(read_file(&pool.open(), "file").unwrap(), b"patient");
}

/// A pool with `early` in it, disk 3 as it was then, and the pool opened again.
fn with_old_copy() -> (TestPool, Medium, Arc<Fs>) {
    let (mut pool, fs) = new_pool(DEFAULT);
    write_file(&fs, "early", b"1");
    fs.close().unwrap();
    let (old, fs) = (pool.copy_disks().remove(3), pool.open());
    write_sealed(&fs, "late", &random_bytes(4, 50_000));
    fs.volume().stamper().restamp_if_behind();
    (pool, old, fs)
}

#[test]
fn an_old_copy_counts_for_nothing_until_it_has_been_checked() {
    for while_open in [true, false] {
        let (mut pool, old, mut fs) = with_old_copy();
        *pool.disks[3].lock() = old;
        if !while_open {
            fs = pool.open();
        }
        // New stamps must not make it look current, nor must a restart.
        for _ in 0..2 {
            let seen = status(&fs);
            assert_eq!((seen.tolerance, seen.disks[3].state), (2, DiskState::Rebuilding));
            fs.volume().restore_redundancy().unwrap();
            fs.volume().stamper().restamp_if_behind();
            fs = pool.open();
        }
        repair(&fs).unwrap();
        assert_eq!(status(&fs).state, PoolState::Healthy);
        pool.wipe(&[0, 1, 2]);
        assert!(read_file(&pool.open(), "late").unwrap() == random_bytes(4, 50_000));
    }
}

#[test]
fn an_old_copy_cannot_vouch_that_the_last_records_never_were() {
    let (mut pool, mut old, fs) = with_old_copy();
    write_synced(&fs, "last", b"on disks 0 to 3 only");
    // It has every record but that one, which no stamp knows of.
    let segments = |(object, _): &(&Object, _)| matches!(object, Object::Segment(_));
    for (&id, bytes) in pool.disks[3].lock().objects.iter().filter(segments) {
        old.objects.entry(id).or_insert(bytes[..bytes.len() - 1].to_vec());
    }
    *pool.disks[3].lock() = old;
    pool.unplug(&[0, 1, 2]);
    assert!(matches!(refusal(&mut pool), PoolError::OldCopy(slots) if slots == [Slot(3)]));
    let reader = pool.open_with(DiskSettings::READING).unwrap();
    assert_eq!(names_in(&reader, Ino::ROOT), ["early", "late"]);
    assert!(matches!(reader.volume().quorum().allow_writes(None), Err(PoolError::OldCopy(_))));
    drop(reader);
    pool.unplug(&[1, 2]);
    assert_eq!(names_in(&pool.open(), Ino::ROOT), ["early", "late", "last"]);
}

#[test]
fn a_disk_from_a_fork_is_known_long_after_and_left_untouched() {
    let mut pool = TestPool::new(DEFAULT);
    let (original, fs) = (pool.copy_disks(), pool.open());
    write_file(&fs, "theirs", b"x");
    fs.close().unwrap();
    let theirs = pool.disks[7].lock().clone();
    pool.disks.iter().zip(original).for_each(|(disk, old)| *disk.lock() = old);
    let fs = pool.open();
    for name in ["a", "b", "c"] {
        write_file(&fs, name, b"y");
        checkpoint(&fs);
    }
    *pool.disks[7].lock() = theirs.clone();
    assert_eq!(status(&fs).disks[7].state, DiskState::Offline);
    repair(&fs).unwrap();
    assert!(matches!(refusal(&mut pool), PoolError::Forked));
    assert_eq!(pool.disks[7].lock().objects, theirs.objects);
}

#[test]
fn disks_that_take_no_writes_are_still_read() {
    let (mut pool, fs) = new_pool(DEFAULT);
    write_file(&fs, "file", &random_bytes(5, 50_000));
    fs.close().unwrap();
    pool.disks.iter().for_each(|disk| disk.lock().read_only = true);
    let fs = pool.open();
    assert!(make(&fs, top("new"), Kind::File).is_err());
    assert!(status(&fs).disks.iter().all(|disk| disk.state == DiskState::Faulted));
    assert!(read_file(&fs, "file").unwrap() == random_bytes(5, 50_000));
    pool.disks.iter().for_each(|disk| disk.lock().read_only = false);
    status(&fs);
    write_file(&fs, "new", b"");
    repair(&fs).unwrap();
    assert_eq!(status(&fs).state, PoolState::Healthy);
}

#[test]
fn fsync_does_not_vouch_for_a_record_that_a_crash_left_on_one_disk() {
    let (mut pool, fs) = new_pool(DEFAULT);
    fs.volume().restore_redundancy().unwrap();
    let before = pool.copy_disks();
    write_synced(&fs, "seen", b"1");
    pool.disks.iter().zip(before).skip(1).for_each(|(disk, old)| *disk.lock() = old);
    pool.unplug(&[1, 2, 3]);
    let fs = pool.open();
    assert_eq!(read_file(&fs, "seen").unwrap(), b"1");
    assert!(fs.sync().is_err());
    pool.unplug(&[]);
    status(&fs);
    fs.sync().unwrap();
    pool.wipe(&[0, 1, 2]);
    assert_eq!(read_file(&pool.open(), "seen").unwrap(), b"1");
}

#[test]
fn a_writer_that_was_cut_off_before_its_first_change_cannot_bury_another() {
    for is_replaced in [false, true] {
        let mut pool = TestPool::new(DEFAULT);
        let first = pool.open();
        pool.unplug(&Vec::from_iter(0..8));
        assert_eq!(status(&first).state, PoolState::Unavailable);
        pool.unplug(&[]);
        let stamps = pool.copy_disks().into_iter().map(|disk| disk.objects[&Object::Stamp].clone());
        if is_replaced {
            let second = pool.open_beside();
            write_file(&second, "second", b"2");
            second.sync().unwrap();
            // So that only the journal can tell.
            for (disk, stamp) in pool.disks.iter().zip(stamps) {
                disk.lock().objects.insert(Object::Stamp, stamp);
            }
        }
        status(&first);
        let made = make(&first, top("first"), Kind::File).and_then(|_| first.sync());
        assert_eq!(matches!(made, Err(FsError::Pool(PoolError::Superseded))), is_replaced);
        let expected = if is_replaced { "second" } else { "first" };
        assert_eq!(names_in(&pool.open(), Ino::ROOT), [expected]);
    }
}
