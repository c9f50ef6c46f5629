//! A follower beside a writer. The model test and the crash sweep have one too.

use super::*;

fn following() -> (TestPool, Arc<Fs>, Arc<Fs>) {
    let (pool, fs, _) = pool_with(random_bytes(0, 100_000));
    fs.volume().committer().confirm(Duration::ZERO).unwrap();
    let follower = pool.follow().unwrap();
    (pool, fs, follower)
}

fn poll(follower: &Fs) -> Result<Followed> {
    let mut followed = Followed::default();
    follower.follow(Duration::MAX, &mut followed).map(|()| followed)
}

#[test]
fn a_record_is_shown_only_once_it_is_known_to_have_been_acknowledged() {
    let (pool, fs, follower) = following();
    write_synced(&fs, "kept", b"kept");
    poll(&follower).unwrap();
    assert_eq!(names_in(&follower, Ino::ROOT), ["file"]);

    // One replica gets the next record, which shows the last one to have been acknowledged.
    write_file(&fs, "lost", b"lost");
    pool.plan.crash_after(2);
    fs.sync().unwrap_err();
    poll(&follower).unwrap();
    for view in [follower, pool.follow().unwrap()] {
        assert_eq!(names_in(&view, Ino::ROOT), ["file", "kept"]);
        assert_eq!(read_file(&view, "kept").unwrap(), b"kept");
    }
}

#[test]
fn a_follower_writes_nothing_and_refuses_changes() {
    let (pool, fs, follower) = following();
    write_synced(&fs, "new", b"new");
    fs.volume().committer().confirm(Duration::ZERO).unwrap();
    pool.costs();
    poll(&follower).unwrap();
    assert!(matches!(
        make(&follower, top("mine"), Kind::File),
        Err(FsError::Pool(PoolError::Follower))
    ));
    assert_eq!(status(&follower).state, PoolState::Healthy);
    follower.close().unwrap();
    assert_eq!(pool.costs().bytes_written, 0);
}

#[test]
fn a_file_that_is_held_is_reported_when_it_changes_and_stale_once_it_is_deleted() {
    let (_pool, fs, follower) = following();
    let (ino, _) = follower.lookup(top("file")).unwrap();
    fs.unlink(top("file")).and_then(|()| fs.sync()).unwrap();
    fs.volume().committer().confirm(Duration::ZERO).unwrap();
    assert!(poll(&follower).unwrap().inodes.contains(&ino));
    assert!(matches!(follower.read(ino, 0, 10), Err(FsError::Stale)));
}

#[test]
fn a_follower_that_has_missed_trimmed_records_says_so() {
    let (_pool, fs, follower) = following();
    write_synced(&fs, "new", b"new");
    checkpoint(&fs);
    fs.volume().stamper().restamp_and_trim();
    fs.volume().committer().confirm(Duration::ZERO).unwrap();
    write_synced(&fs, "later", b"later");
    let polled = poll(&follower).and_then(|_| poll(&follower));
    assert!(matches!(polled, Err(FsError::Pool(PoolError::JournalGap(_)))));
}

#[test]
fn a_follower_that_is_many_segments_behind_catches_up() {
    let (_pool, fs, follower) = following();
    (0..50).for_each(|number| {
        write_synced(&fs, "scratch", &random_bytes(number, 400_000));
        fs.unlink(top("scratch")).unwrap();
    });
    write_synced(&fs, "last", b"last");
    fs.volume().stamper().restamp_if_behind();
    (0..8).for_each(|_| _ = poll(&follower).unwrap());
    assert_eq!(read_file(&follower, "last").unwrap(), b"last");
}

#[test]
fn a_writer_that_is_overtaken_makes_no_bucket_look_like_an_old_copy() {
    let mut pool = TestPool::on_buckets((4, 2, 2, 2));
    let first = pool.open();
    write_synced(&first, "early", b"early");
    let second = pool.open_beside();
    write_synced(&first, "late", b"late");
    first.volume().stamper().restamp_if_behind();
    pool.unplug(&[0]);
    second.volume().restore_redundancy().unwrap_err();
    pool.unplug(&[]);
    assert_eq!(names_in(&pool.open(), Ino::ROOT), ["early", "late"]);
}

#[test]
fn a_bucket_that_refuses_writes_is_not_shown_as_online() {
    let mut pool = TestPool::on_buckets((4, 2, 2, 2));
    let fs = pool.open();
    pool.disks[1].lock().bucket.is_read_only = true;
    write_sealed(&fs, "file", b"bytes");
    assert!(status(&fs).disks[1].reason.as_ref().is_some_and(|why| why.contains("only be read")));
}

#[test]
fn of_two_writers_on_the_same_buckets_only_one_commits_and_it_has_all_that_the_other_did() {
    let mut pool = TestPool::on_buckets((4, 2, 2, 2));
    let first = pool.open();
    write_synced(&first, "early", b"early");
    // The second has read the journal, but has not stamped the disks yet.
    let second = pool.open_beside();
    write_synced(&first, "late", b"late");
    assert!(matches!(second.volume().restore_redundancy(), Err(PoolError::Superseded)));

    let third = pool.open_beside();
    write_synced(&third, "third", b"third");
    make(&first, top("stale"), Kind::File).and_then(|_| first.sync()).unwrap_err();
    assert_eq!(names_in(&pool.open(), Ino::ROOT), ["early", "late", "third"]);
}
