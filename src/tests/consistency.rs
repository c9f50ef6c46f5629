//! Metadata that is stored soundly and disagrees with itself, as a bug or a fault in memory leaves
//! it.

use super::*;

struct Fixture {
    pool: TestPool,
    fs: Arc<Fs>,
    stripe: StripeId,
    file: Ino,
    /// An older directory that has been moved into a younger one.
    inner: Ino,
    outer: Ino,
}

fn tree() -> Fixture {
    let (pool, fs) = new_pool(DEFAULT);
    write_file(&fs, "a", &random_bytes(1, 5000));
    write_file(&fs, "b", &random_bytes(2, 5000));
    let file = find(&fs, top("a")).unwrap();
    let [inner, outer] = ["inner", "outer"].map(|n| make(&fs, top(n), Kind::Directory).unwrap());
    fs.rename(top("inner"), at(outer, "inner"), RenameMode::Refuse).unwrap();
    fs.link(file, at(inner, "link")).unwrap();
    super::xattrs::set(&fs, file, "user.colour", b"blue").unwrap();
    seal(&fs);
    write_synced(&fs, "journaled", b"in an open stripe");
    assert_eq!(wrong_facts(fs.volume(), || false).unwrap(), [].into());
    Fixture { stripe: stripes(&fs)[0].0, pool, fs, file, inner, outer }
}

impl Fixture {
    /// Returns what is wrong afterwards.
    fn spoil(&self, change: impl FnOnce(&mut Txn)) -> Vec<Fact> {
        let batch = |txn: &mut Txn| {
            change(txn);
            Ok::<_, FsError>(())
        };
        self.fs.volume().write(batch).unwrap();
        self.fs.sync().unwrap();
        wrong_facts(self.fs.volume(), || false).unwrap().into_keys().collect()
    }

    fn usage_key(&self) -> Key<Usage> {
        keys::usage(self.stripe)
    }
}

fn edit(txn: &mut Txn, ino: Ino, change: impl FnOnce(&mut Inode)) {
    let mut inode = txn.get(&keys::inode(ino)).unwrap().unwrap();
    change(&mut inode);
    txn.put(keys::inode(ino), &inode);
}

#[test]
fn a_count_that_is_too_low_frees_no_stripe_that_is_in_use() -> Result<()> {
    let mut tree = tree();
    tree.spoil(|txn| txn.put(tree.usage_key(), &Usage { bytes: 5000, ..Usage::default() }));
    tree.fs.unlink(top("b"))?;
    tree.fs.close()?;
    assert!(read_file(&tree.pool.open(), "a")? == random_bytes(1, 5000));
    Ok(())
}

#[test]
fn a_lost_count_drops_no_bytes_that_are_only_in_the_journal() {
    let mut tree = tree();
    tree.spoil(|txn| txn.delete(Key::<u64>::new(Table::Usage).stripe(tree.stripe.next())));
    tree.pool.open().volume().committer().seal_all().unwrap();
    let fs = tree.pool.open();
    assert_eq!(read_file(&fs, "journaled").unwrap(), b"in an open stripe");
    fs.volume().restore_redundancy().unwrap();
    assert_eq!(scrub(&fs).unwrap().errors, 0);
}

#[test]
fn a_scrub_corrects_wrong_counts_and_back_references() {
    let tree = tree();
    let (stripe, ino) = (tree.stripe, tree.file);
    let corrects = |expected: Fact, change: &dyn Fn(&mut Txn)| {
        let wrong = tree.spoil(change);
        assert!(wrong.contains(&expected), "{wrong:?}");
        let errors = [(); 2].map(|()| scrub(&tree.fs).unwrap().errors);
        assert_eq!((errors, status(&tree.fs).state), ([wrong.len() as u64, 0], PoolState::Healthy));
        assert_eq!(
            tree.fs.volume().stripe_table(|table| table.usage(stripe)).unwrap().bytes,
            10_000
        );
    };
    corrects(Fact::Usage(stripe), &|txn| {
        txn.put(tree.usage_key(), &Usage { bytes: 10_001, ..Usage::default() })
    });
    corrects(Fact::Usage(stripe), &|txn| txn.delete(tree.usage_key()));
    corrects(Fact::SnapshotBytes, &|txn| txn.put(keys::snapshot_bytes(), &7));
    let references = References { live: 2, saved: 0 };
    corrects(Fact::Shared(stripe), &|txn| {
        txn.put(keys::shared_range(stripe, 10), &SharedRange { len: 5, references })
    });
    corrects(Fact::Inodes, &|txn| txn.put(keys::inode_count(), &1));
    let reference = |start| keys::back_reference(stripe, ExtentKey::live(ino, start));
    corrects(Fact::BackReference(stripe, ExtentKey::live(ino, 9)), &|txn| {
        txn.put(reference(9), &())
    });
    corrects(Fact::BackReference(stripe, ExtentKey::live(ino, 0)), &|txn| {
        txn.delete(reference(0));
        txn.delete(tree.usage_key());
    });
}

#[test]
fn a_scrub_names_what_it_cannot_correct_and_the_pool_is_not_healthy() {
    type Inconsistency = (fn(&Fixture) -> Fact, fn(&Fixture, &mut Txn));
    let faults: [Inconsistency; 8] = [
        (|t| Fact::Links(t.file, Kind::File), |t, txn| edit(txn, t.file, |it| it.links = 1)),
        (|t| Fact::Allocated(t.file), |t, txn| edit(txn, t.file, |it| it.allocated = 0)),
        (|t| Fact::Keys(t.file), |t, txn| edit(txn, t.file, |it| it.size = 10)),
        (|t| Fact::Entries(t.inner), |t, txn| edit(txn, t.inner, |it| it.size = 0)),
        (|t| Fact::Subdirectories(t.outer), |t, txn| edit(txn, t.outer, |it| it.links = 2)),
        (|t| Fact::Attributes(t.file), |t, txn| txn.delete(keys::xattr_totals(t.file))),
        (|_| Fact::NextInode, |_, txn| txn.put(keys::next_inode(), &Ino(2))),
        (|t| Fact::Stripe(t.stripe), |t, txn| txn.delete(keys::stripe(t.stripe))),
    ];
    for (expected, change) in faults {
        let tree = tree();
        let wrong = tree.spoil(|txn| change(&tree, txn));
        assert!(wrong.contains(&expected(&tree)), "{wrong:?}");
        assert!(scrub(&tree.fs).unwrap().errors > 0);
        assert_eq!(status(&tree.fs).state, PoolState::Damaged);
    }
}

#[test]
fn a_linked_file_on_the_list_of_deleted_ones_is_found_and_not_freed() {
    let tree = tree();
    assert_eq!(
        tree.spoil(
            |txn| txn.put(keys::deleted_inode(tree.file), &Unlinked { after: SnapshotId(0) })
        ),
        [Fact::Deleted(tree.file)]
    );
    tree.fs.reclaimer().forget(tree.file, 1);
    tree.fs.reclaimer().reclaim(|| false).unwrap();
    assert!(read_file(&tree.fs, "a").unwrap() == random_bytes(1, 5000));
}

#[test]
fn directories_that_only_hold_each_other_are_found() {
    let tree = tree();
    let (inner, outer) = (tree.inner, tree.outer);
    // `outer` moves into `inner`, with every count and link right.
    let wrong = tree.spoil(|txn| {
        let mut named =
            txn.get(&keys::named(Ino::ROOT, KeyName::Plain(b"outer"))).unwrap().unwrap();
        let listed = txn.get(&keys::listed(Ino::ROOT, named.cookie)).unwrap().unwrap();
        txn.delete(keys::named(Ino::ROOT, KeyName::Plain(b"outer")));
        txn.delete(keys::listed(Ino::ROOT, named.cookie));
        txn.delete(keys::parent(outer, Ino::ROOT, named.cookie));
        edit(txn, Ino::ROOT, |it| (it.size, it.links) = (it.size - 1, it.links - 1));
        named.cookie = Cookie(2);
        txn.put(keys::named(inner, KeyName::Plain(b"outer")), &named);
        txn.put(keys::listed(inner, named.cookie), &listed);
        txn.put(keys::parent(outer, inner, named.cookie), &());
        edit(txn, inner, |it| (it.size, it.links, it.last_cookie) = (2, 3, 2));
    });
    assert_eq!(wrong, [Fact::Reachable(inner)]);
}

#[test]
fn a_scrub_finds_what_is_wrong_only_in_one_of_the_snapshots() {
    let in_snapshots = |fact| Fact::InSnapshots(Box::new(fact));
    for spoiled in 0..3 {
        let tree = tree();
        let (id, key) = (SnapshotId(2), keys::inode(tree.file).as_bytes().to_vec());
        for name in ["1", "2", "3"] {
            snapshot(&tree.fs, name);
            tree.fs.write(tree.file, 0, name.as_bytes()).unwrap();
        }
        let extent = ExtentKey { saved_for: Some(id), ino: tree.file, start: 0 };
        let wrong = tree.spoil(|txn| match spoiled {
            0 => txn.put(keys::saved(&key, id), &None),
            1 => txn.delete(keys::saved_by_snapshot(id, &key)),
            _ => txn.delete(keys::extent(extent)),
        });
        let expected = [
            in_snapshots(Fact::Links(tree.file, Kind::File)),
            Fact::Saved(id, key),
            in_snapshots(Fact::Allocated(tree.file)),
        ];
        assert!(wrong.contains(&expected[spoiled]), "{wrong:?}");
        scrub(&tree.fs).unwrap();
        assert_eq!(status(&tree.fs).state, PoolState::Damaged);
    }
}
