//! `send` and `receive`: what a stream costs, and what a bad one can do.

use super::*;

/// Two pools that both have "base", and a stream from there to the first one's "next".
fn pair(seed: u64) -> ([(TestPool, Arc<Fs>); 2], Vec<u8>) {
    let (pools, rng) = ([(); 2].map(|()| new_pool((2, 1, 1, 1))), &mut StdRng::seed_from_u64(seed));
    for name in ["base", "next"] {
        (0..60).for_each(|_| change_at_random(&pools[0].1, rng));
        snapshot(&pools[0].1, name);
    }
    receive(&pools[1].1, &send(&pools[0].1, "base", None).unwrap()).unwrap();
    let stream = send(&pools[0].1, "next", Some("base")).unwrap();
    (pools, stream)
}

fn refusal(fs: &Fs, stream: &[u8]) -> SnapshotError {
    match receive(fs, stream) {
        Err(FsError::Snapshot(why)) => why,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_file_that_shrank_and_grew_again_arrives_with_its_hole() {
    let ((_a, fs, _), (_b, replica)) =
        (pool_with(random_bytes(1, 3 << 20)), new_pool((3, 2, 2, 1)));
    let ino = find(&fs, top("file")).unwrap();
    snapshot(&fs, "full");
    resize(&fs, ino, 2 << 20).and_then(|_| fs.write(ino, (3 << 20) - 1, b"x")).unwrap();
    snapshot(&fs, "holed");
    // Moving the bytes must not make them look changed.
    fs.compactor().compact(&[stripes(&fs)[0].0], || false).unwrap();
    receive(&replica, &send(&fs, "full", None).unwrap()).unwrap();
    let stream = send(&fs, "holed", Some("full")).unwrap();
    assert!(stream.len() < 400, "{}", stream.len());
    receive(&replica, &stream).unwrap();
    assert_eq!(tree(&replica, Ino::ROOT), tree(&fs, Ino::ROOT));
}

#[test]
fn a_stream_that_is_cut_or_damaged_leaves_the_receiver_as_it_was() {
    let ([(_a, fs), (_b, replica)], stream) = pair(1);
    let state = || {
        reclaim(&replica);
        (
            tree(&replica, Ino::ROOT),
            replica.snapshots().records().unwrap().len(),
            replica.snapshots().held_bytes().unwrap(),
            replica.inode_count().unwrap(),
        )
    };
    let before = state();
    for at in (0..40).chain((40..stream.len()).step_by(stream.len() / 60)).chain([stream.len() - 1])
    {
        assert!(
            matches!(refusal(&replica, &stream[..at]), SnapshotError::Cut | SnapshotError::Empty),
            "{at}"
        );
        let mut flipped = stream.clone();
        flipped[at] ^= 1;
        refusal(&replica, &flipped);
        assert_eq!(state(), before, "{at}");
    }
    assert!(matches!(refusal(&replica, &[&stream[..], b"\n"].concat()), SnapshotError::Damaged(_)));
    receive(&replica, &stream).unwrap();
    assert_eq!(tree(&replica, Ino::ROOT), tree(&fs, Ino::ROOT));
    assert_consistent(&replica);
}

#[test]
fn a_receiver_with_another_base_or_changes_of_its_own_is_refused() {
    let (([(_a, fs), (_b, replica)], stream), (_, foreign)) = (pair(2), pair(2));
    assert!(matches!(refusal(&replica, &foreign), SnapshotError::WrongBase(_)));
    assert!(matches!(
        refusal(&replica, &send(&fs, "next", None).unwrap()),
        SnapshotError::NotEmpty
    ));
    write_file(&replica, "own", b"work");
    assert!(
        matches!(refusal(&replica, &stream), SnapshotError::Changed(_, path) if path == "/own")
    );
    replica.snapshots().roll_back(&name("base"), || false).unwrap();
    snapshot(&replica, "next");
    assert!(matches!(refusal(&replica, &stream), SnapshotError::Exists(_)));
    replica.snapshots().delete(&name("next")).unwrap();
    receive(&replica, &stream).unwrap();
    assert!(matches!(refusal(&replica, &stream), SnapshotError::AlreadyReceived(_)));
    // The received numbers are not given out again.
    (0..200).for_each(|number| write_file(&replica, &format!("new{number}"), b""));
    assert_consistent(&replica);
}

#[test]
fn readers_see_the_old_files_and_writers_are_refused_until_a_receive_ends() {
    struct Watcher<'a>(&'a [u8], &'a dyn Fn());
    impl Read for Watcher<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.1();
            self.0.read(buffer)
        }
    }
    let ([(_a, _fs), (_b, replica)], stream) = pair(3);
    let (before, refused) = (tree(&replica, Ino::ROOT), Cell::new(0));
    let watch = || {
        assert_eq!(tree(&replica, Ino::ROOT), before);
        if replica.snapshots().is_restoring() {
            assert!(matches!(make(&replica, top("own"), Kind::File), Err(FsError::Restoring)));
            assert!(matches!(receive(&replica, &stream), Err(FsError::Restoring)));
            assert!(matches!(
                replica.snapshots().delete(&name("base")),
                Err(FsError::Snapshot(SnapshotError::InUse(_)))
            ));
            refused.set(refused.get() + 1);
        }
    };
    let refusals = replica
        .snapshots()
        .receive(Watcher(&stream, &watch), || false, |_| ())
        .map(|_| refused.get());
    assert!(refusals.unwrap() > 10 && tree(&replica, Ino::ROOT) != before);
}

#[test]
fn no_stream_with_sound_checksums_can_spoil_the_receiver() {
    let (mut taken, mut refused) = (0, 0);
    for seed in 0..6 {
        let (([_sender, (_pool, replica)], stream), rng) =
            (pair(seed), &mut StdRng::seed_from_u64(seed));
        let (records, before) = (records_of(&stream), tree(&replica, Ino::ROOT));
        for _ in 0..150 {
            let mut records = records.clone();
            let [at, other] = [(); 2].map(|()| rng.random_range(1..records.len()));
            let [a, b] = [(); 2].map(|()| Ino(rng.random_range(0..12)));
            let odd =
                Bytes::from_static([&b".."[..], b"../x", b"", b"x\0", b"x"].choose(rng).unwrap());
            match rng.random_range(0..6) {
                0 => drop(records.remove(at)),
                1 => records.swap(at, other),
                2 => records.insert(at, StreamRecord::Link { directory: a, name: odd, ino: b }),
                3 => records.insert(at, StreamRecord::Unlink { directory: a, name: "a".into() }),
                _ => {
                    let mut bytes = postcard::to_stdvec(&records[at]).unwrap();
                    super::parsers::mutate(&mut bytes, rng);
                    records.splice(at..=at, postcard::from_bytes(&bytes).ok());
                }
            }
            if receive(&replica, &fuzz::stream_of(&records)).is_ok() {
                assert_consistent(&replica);
                let present = replica.snapshots().roll_back(&name("base"), || false).unwrap();
                let received = replica.snapshots().records().unwrap().remove(1).label.name;
                [present, received].iter().for_each(|it| replica.snapshots().delete(it).unwrap());
                taken += 1;
            } else {
                refused += 1;
            }
            assert_eq!(tree(&replica, Ino::ROOT), before);
        }
        assert_consistent(&replica);
    }
    assert!(taken > 100 && refused > 300, "{taken}, {refused}");
}
