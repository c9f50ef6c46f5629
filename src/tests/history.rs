//! Which history a pool opens with, when its disks disagree.

use itertools::Itertools;

use super::pool::*;
use crate::daemon::status::{DiskState, PoolState};
use crate::disk::Object;
use crate::fs::{FsError, Ino, Kind};
use crate::meta::MetaError;
use crate::store::StoreError;

fn refusal(pool: &mut TestPool) -> MetaError {
    match pool.try_open() {
        Err(FsError::Meta(error)) => error,
        _ => panic!("the pool should not open"),
    }
}

#[test]
fn a_synced_file_survives_any_three_disks_and_the_index() {
    let mut pool = TestPool::new(DEFAULT);
    let (sealed, journaled) = (random_bytes(1, 100_000), random_bytes(2, 3000));
    let fs = pool.open();
    write_file(&fs, "sealed", &sealed);
    fs.meta.checkpoint().unwrap();
    write_file(&fs, "journaled", &journaled);
    fs.sync().unwrap();
    for lost in (0..8).combinations(3) {
        pool.unplug(&lost);
        let fs = pool.open();
        assert!(read_file(&fs, "sealed").unwrap() == sealed, "without {lost:?}");
        assert!(read_file(&fs, "journaled").unwrap() == journaled, "without {lost:?}");
        let refused = make(&fs, top("new"), Kind::File).unwrap_err();
        assert!(matches!(refused, FsError::Meta(MetaError::Store(StoreError::NoQuorum { .. }))));
    }
}

#[test]
fn a_record_that_was_never_acknowledged_cannot_return_with_its_disk() {
    let mut pool = TestPool::new(DEFAULT);
    let fs = pool.open();
    write_file(&fs, "kept", b"1");
    fs.sync().unwrap();
    let before = pool.snapshot();
    write_file(&fs, "unacknowledged", b"2");
    fs.sync().unwrap();
    drop(fs);
    // As if the power had failed with that record on disk 0 alone.
    pool.disks.iter().zip(before).skip(1).for_each(|(disk, old)| *disk.lock() = old);

    pool.unplug(&[0]);
    let fs = pool.open();
    write_file(&fs, "later", b"3");
    fs.sync().unwrap();
    drop(fs);
    pool.unplug(&[]);
    assert_eq!(names_in(&pool.open(), Ino::ROOT), ["kept", "later"]);
}

#[test]
fn recreated_disks_carry_the_journal() {
    let mut pool = TestPool::new(DEFAULT);
    let fs = pool.open();
    write_file(&fs, "file", b"only in the journal");
    fs.sync().unwrap();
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
    let mut pool = TestPool::new(DEFAULT);
    let fs = pool.open();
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
    assert!(matches!(refusal(&mut pool), MetaError::JournalGap(_)));
}

#[test]
fn disks_from_two_copies_of_a_pool_are_refused() {
    let mut pool = TestPool::new(DEFAULT);
    let original = pool.snapshot();
    let copies = ["ours", "theirs"].map(|name| {
        pool.disks.iter().zip(&original).for_each(|(disk, old)| *disk.lock() = old.clone());
        let fs = pool.open();
        write_file(&fs, name, b"x");
        fs.close().unwrap();
        pool.disks[7].lock().clone()
    });
    *pool.disks[7].lock() = copies[0].clone();
    assert!(matches!(refusal(&mut pool), MetaError::Forked));
}

#[test]
fn each_record_needs_only_one_sound_copy() {
    let mut pool = TestPool::new(DEFAULT);
    let fs = pool.open();
    for (disk, name) in ["a", "b", "c", "d"].into_iter().enumerate() {
        write_file(&fs, name, name.as_bytes());
        fs.sync().unwrap();
        let objects = &mut pool.disks[disk].lock().objects;
        let newest = objects.iter_mut().rfind(|(object, _)| matches!(object, Object::Segment(_)));
        *newest.unwrap().1.last_mut().unwrap() ^= 1;
    }
    assert_eq!(names_in(&pool.open(), Ino::ROOT), ["a", "b", "c", "d"]);
}

#[test]
fn a_failed_commit_keeps_its_changes_until_the_disks_return() {
    let mut pool = TestPool::new(DEFAULT);
    let fs = pool.open();
    write_file(&fs, "file", b"patient");
    pool.unplug(&[1, 2, 3, 4, 5]);
    assert!(fs.sync().is_err() && fs.sync().is_err());
    pool.unplug(&[]);
    status(&fs);
    fs.sync().unwrap();
    pool.wipe(&[0, 1, 2]);
    assert_eq!(read_file(&pool.open(), "file").unwrap(), b"patient");
}
