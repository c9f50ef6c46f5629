//! Encrypted pools: what their disks show, and what changing those can do.

use super::*;

const SECRET: &str = "user.hush-hush";

fn refusal(pool: &mut TestPool, number: u32) -> Option<PoolError> {
    pool.passphrase = Some(passphrase(number));
    match pool.try_open() {
        Err(FsError::Pool(error)) => Some(error),
        opened => opened.map(|_| None).unwrap(),
    }
}

#[test]
fn only_an_encrypted_pool_hides_what_it_holds_from_its_disks_and_its_index() {
    for mut pool in [TestPool::new(DEFAULT), TestPool::encrypted(DEFAULT)] {
        pool.use_sled();
        let fs = pool.open();
        for round in 0..2 {
            let file = format!("{SECRET}{round}");
            write_file(&fs, &file, SECRET.repeat(999).as_bytes());
            super::xattrs::set(&fs, find(&fs, top(&file)).unwrap(), SECRET, SECRET.as_bytes())
                .unwrap();
            fs.create(
                top(&round.to_string()),
                NewInode { target: SECRET.as_bytes(), ..NewInode::of(Kind::Symlink, 0, OWNER) },
            )
            .unwrap();
            snapshot(&fs, &file);
            fs.unlink(top(&file)).and_then(|()| fs.sync()).unwrap();
            (round == 0).then(|| checkpoint(&fs));
        }
        let shows = |bytes: &[u8]| bytes.windows(SECRET.len()).any(|it| it == SECRET.as_bytes());
        let kinds = pool
            .copy_disks()
            .into_iter()
            .flat_map(|disk| disk.objects)
            .filter(|(_, bytes)| shows(bytes));
        let kinds = kinds.map(|(object, _)| mem::discriminant(&object)).unique().count();
        fs.volume().release();
        // sled compresses its files, so it has to read them.
        let database = std::fs::read_dir(pool.index_path().unwrap())
            .unwrap()
            .flatten()
            .find(|it| it.path().is_dir())
            .unwrap();
        let index: sled::Db<64> = sled::Config::new().path(database.path()).open().unwrap();
        let entries =
            index.iter().flatten().filter(|(key, value)| shows(key) || shows(value)).count();
        assert_eq!(
            (kinds > 0, entries > 0),
            (pool.passphrase.is_none(), pool.passphrase.is_none())
        );
    }
}

#[test]
fn ciphertext_that_is_changed_swapped_or_replayed_with_its_checksums_is_never_read() {
    for attack in 0..3 {
        let mut pool = TestPool::encrypted((2, 1, 1, 1));
        let fs = pool.open();
        ["a", "b"]
            .into_iter()
            .for_each(|name| write_sealed(&fs, name, &[name.as_bytes()[0]; 10 * BLOCK]));
        let [(id, mut record), (other, _)] = stripes(&fs).try_into().unwrap();
        let mut disk = pool.disks[record.shards[0].slot.index()].lock();
        let mut payload = disk.objects[&Object::Shard(id)][..record.code.shard_len()].to_vec();
        match attack {
            0 => payload[9] ^= 1,
            1 => payload.copy_within(BLOCK..2 * BLOCK, 0),
            _ => payload[..BLOCK].copy_from_slice(&disk.objects[&Object::Shard(other)][..BLOCK]),
        }
        // An attacker would need a collision of XXH3 for this, which it does not claim to prevent.
        let table = ChecksumTable::of(record.checksum.of_node(0), &payload);
        disk.objects.insert(Object::Shard(id), [&payload, table.as_ref()].concat());
        drop(disk);
        record.shards[0].table_sum = table.sum();
        let forge = |txn: &mut Txn| {
            txn.put(keys::stripe(id), &record);
            Ok::<_, FsError>(())
        };
        fs.volume().write(forge).and_then(|()| fs.sync()).unwrap();
        let fs = pool.open();
        let ino = find(&fs, top("a")).unwrap();
        assert!(
            fs.read(ino, 0, 100).is_err()
                && fs.read(ino, 2 * BLOCK as u64, 9).unwrap() == b"aaaaaaaaa"[..]
        );
        assert!(scrub(&fs).unwrap().errors > 0);
    }
}

#[test]
fn a_record_that_the_key_does_not_vouch_for_is_no_part_of_the_journal() {
    let mut pool = TestPool::encrypted(DEFAULT);
    let fs = pool.open();
    write_synced(&fs, "file", b"kept");
    let (term, previous) =
        (fs.volume().quorum().term().unwrap(), fs.volume().live_journal().head());
    let segment = Object::Segment(fs.volume().live_journal().segments.last().unwrap().id);
    let last = JournalEntry::parse_all(pool.disks[0].lock().objects[&segment].clone().into())
        .unwrap()
        .pop()
        .unwrap()
        .record;
    let root = keys::inode(Ino::ROOT);
    let changes = PackedChanges::of([(root.as_bytes(), None)].into_iter());
    for forged in [JournalRecord { changes, encrypted: None, ..last.clone() }, last] {
        let frame = JournalRecord { term, previous, ..forged }.to_frame(FormatVersion::NEWEST);
        (0..8).for_each(|disk| pool.change(disk, |it| *it == segment, |file| file.extend(&frame)));
        let fs = pool.open();
        assert!(
            fs.volume().live_journal().head() == previous
                && read_file(&fs, "file").unwrap() == b"kept"
        );
    }
}

#[test]
fn two_copies_of_a_pool_reuse_ids_but_no_key() {
    let mut pool = TestPool::encrypted(DEFAULT);
    let original = pool.copy_disks();
    let [ours, theirs] = [(); 2].map(|()| {
        pool.disks.iter().zip(&original).for_each(|(disk, old)| *disk.lock() = old.clone());
        let fs = pool.open();
        write_sealed(&fs, "file", &[0; 50_000]);
        let (id, record) = stripes(&fs).remove(0);
        (
            id,
            pool.disks[record.shards[0].slot.index()].lock().objects[&Object::Shard(id)][..32]
                .to_vec(),
        )
    });
    assert!(ours.0 == theirs.0 && ours.1 != theirs.1);
}

#[test]
fn a_wrong_passphrase_changes_nothing_and_a_new_one_reaches_every_disk() {
    let mut pool = TestPool::encrypted(DEFAULT);
    let objects =
        |pool: &TestPool| pool.copy_disks().into_iter().map(|disk| disk.objects).collect_vec();
    let before = objects(&pool);
    assert!(
        matches!(refusal(&mut pool, 1), Some(PoolError::WrongPassphrase))
            && objects(&pool) == before
    );
    pool.unplug(&[0, 1]);
    pool.passphrase = Some(passphrase(0));
    let fs = pool.open();
    assert!(matches!(
        change_passphrase(fs.volume(), &passphrase(2), &passphrase(1)),
        Err(PoolError::WrongPassphrase)
    ));
    let changes = thread::scope(|scope| {
        let threads = [(); 2].map(|()| {
            scope.spawn(|| change_passphrase(fs.volume(), &passphrase(0), &passphrase(1)))
        });
        threads.map(|thread| thread.join().unwrap().is_ok())
    });
    assert_ne!(changes[0], changes[1]);
    pool.unplug(&[2, 3, 4]);
    assert!(
        matches!(refusal(&mut pool, 0), Some(PoolError::WrongPassphrase))
            && refusal(&mut pool, 1).is_none()
    );
    pool.wipe(&[7]);
    pool.unplug(&[]);
    repair(&pool.open()).unwrap();
    let stamp = |disk: usize| {
        StampFile::from_frame(&pool.disks[disk].lock().objects[&Object::Stamp]).unwrap()
    };
    assert!((0..8).all(|disk| stamp(disk).key.unwrap().serial == 1));
    // One disk cannot lock the pool with a key that it has made up.
    let mut forged = stamp(3);
    forged.key.as_mut().unwrap().serial = u64::MAX;
    pool.disks[3].lock().objects.insert(Object::Stamp, forged.to_frame(FormatVersion::NEWEST));
    assert!(refusal(&mut pool, 1).is_none());
    assert!(matches!(refusal(&mut TestPool::new(DEFAULT), 1), Some(PoolError::NotEncrypted)));
}
