//! The index in sled: what is done about one that is damaged, or wrong.

use std::fs;

use super::*;

const FILES: usize = 300;

fn filled() -> (TestPool, Arc<Fs>) {
    let mut pool = TestPool::new(DEFAULT);
    pool.use_sled();
    let fs = pool.open();
    for number in 0..FILES {
        write_file(&fs, &number.to_string(), number.to_string().as_bytes());
        if number % 60 == 0 {
            checkpoint(&fs);
        }
    }
    // With nothing left to replay, damage to the index cannot be papered over.
    checkpoint(&fs);
    fs.volume().kv().index().flush().unwrap();
    (pool, fs)
}

fn assert_whole(fs: &Fs, context: &str) {
    let names = names_in(fs, Ino::ROOT);
    assert_eq!(names.len(), FILES, "{context}");
    names.iter().for_each(|name| assert_eq!(read_file(fs, name).expect(context), name.as_bytes()));
}

/// The files under `path` that have any bytes.
fn files_in(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_in(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter((path.metadata().unwrap().len() > 0).then(|| path.to_owned())),
    }
}

fn databases(pool: &TestPool) -> Vec<PathBuf> {
    let entries = fs::read_dir(pool.index_path().unwrap()).unwrap();
    entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect()
}

#[test]
fn a_sound_index_is_used_again() {
    let (mut pool, fs) = filled();
    let before = databases(&pool);
    drop(fs);
    let fs = pool.open();
    assert_whole(&fs, "reopened");
    fs.volume().restore_redundancy().unwrap();
    assert_eq!((scrub(&fs).unwrap().errors, databases(&pool)), (0, before));
}

#[test]
fn an_index_that_is_behind_catches_up_from_the_journal() {
    let (mut pool, fs) = filled();
    (0..FILES).step_by(2).for_each(|number| fs.unlink(top(&number.to_string())).unwrap());
    fs.sync().unwrap();
    drop(fs);
    // A writer with no index of its own leaves this one behind.
    let (before, kept) = (databases(&pool), pool.index.take());
    for numbers in [0..FILES / 2, FILES / 2..FILES] {
        let fs = pool.open();
        for name in numbers.filter(|number| number % 2 == 0).map(|number| number.to_string()) {
            write_synced(&fs, &name, name.as_bytes());
        }
    }
    pool.index = kept;
    let fs = pool.open();
    assert_whole(&fs, "caught up");
    assert_eq!((verify_index(fs.volume(), || false).unwrap(), databases(&pool)), (0, before));
}

#[test]
fn no_damage_to_its_files_changes_what_is_read() {
    let (mut pool, mut fs) = filled();
    let mut rng = StdRng::seed_from_u64(1);
    for round in 0..30 {
        drop(fs);
        let mut files = files_in(&pool.index_path().unwrap());
        files.sort();
        // sled's logs are where damage is silent.
        files.retain(|file| round % 2 == 0 || file.parent().unwrap().ends_with("metadata"));
        let file = files.choose(&mut rng).unwrap();
        let mut bytes = fs::read(file).unwrap();
        let at = rng.random_range(0..bytes.len());
        match round % 3 {
            0 => bytes.truncate(at),
            1 => bytes[at] ^= 1,
            _ => bytes[at..].fill(0),
        }
        fs::write(file, bytes).unwrap();
        fs = pool.open();
        assert_whole(&fs, &format!("round {round}, {file:?}"));
        checkpoint(&fs);
    }
}

#[test]
fn a_scrub_finds_rot_that_the_cache_hides() {
    let (pool, fs) = filled();
    for file in files_in(&pool.index_path().unwrap()) {
        if file.parent().unwrap().ends_with("slabs") {
            fs::write(&file, random_bytes(1, file.metadata().unwrap().len() as usize)).unwrap();
        }
    }
    assert_eq!([scrub(&fs).unwrap().errors, scrub(&fs).unwrap().errors], [1, 0]);
    assert_whole(&fs, "scrubbed");
}

#[test]
fn a_scrub_finds_an_index_that_is_well_formed_and_wrong() {
    let (_pool, fs) = filled();
    let root = &b"I\x01\x01\x04\x01\x07"[..];
    for (key, value) in [(root, None), (root, Some(&[1, 0][..])), (b"Z", Some(&[1]))] {
        fs.volume().kv().index().tamper(key, value);
        assert_eq!([scrub(&fs).unwrap().errors, scrub(&fs).unwrap().errors], [1, 0]);
    }
}

fn files_named(pool: &TestPool, start: &str) -> Vec<PathBuf> {
    let mut files = files_in(&pool.index_path().unwrap());
    files.retain(|file| file.file_name().unwrap().to_string_lossy().starts_with(start));
    files
}

#[test]
fn rot_that_sled_has_folded_into_a_snapshot_is_found() {
    let (mut pool, fs) = filled();
    let (log, before) = (files_named(&pool, "log_").remove(0), databases(&pool));
    let file = fs::File::options().write(true).open(&log).unwrap();
    file.write_all_at(b"rot", 20).unwrap();
    // Other leaves are written until the log is full, and sled's own thread has replaced it.
    let mut rng = StdRng::seed_from_u64(1);
    let scratch = make(&fs, top("scratch"), Kind::Directory).unwrap();
    while log.exists() {
        for _ in 0..2000 {
            make(&fs, at(scratch, &format!("{:040x}", rng.random::<u128>())), Kind::File).unwrap();
        }
        fs.sync().and_then(|()| Ok(fs.volume().kv().index().flush()?)).unwrap();
    }
    drop(fs);
    let fs = pool.open();
    assert_ne!(databases(&pool), before);
    assert_eq!(names_in(&fs, Ino::ROOT).len(), FILES + 1);
}

#[test]
fn leaves_that_are_put_back_from_an_earlier_time_are_not_trusted() {
    let (mut pool, fs) = filled();
    let mut slabs = files_in(&pool.index_path().unwrap());
    slabs.retain(|file| file.parent().unwrap().ends_with("slabs"));
    let old: Vec<_> = slabs.iter().map(|file| fs::read(file).unwrap()).collect();
    for _ in 0..3 {
        fs.unlink(top("7")).unwrap();
        write_file(&fs, "7", b"7");
        checkpoint(&fs);
    }
    drop(fs);
    let before = databases(&pool);
    slabs.iter().zip(old).for_each(|(file, bytes)| fs::write(file, bytes).unwrap());
    assert_whole(&pool.open(), "put back");
    assert_ne!(databases(&pool), before);
}

#[test]
fn commits_during_a_scrub_are_not_taken_for_damage() {
    let (_pool, fs) = filled();
    let count = std::cell::Cell::new(0_usize);
    let commit_now_and_then = || {
        if count.replace(count.get() + 1).is_multiple_of(100) {
            fs.unlink(top(&(FILES - 1 - count.get() / 100).to_string())).unwrap();
            write_file(&fs, &format!("new {}", count.get()), b"x");
            fs.volume().commit().unwrap();
        }
        false
    };
    assert_eq!(verify_index(fs.volume(), commit_now_and_then).unwrap(), 0);
    assert!(count.get() > 1000);
}

#[test]
fn sled_is_reopened_once_it_holds_too_much_also_in_a_rebuild_and_under_a_scan() {
    let (mut pool, fs) = filled();
    let (kv, before) = (fs.volume().kv(), databases(&pool));
    let key = |number| Key::<Vec<u8>>::new(Table::Spare).number(number);
    for number in 0..2000 {
        let put = |txn: &mut Txn| {
            txn.put(key(number), &vec![number as u8; 60_000]);
            Ok::<_, PoolError>(())
        };
        fs.volume().write(put).unwrap();
    }
    fs.sync().and_then(|()| Ok(kv.index().flush()?)).unwrap();
    assert!(kv.index().holds_too_much());
    let (count, mut scan) = (kv.index().all().count(), kv.index().all());
    scan.next().unwrap().unwrap();
    kv.reopen_index().unwrap();
    assert_eq!((scan.map(Result::unwrap).count() + 1, databases(&pool)), (count, before));
    assert!(!kv.index().holds_too_much());

    drop(fs);
    pool.lose_index();
    let fs = pool.open();
    assert!(!fs.volume().kv().index().holds_too_much() && databases(&pool).len() == 1);
    assert_eq!(fs.volume().get(&key(1999)).unwrap(), Some(vec![1999_u64 as u8; 60_000]));
    assert_whole(&fs, "rebuilt");
}

#[test]
fn work_on_a_snapshot_of_deleted_files_does_not_walk_the_emptied_leaves() {
    let visits = [500, 2000].map(|count| {
        let mut pool = TestPool::new((2, 1, 1, 1));
        pool.use_sled();
        let fs = pool.open();
        let sparse = make(&fs, top("sparse"), Kind::File).unwrap();
        snapshot(&fs, "empty");
        (0..count).for_each(|number| write_file(&fs, &number.to_string(), b"x"));
        (0..4 * count).for_each(|number| _ = fs.write(sparse, number << 12, b"x").unwrap());
        snapshot(&fs, "full");
        (0..count).for_each(|number| fs.unlink(top(&number.to_string())).unwrap());
        resize(&fs, sparse, 0).unwrap();
        reclaim(&fs);
        let before = fs.volume().kv().index().leaves_visited();
        assert!(fs.snapshots().diff(&name("full"), None).unwrap().count() > count as usize);
        send(&fs, "full", Some("empty")).unwrap();
        fs.snapshots().roll_back(&name("full"), || false).unwrap();
        fs.snapshots().delete(&name("full")).unwrap();
        reclaim(&fs);
        fs.volume().kv().index().leaves_visited() - before
    });
    assert!((3 * visits[0]..6 * visits[0]).contains(&visits[1]), "{visits:?}");
}
