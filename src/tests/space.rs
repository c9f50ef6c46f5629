//! Compaction, the bound on the journal, and full disks.

use super::*;

fn compact(fs: &Fs, stripes: &[StripeId]) {
    fs.compactor().compact(stripes, || false).unwrap();
    settle(fs);
}

#[test]
fn scattered_overwrites_are_compacted_into_one_run() {
    let mut pool = TestPool::new(DEFAULT);
    let (fs, mut content) = (pool.open(), random_bytes(1, 300 * 4096));
    write_file(&fs, "file", &content);
    let ino = find(&fs, top("file")).unwrap();
    // Each round leaves the last one's stripe with a few scattered blocks.
    for round in 2..6 {
        seal(&fs);
        for block in (0..300).filter(|block| block % 6 >= round) {
            let bytes = random_bytes((block * round) as u64, 4096);
            content[block * 4096..][..4096].copy_from_slice(&bytes);
            fs.write(ino, block as u64 * 4096, &bytes).unwrap();
        }
    }
    seal(&fs);
    assert_eq!(compactable(&fs).len(), 4);

    compact(&fs, &Vec::from_iter(pool.stripes_on(0)));
    assert_eq!((fs.space().unwrap().used, pool.stripes_on(0).len()), (300 * 4096, 1));
    assert!(first_stripe_bytes(&fs) == content && read_file(&fs, "file").unwrap() == content);
}

#[test]
fn dead_bytes_are_free_and_available_once_they_are_worth_compacting() {
    let (pool, fs) = new_pool(DEFAULT);
    let used_and_stranded = || fs.space().map(|s| (s.used, s.free - s.available)).unwrap();
    write_file(&fs, "file", &random_bytes(1, 1_000_000));
    let ino = find(&fs, top("file")).unwrap();
    fs.zero(ino, 0..10_000, SizeMode::Keep).unwrap();
    assert_eq!(used_and_stranded(), (990_000, 10_000));
    seal(&fs);
    assert_eq!(used_and_stranded(), (990_000, 10_000));
    fs.write(ino, 10_000, &[1; 20_000]).unwrap();
    assert_eq!(used_and_stranded(), (990_000, 30_000));
    let before = fs.space().unwrap();
    fs.zero(ino, 100_000..400_000, SizeMode::Keep).unwrap();
    assert_eq!(used_and_stranded(), (690_000, 0));
    assert_eq!(fs.space().unwrap().free, before.free + 300_000);
    compact(&fs, &Vec::from_iter(pool.stripes_on(0)));
    assert_eq!(used_and_stranded(), (690_000, 0));
}

#[test]
fn a_preallocation_fails_if_it_would_not_fit_even_without_deleted_files() {
    let (_pool, fs) = small_pool((3, 2, 2, 1), 40);
    write_file(&fs, "large", &random_bytes(1, 40 << 20));
    let (large, new) =
        (find(&fs, top("large")).unwrap(), make(&fs, top("new"), Kind::File).unwrap());
    fs.preallocate(large, 0..50 << 20, SizeMode::Keep).unwrap();
    assert!(is_full(fs.preallocate(large, 40 << 20..80 << 20, SizeMode::Keep).unwrap_err()));
    assert!(is_full(fs.preallocate(new, 0..40 << 20, SizeMode::Extend).unwrap_err()));
    assert_eq!(fs.attributes(new).unwrap().size, 0);
    assert!(fs.admission().last_refusal().is_some());
    fs.unlink(top("large")).unwrap();
    fs.preallocate(new, 0..40 << 20, SizeMode::Extend).unwrap();
    assert_eq!(fs.attributes(new).map(|new| (new.size, new.allocated)).unwrap(), (40 << 20, 0));
}

#[test]
fn each_block_of_a_preallocation_can_be_written_in_any_order_in_a_pool_that_others_fill() {
    let (_pool, fs) = small_pool((3, 2, 2, 1), 40);
    let [kept, other] = ["kept", "other"].map(|name| make(&fs, top(name), Kind::File).unwrap());
    let (count, block) = (10_000, random_bytes(1, 4096));
    fs.preallocate(kept, 0..count * 4096, SizeMode::Extend).unwrap();
    assert!(is_full(fs.preallocate(other, 0..count * 4096, SizeMode::Extend).unwrap_err()));
    let fill = || {
        for len in [1 << 20, 16 << 10] {
            let append =
                || fs.write(other, fs.attributes(other).unwrap().size, &random_bytes(2, len));
            assert!(is_full(
                std::iter::repeat_with(append).take(1000).find_map(Result::err).unwrap()
            ));
        }
    };
    let mut order = (0..count).collect_vec();
    order.shuffle(&mut StdRng::seed_from_u64(1));
    for (done, number) in order.into_iter().enumerate() {
        (done % 3300 == 0).then(fill);
        assert_eq!(
            fs.write(kept, number * 4096, &block).map_err(|error| (done, error.to_string())),
            Ok(4096)
        );
        (done % 100 == 0).then(|| fs.sync().unwrap());
    }
    assert_eq!(fs.attributes(kept).unwrap().preallocated, 0);
}

#[test]
fn tiny_stripes_are_merged() {
    let (pool, fs) = new_pool(DEFAULT);
    for number in 0..20 {
        write_sealed(&fs, &number.to_string(), &random_bytes(number, 100));
    }
    compact(&fs, &fs.volume().stripe_table(|table| table.tiny(64)).unwrap());
    assert_eq!(pool.stripes_on(0).len(), 1);
    assert!((0..20).all(|n| read_file(&fs, &n.to_string()).unwrap() == random_bytes(n, 100)));
}

#[test]
fn a_writer_who_outruns_the_checkpointer_makes_the_checkpoint() {
    let mut pool = TestPool::new((3, 2, 2, 1));
    let (fs, bytes) = (pool.open(), random_bytes(1, 500 << 10));
    let (ino, mut longest) = (make(&fs, top("file"), Kind::File).unwrap(), 0);
    for _ in 0..150 {
        fs.write(ino, 0, &bytes).unwrap();
        fs.sync().unwrap();
        let objects = &pool.disks[0].lock().objects;
        let journal = objects.iter().filter(|(object, _)| matches!(object, Object::Segment(_)));
        longest = longest.max(journal.map(|(_, file)| file.len()).sum::<usize>());
    }
    assert_eq!(longest >> 20, 64);
}

fn is_full(error: FsError) -> bool {
    matches!(error, FsError::Pool(PoolError::Full))
}

/// Adds a symlink, whose long target makes metadata grow quickly.
fn add_link(fs: &Fs, number: usize) -> crate::fs::Result<()> {
    let new = NewInode { target: &[1; 4000], ..NewInode::of(Kind::Symlink, 0, OWNER) };
    fs.create(top(&number.to_string()), new).map(|(ino, _)| fs.reclaimer().forget(ino, 1))
}

#[test]
fn a_pool_full_of_metadata_can_be_changed_and_emptied() {
    [(3, 2, 2, 1), (2, 1, 1, 1)].into_iter().for_each(fill_change_and_empty);
}

fn fill_change_and_empty(params: Params) {
    let (_pool, fs) = small_pool(params, 30);
    let count =
        (0..).take_while(|&n| add_link(&fs, n).map_or_else(|e| !is_full(e), |()| true)).count();
    assert!(count > 2000 * params.1, "{count}");

    // Several times the space that is left goes through the journal.
    for round in 0..60 {
        for number in 0..count {
            let update = SetAttributes { uid: Some(round), ..SetAttributes::default() };
            fs.set_attributes(find(&fs, top(&number.to_string())).unwrap(), update).unwrap();
        }
        fs.sync().unwrap();
    }
    (0..count).for_each(|number| fs.unlink(top(&number.to_string())).unwrap());
    write_file(&fs, "large", &random_bytes(1, 15 << 20));
    fs.close().unwrap();
}

#[test]
fn the_space_of_large_attributes_comes_back_also_after_a_remount() {
    for remounts in [false, true] {
        let (mut pool, mut fs) = small_pool((3, 2, 2, 1), 30);
        let add = |number: usize| {
            let ino = make(&fs, top(&number.to_string()), Kind::File)?;
            super::xattrs::set(&fs, ino, "user.large", &[1; 60_000])
        };
        assert!(is_full((0..).find_map(|number| add(number).err()).unwrap()));
        checkpoint(&fs);
        names_in(&fs, Ino::ROOT).iter().for_each(|name| fs.unlink(top(name)).unwrap());
        if remounts {
            fs.reclaimer().reclaim(|| false).and_then(|()| Ok(fs.volume().commit()?)).unwrap();
            fs = pool.open();
        }
        write_file(&fs, "large", &random_bytes(1, 30 << 20));
    }
}

#[test]
fn a_full_disk_gets_neither_part_of_a_journal_nor_a_short_checkpoint() {
    let (pool, fs) = new_pool((4, 2, 2, 2));
    (0..3000).for_each(|number| add_link(&fs, number).unwrap());
    checkpoint(&fs);
    (3000..5000).for_each(|number| add_link(&fs, number).unwrap());
    fs.sync().unwrap();

    let mut full = pool.disks[3].lock();
    full.capacity =
        Some(full.objects.values().map(|file| file.len() as u64).sum::<u64>() + (6 << 20));
    drop(full);
    assert_eq!(status(&fs).tolerance, 2);
    assert!(is_full(fs.volume().checkpointer().checkpoint(Scope::All).unwrap_err().into()));
    assert_eq!(status(&fs).tolerance, 2);

    pool.unplug(&[0]);
    status(&fs);
    assert!(fs.volume().restore_redundancy().is_err());
    assert!(pool.disks[3].lock().space_left() > (6 << 20) - 4096);
}

#[test]
fn a_file_that_takes_nine_tenths_of_the_pool_can_be_overwritten_for_ever() {
    let (_pool, fs) = small_pool((3, 2, 2, 1), 40);
    const BLOCK: usize = 256 << 10;
    let blocks = fs.space().unwrap().available as usize * 9 / 10 / BLOCK;
    let mut content = random_bytes(1, blocks * BLOCK);
    write_file(&fs, "file", &content);
    let ino = find(&fs, top("file")).unwrap();
    for round in 0..2 * blocks {
        let (at, bytes) = (round * 7919 % blocks * BLOCK, random_bytes(round as u64, BLOCK));
        assert_eq!(fs.write(ino, at as u64, &bytes).unwrap(), BLOCK);
        content[at..][..BLOCK].copy_from_slice(&bytes);
    }
    assert!(read_file(&fs, "file").unwrap() == content);
}

#[test]
fn a_pool_full_of_long_names_can_be_emptied() {
    let mut pool = TestPool::new(DEFAULT);
    pool.disks.iter().for_each(|disk| disk.lock().capacity = Some(16 << 20));
    let (fs, name) = (pool.open(), |number: usize| format!("{number:0240}"));
    let add = |number| make(&fs, top(&name(number)), Kind::File);
    let count = (0..).take_while(|&n| add(n).map_or_else(|e| !is_full(e), |_| true)).count();
    assert!(count > 20_000, "{count}");
    (0..count).for_each(|number| fs.unlink(top(&name(number))).unwrap());
    write_file(&fs, "large", &random_bytes(1, 30 << 20));
    fs.close().unwrap();
}
