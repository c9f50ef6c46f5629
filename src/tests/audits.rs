//! What a mount and a disk's return list, and that nothing leaks for it.

use super::*;

const OLD_STRIPES: usize = 300;

fn audit(fs: &Fs) {
    status(fs);
    fs.volume().restore_redundancy().unwrap();
    Auditor::default().step(fs.volume(), &Stop::default()).unwrap();
    fs.volume().commit_and_delete().unwrap();
}

fn filled() -> (TestPool, Arc<Fs>) {
    let (pool, fs) = new_pool((5, 3, 3, 2));
    (0..OLD_STRIPES).for_each(|number| write_sealed(&fs, &number.to_string(), b"old"));
    audit(&fs);
    pool.costs();
    (pool, fs)
}

fn delete(fs: &Fs, number: usize) {
    fs.unlink(top(&number.to_string())).unwrap();
    fs.reclaimer().reclaim(|| false).unwrap();
    fs.volume().commit_and_delete().unwrap();
}

fn assert_no_orphans(pool: &TestPool, fs: &Fs) {
    let recorded: BTreeSet<_> = stripes(fs).into_iter().map(|(id, _)| id).collect();
    (0..pool.geometry.n())
        .for_each(|disk| assert!(pool.stripes_on(disk).is_subset(&recorded), "{disk}"));
}

#[test]
fn a_mount_lists_no_old_stripe_and_a_scrub_all() {
    let (mut pool, fs) = filled();
    fs.close().unwrap();
    let fs = pool.open();
    audit(&fs);
    assert_eq!(pool.costs().shards_listed, 0);
    scrub(&fs).unwrap();
    assert_eq!(pool.costs().shards_listed, 5 * OLD_STRIPES);
}

#[test]
fn a_disk_that_returns_gets_the_deletions_that_it_missed_over_any_number_of_mounts() {
    let (mut pool, mut fs) = filled();
    pool.unplug(&[2]);
    for number in [3, 150] {
        fs = pool.open();
        delete(&fs, number);
        audit(&fs);
        fs.close().unwrap();
    }
    assert_eq!(pool.stripes_on(2).len(), OLD_STRIPES);
    drop(fs);
    let fs = pool.open();
    pool.unplug(&[]);
    audit(&fs);
    assert_no_orphans(&pool, &fs);
    assert_eq!(pool.costs().shards_listed, 0);
    fs.close().unwrap();
    assert_eq!(
        fs.volume().stripe_table(|table| table.discarded(StripeId::default(), 9)).unwrap(),
        []
    );
}

#[test]
fn a_power_cut_at_any_write_leaks_nothing_and_costs_a_listing_of_new_stripes_only() {
    let (mut pool, _) = filled();
    let mut rng = StdRng::seed_from_u64(1);
    for point in 0..110 {
        let fs = pool.open();
        audit(&fs);
        delete(&fs, point);
        write_file(&fs, &format!("new {point}"), b"new");
        pool.plan.crash_after(point as u64);
        let _ = fs
            .volume()
            .committer()
            .seal_all()
            .and(fs.volume().checkpointer().checkpoint(Scope::Journal));
        pool.plan.crash();
        pool.disks.iter().for_each(|disk| disk.lock().cut_power(&mut rng));

        let fs = pool.open();
        pool.costs();
        audit(&fs);
        assert_no_orphans(&pool, &fs);
        assert!(pool.costs().shards_listed < 5 * 70);
    }
}

#[test]
fn a_deletion_that_one_disks_power_cut_undoes_is_made_again() {
    let (pool, fs) = filled();
    let before = pool.copy_disks().remove(4).objects.into_iter();
    delete(&fs, 3);
    pool.disks[4]
        .lock()
        .objects
        .extend(before.filter(|(object, _)| matches!(object, Object::Shard(_))));
    pool.unplug(&[4]);
    status(&fs);
    fs.volume().deleter().forget_deleted(Duration::ZERO);
    pool.unplug(&[]);
    audit(&fs);
    assert_no_orphans(&pool, &fs);
}

#[test]
fn a_pool_of_version_1_is_listed_whole() {
    let mut pool = TestPool::of_version((2, 1, 1, 1), FormatVersion::V1);
    let fs = pool.open();
    (0..OLD_STRIPES).for_each(|number| write_sealed(&fs, &number.to_string(), b"old"));
    audit(&fs);
    pool.costs();
    audit(&pool.open());
    assert_eq!(pool.costs().shards_listed, 2 * OLD_STRIPES);
}
