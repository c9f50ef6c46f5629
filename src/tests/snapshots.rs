//! Snapshots and clones: what they show, and the space that they take.

use super::*;

const SMALL: Params = (3, 2, 2, 1);

fn clone(fs: &Fs, from: Ino, to: &str) -> Ino {
    let to = make(fs, top(to), Kind::File).unwrap();
    fs.copy(FilePosition { ino: from, offset: 0 }, FilePosition { ino: to, offset: 0 }, u64::MAX)
        .unwrap();
    to
}

/// The bytes of files that the stripes have in use.
fn used(fs: &Fs) -> u64 {
    reclaim(fs);
    fs.space().unwrap().used
        - fs.volume().live_journal().root.stripes().map(|it| it.record.len as u64).sum::<u64>()
}

fn compact_all(fs: &Fs) {
    reclaim(fs);
    fs.compactor()
        .compact(&stripes(fs).into_iter().map(|(id, _)| id).collect_vec(), || false)
        .unwrap();
}

fn unique_bytes(fs: &Fs) -> Vec<u64> {
    fs.snapshots().list(|| false).unwrap().iter().map(|it| it.unique_bytes).collect()
}

#[test]
fn snapshots_and_replicas_of_random_trees_stay_as_they_were() {
    for seed in 0..12 {
        let ((pool, fs), (_other, replica)) = (new_pool(SMALL), new_pool((2, 1, 1, 1)));
        compress(&fs, [Codec::None, Codec::Lz4, Codec::Zstd][seed as usize % 3]);
        let (rng, mut taken, mut sent) =
            (&mut StdRng::seed_from_u64(seed), BTreeMap::new(), None::<String>);
        for round in 0..25 {
            (0..rng.random_range(0..40)).for_each(|_| change_at_random(&fs, rng));
            let (next, now) = (round.to_string(), tree(&fs, Ino::ROOT));
            snapshot(&fs, &next);
            taken.insert(next.clone(), now.clone());
            let old = taken.keys().choose(rng).unwrap().clone();
            // Also back in time, and across rollbacks.
            if rng.random()
                && !replica
                    .snapshots()
                    .records()
                    .unwrap()
                    .iter()
                    .any(|it| it.label.name == name(&old))
            {
                receive(&replica, &send(&fs, &old, sent.as_deref()).unwrap()).unwrap();
                assert_eq!(tree(&replica, Ino::ROOT), taken[&old], "seed {seed}, round {round}");
                sent = Some(old.clone());
            }
            let differences: Vec<_> =
                fs.snapshots().diff(&name(&old), None).unwrap().try_collect().unwrap();
            assert_eq!(differences.is_empty(), taken[&old] == now, "seed {seed}, round {round}");
            match rng.random_range(0..5) {
                0 => {
                    let present = fs.snapshots().roll_back(&name(&old), || false).unwrap();
                    assert_eq!(tree(&fs, Ino::ROOT), taken[&old], "seed {seed}, round {round}");
                    taken.insert(present.to_string(), now);
                }
                1 | 2 if Some(&old) != sent.as_ref() => {
                    let at = fs
                        .snapshots()
                        .records()
                        .unwrap()
                        .iter()
                        .position(|it| it.label.name == name(&old));
                    let (before, promised) = (used(&fs), unique_bytes(&fs)[at.unwrap()]);
                    fs.snapshots().delete(&name(&old)).unwrap();
                    assert_eq!(before - used(&fs), promised, "seed {seed}, round {round}");
                    taken.remove(&old);
                }
                _ => {}
            }
            for (name, expected) in &taken {
                assert_eq!(
                    &tree(&fs, root_of(&fs, name)),
                    expected,
                    "seed {seed}, round {round}, {name}"
                );
            }
            [&fs, &replica].into_iter().for_each(|fs| assert_consistent(fs));
        }
        let (before, held) = (used(&fs), fs.snapshots().held_bytes().unwrap());
        taken.keys().for_each(|it| fs.snapshots().delete(&name(it)).unwrap());
        assert_eq!(before - used(&fs), held, "seed {seed}");
        assert_consistent(&fs);
        drop(pool);
    }
}

#[test]
fn a_snapshot_holds_only_the_bytes_that_were_overwritten_also_after_compaction() {
    let (_pool, fs, bytes) = pool_with(random_bytes(1, 1000 * BLOCK));
    let ino = find(&fs, top("file")).unwrap();
    snapshot(&fs, "before");
    (0..300).for_each(|block| _ = fs.write(ino, block * 3 * BLOCK as u64, &[1; BLOCK]).unwrap());
    for _ in 0..2 {
        assert_eq!((used(&fs), unique_bytes(&fs)), (1300 * BLOCK as u64, vec![300 * BLOCK as u64]));
        assert!(
            fs.read(find(&fs, at(root_of(&fs, "before"), "file")).unwrap(), 0, u32::MAX).unwrap()
                == bytes
        );
        // The extents stay apart, so it must not take them for fragmented for ever.
        assert!((0..3).any(|_| read_in_order(&fs, "file").is_ok()
            && !fs.compactor().defragment(Duration::ZERO, || false).unwrap()));
        compact_all(&fs);
    }
    fs.snapshots().delete(&name("before")).unwrap();
    compact_all(&fs);
    assert_eq!((used(&fs), stripes(&fs).len()), (1000 * BLOCK as u64, 1));
    assert_eq!(
        fs.volume().kv().index().all().filter(|entry| entry.as_ref().unwrap().0[0] == b'B').count(),
        1
    );
}

#[test]
fn clones_stay_shared_through_defragmenting_compacting_and_reshaping() {
    let (_pool, fs, mut bytes) = pool_with(random_bytes(1, 600 * BLOCK));
    let original = find(&fs, top("file")).unwrap();
    for at in (0..300).map(|block| 2 * block * BLOCK) {
        fs.write(original, at as u64, &[1; BLOCK]).unwrap();
        bytes[at..at + BLOCK].fill(1);
    }
    snapshot(&fs, "with");
    let copies = [
        clone(&fs, original, "a"),
        clone(&fs, find(&fs, at(root_of(&fs, "with"), "file")).unwrap(), "b"),
    ];
    fs.unlink(top("file")).unwrap();
    for step in 0..3 {
        assert!(
            copies.iter().all(|&ino| fs.next_hole(ino, 0..u64::MAX).unwrap() == bytes.len() as u64)
        );
        assert!(
            read_in_order(&fs, "a").unwrap() == bytes && read_in_order(&fs, "b").unwrap() == bytes
        );
        match step {
            0 => while fs.compactor().defragment(Duration::ZERO, || false).unwrap() {},
            1 => compact_all(&fs),
            _ => reshape(&fs, Geometry::new(8, 4, 4, 1).unwrap()).unwrap(),
        }
        assert_eq!((used(&fs), unique_bytes(&fs)), (bytes.len() as u64, vec![0]));
        assert_consistent(&fs);
    }
    assert!(stripes(&fs).iter().all(|(_, record)| record.code.geometry().k() == 4));
}

#[test]
fn a_file_that_had_no_name_is_in_no_snapshot() {
    let (_pool, fs) = new_pool(SMALL);
    write_file(&fs, "old", &[1; 5000]);
    snapshot(&fs, "first");
    write_file(&fs, "new", &[2; 7000]);
    let open = ["old", "new"].map(|name| fs.lookup(top(name)).unwrap().0);
    ["old", "new"].iter().for_each(|name| fs.unlink(top(name)).unwrap());
    snapshot(&fs, "second");
    open.iter().for_each(|&ino| fs.reclaimer().forget(ino, 1));
    assert_eq!((used(&fs), unique_bytes(&fs)), (5000, vec![5000, 0]));
    for (target, expected) in [("first", 2), ("second", 1)] {
        fs.snapshots().roll_back(&name(target), || false).unwrap();
        assert_consistent(&fs);
        assert_eq!((used(&fs), fs.inode_count().unwrap()), (5000, expected));
    }
}

#[test]
fn a_full_pool_can_delete_its_snapshot_however_many_files_were_removed() {
    let (_pool, fs) = small_pool(SMALL, 30);
    let long = |number: usize| format!("{number:0200}");
    (0..12_000).for_each(|number| _ = make(&fs, top(&long(number)), Kind::File).unwrap());
    write_file(&fs, "large", &random_bytes(1, 20 << 20));
    snapshot(&fs, "all");
    fs.unlink(top("large")).unwrap();
    let filler = make(&fs, top("filler"), Kind::File).unwrap();
    let filled = (0..)
        .take_while(|&at| fs.write(filler, at << 16, &random_bytes(at, 1 << 16)).is_ok())
        .count();
    let removed = (0..12_000).take_while(|&number| fs.unlink(top(&long(number))).is_ok()).count();
    assert!(filled < 500 && (100..12_000).contains(&removed), "{filled}, {removed}");
    let status = status(&fs).with_advice();
    assert_eq!(status.capacity.unwrap().snapshot_bytes, 20 << 20);
    assert_eq!(status.next.unwrap().command[1..3], ["snapshot", "list"]);
    fs.snapshots().delete(&name("all")).unwrap();
    write_file(&fs, "again", &random_bytes(2, 15 << 20));
    fs.close().unwrap();
}

#[test]
fn a_damaged_file_is_named_in_each_snapshot_that_has_it() {
    let (pool, fs) = new_pool(SMALL);
    snapshot(&fs, "without");
    write_sealed(&fs, "kept", &random_bytes(1, 50_000));
    write_sealed(&fs, "gone", &random_bytes(2, 50_000));
    snapshot(&fs, "with");
    fs.unlink(top("gone"))
        .and_then(|()| fs.rename(top("kept"), top("moved"), RenameMode::Refuse))
        .unwrap();
    snapshot(&fs, "later");
    reclaim(&fs);
    (0..2).for_each(|disk| pool.damage(disk, |shard| shard.fill(0)));
    scrub(&fs).unwrap();
    let expected = [
        "/moved",
        "/.coopfs/snapshots/later/moved",
        "/.coopfs/snapshots/with/gone",
        "/.coopfs/snapshots/with/kept",
    ];
    assert_eq!(status(&fs).damaged_files, expected);
    assert!(
        send(&fs, "with", None).unwrap_err().to_string().starts_with("\"/kept\" cannot be read")
    );
}

#[test]
fn a_rollback_whose_extents_do_not_fit_is_refused_before_it_begins() {
    let (_pool, fs) = small_pool(SMALL, 20);
    let ino = make(&fs, top("file"), Kind::File).unwrap();
    (0..30_000).for_each(|at| _ = fs.write(ino, at * 1000, b"x").unwrap());
    snapshot(&fs, "many");
    resize(&fs, ino, 0).unwrap();
    (0..)
        .take_while(|&at| fs.write(ino, at << 16, &random_bytes(at, 1 << 16)).is_ok())
        .for_each(drop);
    assert!(matches!(
        fs.snapshots().roll_back(&name("many"), || false),
        Err(FsError::Snapshot(SnapshotError::NoRoom(_)))
    ));
    resize(&fs, ino, 0).unwrap();
    fs.snapshots().roll_back(&name("many"), || false).unwrap();
    assert_eq!(fs.attributes(ino).unwrap().allocated, 30_000);
}

#[test]
fn diff_names_each_kind_of_change() {
    let (_pool, fs) = new_pool(SMALL);
    ["same", "removed", "renamed", "stealthy"]
        .iter()
        .for_each(|name| write_file(&fs, name, b"old"));
    snapshot(&fs, "then");
    write_file(&fs, "added", b"");
    fs.unlink(top("removed")).unwrap();
    fs.rename(top("renamed"), top("to"), RenameMode::Refuse).unwrap();
    let (ino, Inode { modified, .. }) = fs.lookup(top("stealthy")).unwrap();
    fs.write(ino, 0, b"new").unwrap();
    fs.set_attributes(ino, SetAttributes { modified: Some(modified), ..SetAttributes::default() })
        .unwrap();
    let found: Vec<_> = fs.snapshots().diff(&name("then"), None).unwrap().try_collect().unwrap();
    let expected = [
        Difference::Modified { path: "/".into() },
        Difference::Removed { path: "/removed".into() },
        Difference::Renamed { path: "/renamed".into(), to: "/to".into() },
        Difference::Modified { path: "/stealthy".into() },
        Difference::Added { path: "/added".into() },
    ];
    assert_eq!(found, expected);
}

#[test]
fn the_schedule_keeps_its_counts_whatever_the_clock_does() {
    const HOUR: u64 = 3600;
    /// Midnight on the first of January 2030.
    const START: u64 = 1_893_456_000;
    let (_pool, fs) = new_pool(SMALL);
    change_settings(fs.volume(), &["snapshots=hourly:3,daily:2".parse().unwrap()]).unwrap();
    snapshot(&fs, "auto-2030-01-01-000000");
    let (ino, mut scheduler) = (make(&fs, top("file"), Kind::File).unwrap(), Scheduler::default());
    let mut tick = |time: u64, changes: bool| {
        changes.then(|| fs.write(ino, 0, &time.to_le_bytes()).unwrap());
        scheduler.step(&fs, time, &Stop::default()).unwrap();
        let mut names =
            fs.snapshots().records().unwrap().into_iter().map(|it| it.label.name.to_string());
        assert_eq!(names.next().unwrap(), "auto-2030-01-01-000000", "a user made it");
        names.map(|name| name["auto-".len()..][.."2030-01-01-00".len()].to_owned()).collect_vec()
    };
    let kept = (0..2 * 54).map(|half| tick(START + half * HOUR / 2, true)).last().unwrap();
    assert_eq!(
        kept,
        ["2030-01-02-00", "2030-01-03-00", "2030-01-03-03", "2030-01-03-04", "2030-01-03-05"]
    );
    assert_eq!(tick(START + 54 * HOUR, false).len(), 5);
    let unchanged = tick(START + 55 * HOUR, false);
    assert_eq!(tick(START + 9999 * HOUR, false), unchanged);
    assert_eq!(
        tick(u64::MAX, true),
        ["2030-01-03-00", "2030-01-03-05", "2030-01-03-06", "9999-12-31-23"]
    );
    assert_eq!(tick(0, true), ["2030-01-03-06", "9999-12-31-23", "1970-01-01-00"]);
}
