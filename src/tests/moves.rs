//! Bytes that are moved while their files are in use: by compacting, and by defragmenting.

use super::*;

const BLOCK: usize = 4096;
const BLOCKS: usize = 600;

struct MovedFile {
    ino: Ino,
    content: Vec<u8>,
    rng: StdRng,
}

impl MovedFile {
    fn new(fs: &Fs) -> Self {
        let content = random_bytes(1, BLOCKS * BLOCK);
        write_sealed(fs, "file", &content);
        Self { ino: find(fs, top("file")).unwrap(), content, rng: StdRng::seed_from_u64(1) }
    }

    fn overwrite(&mut self, fs: &Fs, offset: usize, len: usize) {
        let bytes = &mut self.content[offset..][..len];
        self.rng.fill_bytes(bytes);
        assert_eq!(fs.write(self.ino, offset as u64, bytes).unwrap(), len);
    }

    fn punch(&mut self, fs: &Fs, offset: usize, len: usize) {
        self.content[offset..][..len].fill(0);
        fs.zero(self.ino, offset as u64..(offset + len) as u64, SizeMode::Keep).unwrap();
    }

    fn check(&self, fs: &Fs) {
        assert!(read_file(fs, "file").unwrap() == self.content);
    }
}

fn overwritten_every(step: usize) -> (TestPool, Arc<Fs>, MovedFile) {
    let (pool, fs) = new_pool(DEFAULT);
    let mut file = MovedFile::new(&fs);
    (0..BLOCKS).step_by(step).for_each(|block| file.overwrite(&fs, block * BLOCK, BLOCK));
    seal(&fs);
    (pool, fs, file)
}

fn defragment(fs: &Fs) -> bool {
    fs.compactor().defragment(Duration::ZERO, || false).unwrap()
}

#[test]
fn a_fragmented_file_is_joined_once_it_is_left_alone() {
    let (pool, fs, mut file) = overwritten_every(7);
    file.punch(&fs, 100 * BLOCK, 50 * BLOCK);
    assert!(!fs.compactor().defragment(Duration::from_secs(3600), || false).unwrap());
    assert!(defragment(&fs) && !defragment(&fs));
    settle(&fs);

    let without_hole = [&file.content[..100 * BLOCK], &file.content[150 * BLOCK..]].concat();
    assert!(pool.stripes_on(0).len() == 1 && first_stripe_bytes(&fs) == without_hole);
    file.check(&fs);
}

#[test]
fn a_few_overwrites_and_mere_holes_cause_no_rewrite() {
    let (_pool, fs, _) = overwritten_every(100);
    assert!(!defragment(&fs));

    let (_pool, fs, mut file) = overwritten_every(BLOCKS);
    (0..BLOCKS).step_by(2).for_each(|block| file.punch(&fs, block * BLOCK, BLOCK));
    file.check(&fs);
    assert!(!defragment(&fs));
}

#[test]
fn after_a_restart_a_read_finds_a_fragmented_file_again() {
    let (mut pool, fs, file) = overwritten_every(7);
    fs.close().unwrap();
    let fs = pool.open();
    assert!(!defragment(&fs));
    file.check(&fs);
    assert!(defragment(&fs));
    file.check(&fs);
}

#[test]
fn a_deleted_file_is_moved_only_while_it_is_held() {
    for is_held in [true, false] {
        let (pool, fs, file) = overwritten_every(2);
        fs.lookup(top("file")).unwrap();
        fs.unlink(top("file")).unwrap();
        fs.reclaimer().forget(file.ino, (!is_held).into());
        pool.bytes_read();
        fs.compactor().compact(&Vec::from_iter(pool.stripes_on(0)), || false).unwrap();
        assert_eq!(pool.bytes_read() >= file.content.len(), is_held);
        match fs.read(file.ino, 0, u32::MAX) {
            Ok(found) => assert!(is_held && found == file.content),
            Err(error) => assert!(!is_held && matches!(error, FsError::Stale)),
        }
    }
}

#[test]
fn a_move_never_brings_back_bytes_that_changed_after_they_were_listed() {
    let (pool, fs, file) = overwritten_every(7);
    let file = std::cell::RefCell::new(file);
    // A move asks whether to stop between listing extents and copying them.
    let change = || {
        let file = &mut *file.borrow_mut();
        for _ in 0..20 {
            let offset = file.rng.random_range(0..(BLOCKS - 3) * BLOCK);
            let len = file.rng.random_range(1..3 * BLOCK);
            match file.rng.random() {
                true => file.overwrite(&fs, offset, len),
                false => file.punch(&fs, offset, len),
            }
        }
        false
    };
    for _ in 0..3 {
        assert!(fs.compactor().defragment(Duration::ZERO, change).unwrap());
        seal(&fs);
        fs.compactor().compact(&Vec::from_iter(pool.stripes_on(0)), change).unwrap();
        file.borrow().check(&fs);
    }
}

#[test]
fn a_writer_and_a_mover_in_a_race_lose_nothing() {
    let (pool, fs, mut file) = overwritten_every(7);
    thread::scope(|scope| {
        let mover = scope.spawn(|| {
            for _ in 0..10 {
                defragment(&fs);
                seal(&fs);
                fs.compactor().compact(&Vec::from_iter(pool.stripes_on(0)), || false).unwrap();
                fs.volume().deleter().delete_discarded();
            }
        });
        while !mover.is_finished() {
            let offset = file.rng.random_range(0..(BLOCKS - 1) * BLOCK);
            let found = fs.read(file.ino, offset as u64, BLOCK as u32).unwrap();
            assert!(found == file.content[offset..][..BLOCK]);
            file.overwrite(&fs, offset, BLOCK);
            thread::sleep(Duration::from_micros(200));
        }
    });
    file.check(&fs);
}
