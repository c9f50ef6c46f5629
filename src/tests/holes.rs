//! Making, finding and copying holes.

use super::*;

const BLOCK: usize = 4096;
const TIB: u64 = 1 << 40;

/// A file's bytes, with `None` in its holes.
type SparseBytes = Vec<Option<u8>>;

fn check(fs: &Fs, ino: Ino, content: &SparseBytes, rng: &mut StdRng) {
    let (inode, size) = (fs.attributes(ino).unwrap(), content.len());
    assert_eq!(inode.allocated, content.iter().flatten().count() as u64);
    let bytes = fs.read(ino, 0, u32::MAX).unwrap();
    assert!(bytes.iter().copied().eq(content.iter().map(|byte| byte.unwrap_or(0))));
    let has_data: Vec<_> = content.chunks(BLOCK).map(|b| b.iter().any(Option::is_some)).collect();
    for _ in 0..20 {
        let start = rng.random_range(0..=size);
        let end = if rng.random() { size } else { rng.random_range(start..=size) };
        let first = |data| (start..end).find(|at| has_data[at / BLOCK] == data).unwrap_or(end);
        let range = start as u64..end as u64;
        assert_eq!(fs.next_data(ino, range.clone()).unwrap(), first(true) as u64, "{range:?}");
        assert_eq!(fs.next_hole(ino, range.clone()).unwrap(), first(false) as u64, "{range:?}");
    }
}

#[test]
fn holes_are_where_a_model_has_them() {
    for seed in 0..4 {
        let (fs, mut rng) = (TestPool::new(DEFAULT).open(), StdRng::seed_from_u64(seed));
        let (ino, mut content) = (make(&fs, top("file"), Kind::File).unwrap(), SparseBytes::new());
        let mut preallocated = BTreeSet::new();
        for _ in 0..150 {
            let unit = *[1, BLOCK].choose(&mut rng).unwrap();
            let most = *[BLOCK, 3 * BLOCK, 10 * BLOCK].choose(&mut rng).unwrap();
            let start = rng.random_range(0..30 * BLOCK / unit) * unit;
            let end = start + rng.random_range(1..=most / unit) * unit;
            let size = *[SizeMode::Keep, SizeMode::Extend].choose(&mut rng).unwrap();
            let (range, before) = (start as u64..end as u64, content.len());
            content.resize(before.max(end), None);
            match rng.random_range(0..8) {
                0..3 => {
                    let bytes = random_bytes(rng.random(), end - start);
                    fs.write(ino, range.start, &bytes).unwrap();
                    preallocated.retain(|at| !(start..end).contains(at));
                    content.splice(start..end, bytes.into_iter().map(Some));
                }
                step => {
                    if step == 3 {
                        fs.preallocate(ino, range, size).unwrap();
                        preallocated.extend((start..end).filter(|&at| content[at].is_none()));
                        seal(&fs);
                    } else {
                        fs.zero(ino, range, size).unwrap();
                        content[start..end].fill(None);
                        preallocated.retain(|at| !(start..end).contains(at));
                    }
                    content.truncate(if size == SizeMode::Keep { before } else { usize::MAX });
                }
            }
            check(&fs, ino, &content, &mut rng);
            assert_eq!(fs.attributes(ino).unwrap().preallocated, preallocated.len() as u64);
        }
    }
}

#[test]
fn more_extents_than_a_batch_holds_are_walked_and_punched() {
    let fs = TestPool::new(DEFAULT).open();
    let ino = make(&fs, top("file"), Kind::File).unwrap();
    for offset in (0..3000).map(|number| 10 * number).chain([TIB]) {
        fs.write(ino, offset, b"ab").unwrap();
    }
    assert_eq!(fs.next_hole(ino, 0..TIB).unwrap(), 32_768);
    fs.zero(ino, 1..TIB + 1, SizeMode::Keep).unwrap();
    assert_eq!(fs.attributes(ino).unwrap().allocated, 2);
    assert_eq!(fs.next_data(ino, 4096..TIB + 2).unwrap(), TIB);
    assert_eq!(fs.read(ino, TIB, 9).unwrap(), &b"\0b"[..]);
}

#[test]
fn preallocated_files_that_are_filled_in_turns_get_stripes_of_their_own() {
    let fs = TestPool::new(DEFAULT).open();
    let files = ["a", "b"].map(|name| make(&fs, top(name), Kind::File).unwrap());
    files.iter().for_each(|&ino| fs.preallocate(ino, 0..4 << 20, SizeMode::Extend).unwrap());
    for (mib, ino) in itertools::iproduct!(0..4, files) {
        fs.write(ino, mib << 20, &[1; 1 << 20]).unwrap();
    }
    seal(&fs);
    let stripes = stripes(&fs);
    let users = stripes
        .iter()
        .map(|&(id, _)| fs.volume().read(|view| paths_in(view, &[id], 9)).unwrap().len());
    assert_eq!(Vec::from_iter(users), [2, 1, 1]);
}

#[test]
fn a_copy_keeps_holes_and_replaces_what_was_under_them() {
    let fs = TestPool::new(DEFAULT).open();
    let [from, to] = ["from", "to"].map(|name| make(&fs, top(name), Kind::File).unwrap());
    let bytes = random_bytes(1, 3 << 20);
    fs.write(from, TIB, &bytes).unwrap();
    fs.zero(from, 2 * TIB - 1..2 * TIB, SizeMode::Extend).unwrap();
    fs.write(to, 0, b"kept, replaced").unwrap();

    let (from, to) = (FilePosition { ino: from, offset: 0 }, FilePosition { ino: to, offset: 4 });
    assert_eq!(fs.copy(from, to, u64::MAX).unwrap(), 2 * TIB);
    let copy = fs.attributes(to.ino).unwrap();
    assert_eq!((copy.size, copy.allocated), (2 * TIB + 4, bytes.len() as u64 + 4));
    assert_eq!(fs.read(to.ino, 0, 8).unwrap(), &b"kept\0\0\0\0"[..]);
    assert!(fs.read(to.ino, TIB + 4, 3 << 20).unwrap() == bytes);
    assert_eq!(fs.copy(FilePosition { offset: 2 * TIB, ..from }, to, 1).unwrap(), 0);
    let far = FilePosition { offset: i64::MAX as u64, ..to };
    assert!(matches!(fs.copy(from, far, 1), Err(FsError::TooLarge)));
}

#[test]
fn more_preallocations_than_a_batch_holds_are_made_and_given_up_in_every_way() {
    let ways: [fn(&Fs, Ino); 4] = [
        |fs, ino| fs.zero(ino, 0..1 << 20, SizeMode::Keep).unwrap(),
        |fs, ino| _ = resize(fs, ino, 0).unwrap(),
        |fs, _| fs.unlink(top("file")).and_then(|()| fs.reclaimer().reclaim(|| false)).unwrap(),
        |fs, _| _ = fs.snapshots().roll_back(&name("empty"), || false).unwrap(),
    ];
    for give_up in ways {
        let fs = TestPool::new(DEFAULT).open();
        snapshot(&fs, "empty");
        let ino = make(&fs, top("file"), Kind::File).unwrap();
        (0..700).for_each(|number| _ = fs.write(ino, 10 * number, b"ab").unwrap());
        fs.preallocate(ino, 0..10_000, SizeMode::Keep).unwrap();
        let total = || fs.volume().get(&keys::preallocated_bytes()).unwrap();
        assert_eq!(total(), Some(10_000 - 1400));
        give_up(&fs, ino);
        fs.volume().commit().unwrap();
        assert_eq!((total(), wrong_facts(fs.volume(), || false).unwrap()), (Some(0), [].into()));
    }
}
