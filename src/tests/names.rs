//! Directories, links and the life of deleted files.

use super::*;

#[test]
fn a_refused_operation_changes_nothing() {
    let fs = TestPool::new(DEFAULT).open();
    let [a, b] = ["a", "b"].map(|name| make(&fs, top(name), Kind::Directory).unwrap());
    let inner = make(&fs, at(a, "inner"), Kind::Directory).unwrap();
    let file = make(&fs, top("file"), Kind::File).unwrap();
    let snapshot = || {
        [Ino::ROOT, a, b, inner, file].map(|ino| (fs.attributes(ino).unwrap(), names_in(&fs, ino)))
    };
    let before = snapshot();
    let long = "x".repeat(256);
    for (result, expected) in [
        (fs.rename(top("a"), at(inner, "x"), RenameMode::Replace).map(drop), FsError::Invalid),
        (fs.rename(at(a, "inner"), top("a"), RenameMode::Exchange).map(drop), FsError::Invalid),
        (fs.rename(top("b"), top("a"), RenameMode::Replace).map(drop), FsError::NotEmpty),
        (fs.rename(top("file"), top("b"), RenameMode::Replace).map(drop), FsError::IsDirectory),
        (fs.rename(top("b"), top("file"), RenameMode::Replace).map(drop), FsError::NotDirectory),
        (fs.rename(top("b"), at(file, "x"), RenameMode::Replace).map(drop), FsError::NotDirectory),
        (fs.rename(top("b"), top("a"), RenameMode::Refuse).map(drop), FsError::Exists),
        (fs.rename(top("b"), top("x/y"), RenameMode::Replace).map(drop), FsError::Invalid),
        (fs.rename(top("b"), top(&long), RenameMode::Replace).map(drop), FsError::NameTooLong),
        (fs.remove_directory(top("a")), FsError::NotEmpty),
        (fs.unlink(top("b")), FsError::IsDirectory),
        (fs.unlink(top("absent")), FsError::NotFound),
        (make(&fs, top("a"), Kind::File).map(drop), FsError::Exists),
        (fs.write(file, i64::MAX as u64, b"x").map(drop), FsError::TooLarge),
    ] {
        assert_eq!(result.unwrap_err().to_string(), expected.to_string());
    }
    assert_eq!(snapshot(), before);
}

#[test]
fn moving_a_directory_moves_its_link_and_its_path() {
    let fs = TestPool::new(DEFAULT).open();
    let [a, b] = ["a", "b"].map(|name| make(&fs, top(name), Kind::Directory).unwrap());
    let inner = make(&fs, at(a, "inner"), Kind::Directory).unwrap();
    let file = make(&fs, at(b, "file"), Kind::File).unwrap();
    fs.rename(at(a, "inner"), at(b, "file"), RenameMode::Exchange).unwrap();
    assert_eq!([Ino::ROOT, a, b].map(|ino| fs.attributes(ino).unwrap().links), [4, 2, 3]);
    assert_eq!(fs.parent_of(inner).unwrap(), b);
    assert_eq!(fs.volume().read(|view| crate::fs::path(view.live(), file)).unwrap(), b"/a/inner");
}

#[test]
fn a_listing_resumes_in_place_while_entries_come_and_go() {
    let fs = TestPool::new(DEFAULT).open();
    for number in 0..300 {
        write_file(&fs, &number.to_string(), b"");
    }
    fs.sync().unwrap();
    let (mut seen, mut cookie) = (Vec::new(), Cookie(0));
    while let Some((next, name)) = list(&fs, Ino::ROOT, cookie, 1).pop() {
        write_file(&fs, "new", b"");
        fs.rename(top("new"), top(&name), RenameMode::Replace).unwrap();
        fs.unlink(top(&(name.parse::<u32>().unwrap() + 1).to_string())).unwrap();
        seen.push(name);
        cookie = next;
    }
    assert!(seen.into_iter().eq((0..300).step_by(2).map(|number| number.to_string())));
}

#[test]
fn a_deleted_file_lives_while_it_is_held_and_not_past_a_crash() {
    let (mut pool, fs) = new_pool(DEFAULT);
    write_file(&fs, "file", b"still here");
    let (ino, _) = fs.lookup(top("file")).unwrap();
    fs.unlink(top("file")).unwrap();
    fs.reclaimer().reclaim(|| false).unwrap();
    seal(&fs);
    assert_eq!(fs.read(ino, 0, 100).unwrap(), &b"still here"[..]);
    drop(fs);

    let fs = pool.open();
    fs.volume().restore_redundancy().unwrap();
    fs.close().unwrap();
    assert!(matches!(fs.attributes(ino), Err(FsError::Stale)));
    assert_eq!(fs.inode_count().unwrap(), 1);
    assert!(pool.stripes_on(0).is_empty());
}

#[test]
fn an_unnamed_file_lasts_only_if_it_is_linked() {
    let (mut pool, fs) = new_pool(DEFAULT);
    let [linked, left] = [(); 2]
        .map(|()| fs.create_unnamed(Ino::ROOT, NewInode::of(Kind::File, 0, OWNER)).unwrap().0);
    fs.write(linked, 0, b"kept").unwrap();
    assert_eq!(fs.link(linked, top("file")).unwrap().1.links, 1);
    fs.sync().unwrap();
    drop(fs);

    let fs = pool.open();
    assert!(matches!(fs.link(left, top("late")), Err(FsError::NotFound)));
    assert_eq!(fs.inode_count().unwrap(), 3);
    fs.reclaimer().reclaim(|| false).unwrap();
    assert_eq!((fs.inode_count().unwrap(), read_file(&fs, "file").unwrap()), (2, b"kept".into()));
}

#[test]
fn a_number_is_not_reused_after_a_crash_nor_skipped_after_an_unmount() {
    let mut pool = TestPool::new(DEFAULT);
    let create = |fs: &Fs| {
        let ino = make(fs, top("file"), Kind::File).unwrap();
        fs.unlink(top("file")).map(|()| ino).unwrap()
    };
    let mut last = Ino::ROOT;
    for count in [1, 1, 70_000, 1] {
        let fs = pool.open();
        // A crash may have come between the two steps.
        let _ = fs.unlink(top("file"));
        for _ in 0..count {
            let ino = create(&fs);
            assert!(std::mem::replace(&mut last, ino) < ino);
        }
    }
    let fs = pool.open();
    let last = create(&fs);
    fs.close().unwrap();
    drop(fs);
    assert_eq!(create(&pool.open()), Ino(last.0 + 1));
}

#[test]
fn a_file_of_many_extents_and_a_huge_hole_is_truncated_exactly() {
    let fs = TestPool::new(DEFAULT).open();
    let ino = make(&fs, top("file"), Kind::File).unwrap();
    for offset in (0..2000).map(|number| 3 * number).chain([1 << 50]) {
        fs.write(ino, offset, b"ab").unwrap();
    }
    fs.sync().unwrap();
    assert_eq!(fs.read(ino, (1 << 50) - 2, 10).unwrap(), &b"\0\0ab"[..]);
    let cut = resize(&fs, ino, 4).unwrap();
    assert_eq!((cut.size, cut.allocated), (4, 3));
    resize(&fs, ino, 8).unwrap();
    assert_eq!(read_file(&fs, "file").unwrap(), b"ab\0a\0\0\0\0");
}

#[test]
fn times_keep_their_nanoseconds_on_both_sides_of_1970() {
    for span in [Duration::ZERO, Duration::new(0, 1), Duration::new(1 << 40, 999_999_999)] {
        for time in [UNIX_EPOCH + span, UNIX_EPOCH - span] {
            assert_eq!(SystemTime::from(Time::from(time)), time);
        }
    }
}

#[test]
fn a_listing_holds_the_entries_that_were_taken_and_no_others() {
    let (_pool, fs) = new_pool(DEFAULT);
    let names = ["taken", "declined"];
    let [taken, declined] = names.map(|name| make(&fs, top(name), Kind::File).unwrap());
    fs.list(Ino::ROOT, Cookie(0), |_, _, (ino, _)| ino == taken).unwrap();
    names.iter().for_each(|name| fs.unlink(top(name)).unwrap());
    let exists = |ino| fs.reclaimer().reclaim(|| false).and_then(|()| fs.attributes(ino)).is_ok();
    assert_eq!([taken, declined].map(exists), [true, false]);
    fs.reclaimer().forget(taken, 1);
    assert!(!exists(taken));
}
