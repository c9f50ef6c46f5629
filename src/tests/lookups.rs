//! Lookups beside transactions, commits and each other.

use crossbeam_channel::bounded;

use super::*;

/// Only a test that has failed waits this long.
const DEADLINE: Duration = Duration::from_secs(120);

/// Runs `work` while another thread is inside `stuck`, as if it waited for a disk there.
fn while_stuck(stuck: impl FnOnce(&dyn Fn()) + Send, work: impl FnOnce()) {
    let ((enters, entered), (ends, ended)) = (bounded(0), bounded(0));
    thread::scope(|scope| {
        scope.spawn(move || {
            stuck(&|| {
                enters.send(()).unwrap();
                ended.recv_timeout(DEADLINE).expect("the work has waited for this thread")
            })
        });
        entered.recv().unwrap();
        work();
        ends.send(()).unwrap();
    });
}

#[test]
fn a_lookup_waits_for_no_transaction_and_sees_nothing_of_it() {
    let (_pool, fs, bytes) = pool_with(vec![7; 5000]);
    let ino = find(&fs, top("file")).unwrap();
    let stuck = |wait: &dyn Fn()| {
        let deletion = |txn: &mut Txn| {
            txn.delete(keys::inode(ino));
            wait();
            Err::<(), _>(FsError::Invalid)
        };
        fs.volume().write(deletion).unwrap_err();
    };
    while_stuck(stuck, || assert!(read_file(&fs, "file").unwrap() == bytes));
    assert!(read_file(&fs, "file").unwrap() == bytes);
}

#[test]
fn a_slow_reader_holds_up_no_transaction_and_no_lookup_and_keeps_its_snapshot() {
    let (_pool, fs, _) = pool_with(vec![7; 5000]);
    let ino = find(&fs, top("file")).unwrap();
    let stuck = |wait: &dyn Fn()| {
        fs.volume().read(|view| {
            wait();
            assert_eq!(view.inode(ino).unwrap().unwrap().size, 5000);
        })
    };
    thread::scope(|scope| {
        while_stuck(stuck, || {
            resize(&fs, ino, 1).unwrap();
            scope.spawn(|| fs.sync().unwrap());
            while !fs.volume().read(|view| view.is_committing()) {
                thread::yield_now();
            }
            assert_eq!(read_file(&fs, "file").unwrap(), [7]);
            resize(&fs, ino, 2).unwrap();
        });
    });
}

#[test]
fn readers_never_see_half_a_change_beside_writes_seals_and_commits() {
    let mut pool = TestPool::new((4, 2, 2, 2));
    pool.use_sled();
    let (fs, is_done) = (pool.open(), AtomicBool::new(false));
    write_file(&fs, "file", &[1; 1]);
    let ino = find(&fs, top("file")).unwrap();
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let mut last = 0;
                while !is_done.load(Ordering::Relaxed) {
                    let bytes = fs.read(ino, 0, 9999).unwrap();
                    assert!(
                        bytes.len() >= last && bytes.iter().all(|&byte| byte == bytes.len() as u8)
                    );
                    last = bytes.len();
                }
            });
        }
        let write = |len: usize| {
            fs.write(ino, 0, &vec![len as u8; len])?;
            Ok::<_, FsError>(match len % 3 {
                0 => fs.volume().committer().seal_all(),
                1 => fs.volume().commit_and_delete(),
                _ => Ok(()),
            }?)
        };
        let written = (2..400).try_for_each(write);
        is_done.store(true, Ordering::Relaxed);
        written.unwrap();
    });
}

#[test]
fn a_hot_inode_is_not_looked_up_again_until_it_changes() {
    let (_pool, fs, _) = pool_with(vec![7; 5000]);
    let ino = find(&fs, top("file")).unwrap();
    let allocations =
        || allocation_counter::measure(|| _ = fs.attributes(ino).unwrap()).count_total;
    let hot = allocations();
    resize(&fs, ino, 1).and_then(|_| fs.sync()).unwrap();
    assert!(allocations() > hot && allocations() == hot);
    assert_eq!(fs.attributes(ino).unwrap().size, 1);
}

#[test]
fn renaming_a_directory_within_its_parent_does_not_depend_on_its_depth() {
    let [shallow, deep] = [1, 2000].map(|depth| {
        let (_pool, fs) = new_pool(DEFAULT);
        let parent = (0..depth)
            .fold(Ino::ROOT, |parent, _| make(&fs, at(parent, "d"), Kind::Directory).unwrap());
        make(&fs, at(parent, "old"), Kind::Directory).and_then(|_| fs.sync()).unwrap();
        let rename =
            || _ = fs.rename(at(parent, "old"), at(parent, "new"), RenameMode::Refuse).unwrap();
        allocation_counter::measure(rename).count_total
    });
    assert!(deep < shallow + 20, "{deep} allocations, for {shallow}");
}
