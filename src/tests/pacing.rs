//! Large writes that are stored before they become visible.

use super::*;
use crate::volume::WriteStream;

const MIB: usize = 1 << 20;

/// Its next large write is the second in a row to follow a commit.
fn paced_file() -> (TestPool, Arc<Fs>, Ino, Vec<u8>) {
    let ((pool, fs), bytes) = (new_pool(DEFAULT), random_bytes(1, 8 * MIB));
    write_synced(&fs, "file", &bytes[..MIB]);
    let ino = find(&fs, top("file")).unwrap();
    fs.write(ino, MIB as u64, &bytes[MIB..2 * MIB]).unwrap();
    fs.sync().unwrap();
    (pool, fs, ino, bytes)
}

fn stripes_added(pool: &TestPool, work: impl FnOnce()) -> usize {
    let before = pool.stripes_on(0).len();
    work();
    pool.stripes_on(0).len() - before
}

#[test]
fn only_a_writer_who_leaves_time_for_commits_stores_its_own_bytes() {
    let (mut pool, fs, ino, bytes) = paced_file();
    let write = |mib: usize| {
        let part = &bytes[mib * MIB..][..MIB];
        stripes_added(&pool, || _ = fs.write(ino, (mib * MIB) as u64, part).unwrap())
    };
    let sync = || stripes_added(&pool, || fs.sync().unwrap());
    assert_eq!([write(2), sync(), write(3), sync()], [1, 0, 1, 0]);
    assert_eq!([write(4), write(5), write(6), write(7), sync()], [1, 0, 0, 0, 1]);
    pool.wipe(&[0, 3, 7]);
    assert!(read_file(&pool.open(), "file").unwrap() == bytes);
}

#[test]
fn a_commit_neither_waits_for_a_withheld_write_nor_carries_it() {
    let (mut pool, fs, ino, bytes) = paced_file();
    let journal_bytes = || fs.volume().live_journal().journal_bytes();
    let before = journal_bytes();
    let withheld = fs.volume().buffer().append(WriteStream::File(ino), Codec::None, &bytes[..MIB]);
    assert_eq!(stripes_added(&pool, || write_synced(&fs, "log", b"entry")), 0);
    assert!(journal_bytes() - before < 4096);
    drop(withheld.unwrap());
    let fs = pool.open();
    assert_eq!(read_file(&fs, "log").unwrap(), b"entry");
    assert!(read_file(&fs, "file").unwrap() == bytes[..2 * MIB]);
}

#[test]
fn a_write_that_is_refused_once_it_is_stored_leaves_no_shard() {
    let (pool, fs, ino, bytes) = paced_file();
    fs.set_flags(ino, InodeFlags { is_immutable: true, is_append_only: false }).unwrap();
    let write = || fs.write(ino, 2 * MIB as u64, &bytes[..MIB]).unwrap_err();
    let before = pool.stripes_on(0);
    assert_eq!(stripes_added(&pool, || assert!(matches!(write(), FsError::NotPermitted))), 1);
    fs.volume().commit_and_delete().unwrap();
    assert_eq!(pool.stripes_on(0), before);
}

/// A removal and a reshape count on that.
#[test]
fn sealing_everything_waits_for_a_withheld_write() {
    let (_pool, fs, ino, bytes) = paced_file();
    let buffer = fs.volume().buffer();
    let _withheld = buffer.append(WriteStream::File(ino), Codec::None, &bytes[..MIB]).unwrap();
    assert!(buffer.take_tails(Some(MIB / 2)).is_some());
    assert!(buffer.take_tails(None).is_none());
}

#[test]
fn the_models_paced_append_ends_with_a_write_that_is_stored() {
    let (pool, fs) = new_pool(DEFAULT);
    Model::new(0).apply(&fs, Op::AppendPaced { file: 0 }).unwrap();
    let unsealed = fs.volume().buffer().stripes();
    assert!(matches!(&unsealed[..], [only] if pool.stripes_on(0).contains(&only.id)));
}
