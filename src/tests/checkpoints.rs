//! Checkpoints as sorted runs: what they cost, what they free, and whom they wait for.

use super::*;

/// Adds about this many KiB of metadata, in a directory of this name.
fn add_metadata(fs: &Fs, name: &str, kib: usize) {
    let directory = make(fs, top(name), Kind::Directory).unwrap();
    for number in 0..kib / 4 {
        let link = NewInode { target: &[b'x'; 4000], ..NewInode::of(Kind::Symlink, 0o777, OWNER) };
        fs.reclaimer().forget(fs.create(at(directory, &number.to_string()), link).unwrap().0, 1);
    }
}

fn merge_if_due(fs: &Fs) {
    fs.volume().merger().merge_if_due(u64::MAX, || false).unwrap();
}

#[test]
fn runs_hold_the_same_keys_as_a_map_whichever_are_merged() {
    let key = |number: u16| Key::<Vec<u8>>::new(Table::Spare).number(number.into());
    let (mut pool, mut fs) = new_pool((4, 2, 2, 2));
    let (mut rng, mut expected) = (StdRng::seed_from_u64(1), BTreeMap::new());
    for round in 0..40 {
        for _ in 0..*[1, 30, 400].choose(&mut rng).unwrap() {
            let (number, len) =
                (rng.random_range(0..600), *[0, 20, 60_000].choose(&mut rng).unwrap());
            let value = rng.random_ratio(2, 3).then(|| vec![round; len]);
            let change = |txn: &mut Txn| {
                match &value {
                    Some(value) => txn.put(key(number), value),
                    None => txn.delete(key(number)),
                }
                Ok::<_, PoolError>(())
            };
            fs.volume().write(change).unwrap();
            expected.insert(number, value);
        }
        add_run(&fs);
        if rng.random_ratio(1, 3) {
            fs.volume()
                .merger()
                .merge(rng.random_range(0..run_sizes(&fs).len()), || false)
                .unwrap();
        }
        if round % 4 == 3 {
            fs = pool.open();
            assert!(
                expected
                    .iter()
                    .all(|(&number, value)| fs.volume().get(&key(number)).unwrap() == *value)
            );
            let mut found: BTreeMap<_, _> =
                (300..400).map(|it| (key(it).as_bytes().to_vec(), None)).collect();
            let note =
                |found: &mut _, value: &[u8]| Ok(decode_value(value).map(|it| *found = Some(it))?);
            fs.volume().stored_metadata().unwrap().unwrap().look_up(&mut found, note).unwrap();
            assert!(
                found.into_values().eq((300..400).map(|it| expected.get(&it).cloned().flatten()))
            );
        }
    }
    let root = fs.volume().live_journal().root.clone();
    assert!(root.runs.iter().any(|run| run.stripes.len() > 1));
}

#[test]
fn a_short_mount_writes_as_much_to_a_large_pool_as_to_an_empty_one() {
    let [empty, large] = [0, 20 << 10].map(|kib| {
        let (mut pool, fs) = new_pool(DEFAULT);
        add_metadata(&fs, "old", kib);
        fs.close().unwrap();
        let fs = pool.open();
        pool.costs();
        (0..30).for_each(|number| write_synced(&fs, &number.to_string(), &[1; 100 << 10]));
        fs.close().unwrap();
        assert!(fs.volume().live_journal().journal_bytes() < 1 << 20);
        pool.costs().bytes_written
    });
    assert!(large <= empty + empty / 100, "{large} bytes for {empty}");
}

#[test]
fn the_space_of_deleted_metadata_comes_back_with_a_merge_also_after_a_crash() {
    let (mut pool, fs) = new_pool(DEFAULT);
    for name in ["kept", "gone"] {
        add_metadata(&fs, name, if name == "kept" { 2000 } else { 1500 });
        add_run(&fs);
        merge_if_due(&fs);
    }
    assert_eq!(run_sizes(&fs).len(), 2);
    let gone = find(&fs, top("gone")).unwrap();
    names_in(&fs, gone).iter().for_each(|name| fs.unlink(at(gone, name)).unwrap());
    let kept = run_sizes(&fs)[0];
    fs.reclaimer().reclaim(|| false).and_then(|()| Ok(fs.volume().commit()?)).unwrap();
    let fs = pool.open();
    fs.volume().restore_redundancy().unwrap();
    fs.close().unwrap();
    assert!(matches!(run_sizes(&fs)[..], [bytes] if bytes < kept + 1000), "{:?}", run_sizes(&fs));
}

#[test]
fn a_merge_holds_up_no_checkpoint_and_yields_to_one_that_rewrites_its_runs() {
    for (scope, runs_left) in [(Scope::Journal, 2), (Scope::All, 1)] {
        let (mut pool, fs) = new_pool(DEFAULT);
        for name in ["a", "b"] {
            add_metadata(&fs, name, 40);
            add_run(&fs);
        }
        let once = std::sync::Once::new();
        let interrupt = || {
            once.call_once(|| {
                fs.rename(top("a"), top("c"), RenameMode::Refuse).unwrap();
                fs.volume().checkpointer().checkpoint(scope).unwrap();
            });
            false
        };
        fs.volume().merger().merge(0, interrupt).unwrap();
        settle(&fs);
        assert_eq!((run_sizes(&fs).len(), pool.stripes_on(0).len()), (runs_left, runs_left));
        assert_eq!(names_in(&pool.open(), Ino::ROOT), ["b", "c"]);
    }
}

#[test]
fn a_run_that_a_disk_takes_no_shard_of_is_not_widened_again_and_again() {
    let (pool, fs) = new_pool(DEFAULT);
    pool.disks[5].lock().refuses_shards = true;
    checkpoint(&fs);
    merge_if_due(&fs);
    let narrow = fs.volume().live_journal().checkpoint_stripes();
    merge_if_due(&fs);
    assert_eq!(
        (fs.volume().live_journal().checkpoint_stripes(), stripes(&fs)[0].1.shards.len()),
        (narrow, 7)
    );
}

#[test]
fn a_scrub_holds_up_no_checkpoint_and_takes_none_for_damage() {
    let (_pool, fs) = new_pool(DEFAULT);
    add_metadata(&fs, "old", 400);
    add_run(&fs);
    let count = Cell::new(0_usize);
    let change_all = || {
        if count.replace(count.get() + 1).is_multiple_of(200) {
            write_file(&fs, &count.get().to_string(), b"x");
            checkpoint(&fs);
        }
        false
    };
    assert_eq!(verify_index(fs.volume(), change_all).unwrap(), 0);
    assert_eq!(wrong_facts(fs.volume(), change_all).unwrap(), [].into());
    assert!(count.get() > 800);
}

#[test]
fn a_rebuild_rewrites_no_run() {
    let (mut pool, fs) = new_pool(DEFAULT);
    add_metadata(&fs, "old", 2000);
    checkpoint(&fs);
    let old = fs.volume().live_journal().checkpoint_stripes();
    for lost in [[0, 1], [2, 3], [4, 5], [6, 7]] {
        pool.wipe(&lost);
        repair(&fs).unwrap();
        merge_if_due(&fs);
    }
    fs.close().unwrap();
    assert!(fs.volume().live_journal().checkpoint_stripes().starts_with(&old));
    // No disk that the root names is left.
    pool.unplug(&[0, 3, 6]);
    let fs = pool.open();
    assert_eq!(names_in(&fs, find(&fs, top("old")).unwrap()).len(), 500);
}
