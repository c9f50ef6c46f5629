//! Compaction, and the bound on the journal.

use super::pool::*;
use crate::disk::{Object, StripeId};
use crate::fs::{Fs, Kind};

fn compact(fs: &Fs, stripes: &[StripeId]) {
    fs.compact(stripes, || false).unwrap();
    fs.meta.seal_all().unwrap();
    fs.meta.delete_freed();
}

#[test]
fn scattered_overwrites_are_compacted_into_one_run() {
    let mut pool = TestPool::new(DEFAULT);
    let (fs, mut content) = (pool.open(), random_bytes(1, 300 * 4096));
    write_file(&fs, "file", &content);
    let ino = find(&fs, top("file")).unwrap();
    // Each round leaves the last one's stripe with a few scattered blocks.
    for round in 2..6 {
        fs.meta.seal_all().unwrap();
        for block in (0..300).filter(|block| block % 6 >= round) {
            let bytes = random_bytes((block * round) as u64, 4096);
            content[block * 4096..][..4096].copy_from_slice(&bytes);
            fs.write(ino, block as u64 * 4096, &bytes).unwrap();
        }
    }
    fs.meta.seal_all().unwrap();
    assert_eq!(fs.meta.read(|view| view.wasteful(StripeId::default(), 9)).unwrap().len(), 4);

    compact(&fs, &Vec::from_iter(pool.stripes_on(0)));
    assert_eq!((fs.usage().unwrap().used, pool.stripes_on(0).len()), (300 * 4096, 1));
    let (id, record) =
        fs.meta.read(|view| view.stripes_from(StripeId::default(), 1)).unwrap().remove(0);
    let mut pieces = Vec::new();
    fs.meta.store.read(id, &record, 0..record.len, &mut pieces).unwrap();
    assert!(pieces.concat() == content && read_file(&fs, "file").unwrap() == content);
}

#[test]
fn tiny_stripes_are_merged() {
    let mut pool = TestPool::new(DEFAULT);
    let fs = pool.open();
    for number in 0..20 {
        write_file(&fs, &number.to_string(), &random_bytes(number, 100));
        fs.meta.seal_all().unwrap();
    }
    compact(&fs, &fs.meta.read(|view| view.tiny(64)).unwrap());
    assert_eq!(pool.stripes_on(0).len(), 1);
    assert!((0..20).all(|n| read_file(&fs, &n.to_string()).unwrap() == random_bytes(n, 100)));
}

#[test]
fn a_writer_who_outruns_the_checkpointer_makes_the_checkpoint() {
    let mut pool = TestPool::new((3, 2, 2, 1));
    let (fs, bytes) = (pool.open(), random_bytes(1, 500 << 10));
    let (ino, mut longest) = (make(&fs, top("file"), Kind::File).unwrap(), 0);
    for _ in 0..300 {
        fs.write(ino, 0, &bytes).unwrap();
        fs.sync().unwrap();
        let objects = &pool.disks[0].lock().objects;
        let journal = objects.iter().filter(|(object, _)| matches!(object, Object::Segment(_)));
        longest = longest.max(journal.map(|(_, file)| file.len()).sum::<usize>());
    }
    assert_eq!(longest >> 20, 128);
}
