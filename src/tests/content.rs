//! File contents that are not random, since random bytes never make two checksums agree.

use Content::*;

use super::*;

#[derive(Clone, Copy, Debug)]
pub enum Content {
    Random,
    Zeros,
    /// One block, over and over.
    Repeats,
    Text,
    /// Records of this length that each end in their own CRC-32, as many databases' pages do.
    Checksummed(usize),
}

impl Content {
    const ALL: [Self; 6] = [Random, Zeros, Repeats, Text, Checksummed(BLOCK), Checksummed(64)];

    pub fn any(rng: &mut StdRng) -> Self {
        *Self::ALL.choose(rng).unwrap()
    }

    pub fn bytes(self, seed: u64, len: usize) -> Vec<u8> {
        match self {
            Self::Random => random_bytes(seed, len),
            Self::Zeros => vec![0; len],
            Self::Repeats => random_bytes(seed, BLOCK).into_iter().cycle().take(len).collect(),
            Self::Text => {
                let line = |number: u64| format!("line {number} of text {seed}\n").into_bytes();
                (0..).flat_map(line).take(len).collect()
            }
            Self::Checksummed(record_len) => {
                let mut bytes = random_bytes(seed, len);
                for record in bytes.chunks_exact_mut(record_len) {
                    let (body, sum) = record.split_last_chunk_mut().unwrap();
                    *sum = crc32fast::hash(body).to_le_bytes();
                }
                bytes
            }
        }
    }
}

/// As the kernel reads it, which starts the readahead.
pub fn read_in_order(fs: &Fs, name: &str) -> Result<Vec<u8>> {
    read_ino_in_order(fs, find(fs, top(name))?)
}

pub fn read_ino_in_order(fs: &Fs, ino: Ino) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    loop {
        match fs.read(ino, bytes.len() as u64, 128 << 10)? {
            piece if piece.is_empty() => return Ok(bytes),
            piece => bytes.extend_from_slice(&piece),
        }
    }
}

/// The only stripe, and the disk of each of its nodes.
fn layout(fs: &Fs) -> (Object, Vec<usize>) {
    let (id, record) = stripes(fs).remove(0);
    (Object::Shard(id), record.shards.iter().map(|shard| shard.slot.index()).collect())
}

#[test]
fn every_kind_of_content_reads_back_with_any_number_of_data_shards_gone() {
    for (content, version) in
        itertools::iproduct!(Content::ALL, [FormatVersion::V1, FormatVersion::V2])
    {
        let (mut pool, fs, bytes) = pool_of_version_with(version, content.bytes(1, STRIPE));
        let (_, disks) = layout(&fs);
        for lost in 0..=3 {
            pool.unplug(&disks[1..1 + lost]);
            assert!(read_in_order(&pool.open(), "file").unwrap() == bytes, "{content:?}, {lost}");
        }
    }
}

#[test]
fn blocks_and_shards_that_trade_places_are_caught_and_healed() {
    let swap_blocks = |pool: &TestPool, object, disks: &[usize]| {
        for &disk in &disks[..2] {
            let mut medium = pool.disks[disk].lock();
            let (first, rest) = medium.objects.get_mut(&object).unwrap().split_at_mut(BLOCK);
            first.swap_with_slice(&mut rest[7 * BLOCK..8 * BLOCK]);
        }
    };
    let swap_shards = |pool: &TestPool, object, disks: &[usize]| {
        let mut files = [0, 1].map(|node| pool.disks[disks[node]].lock().objects[&object].clone());
        files.reverse();
        disks
            .iter()
            .zip(files)
            .for_each(|(&disk, file)| _ = pool.disks[disk].lock().objects.insert(object, file));
    };
    let swaps: [fn(&TestPool, Object, &[usize]); 2] = [swap_blocks, swap_shards];
    for (swap, version) in itertools::iproduct!(swaps, [FormatVersion::V1, FormatVersion::V2]) {
        let (pool, fs, bytes) =
            pool_of_version_with(version, Content::Checksummed(BLOCK).bytes(1, STRIPE));
        let (object, disks) = layout(&fs);
        let shards =
            || pool.copy_disks().into_iter().map(|mut it| it.objects.remove(&object)).collect_vec();
        let sound = shards();
        swap(&pool, object, &disks);
        // CRC-32 lets both pass, which shows that this data is what defeats it.
        assert_eq!(read_in_order(&fs, "file").unwrap() == bytes, version == FormatVersion::V2);
        if version == FormatVersion::V2 {
            let errors = status(&fs).disks.into_iter().filter(|disk| disk.checksum_errors == 1);
            assert!(errors.map(|disk| disk.slot.index()).eq(disks[..2].iter().copied().sorted()));
            repair(&fs).unwrap();
            assert!(shards() == sound);
        }
    }
}

#[test]
fn a_shard_of_version_1_that_passes_for_another_spoils_no_decode() {
    let (mut pool, fs, bytes) =
        pool_of_version_with(FormatVersion::V1, Content::Checksummed(BLOCK).bytes(1, STRIPE));
    let ((object, disks), shard_len) = (layout(&fs), bytes.len() / 5);
    let other = pool.disks[disks[2]].lock().objects[&object].clone();
    pool.disks[disks[1]].lock().objects.insert(object, other);

    // With a shard to spare, the wrong one is left out.
    pool.unplug(&[disks[0], disks[7]]);
    let fs = pool.open();
    let ino = find(&fs, top("file")).unwrap();
    assert!(fs.read(ino, 0, shard_len as u32).unwrap() == bytes[..shard_len]);

    // With none, the single page that the kernel asks for next fails too.
    pool.unplug(&[disks[0], disks[6], disks[7]]);
    let fs = pool.open();
    assert!(fs.read(ino, 0, 128 << 10).is_err() && fs.read(ino, 0, 4096).is_err());
    pool.unplug(&[disks[0]]);
    status(&fs);
    assert!(fs.read(ino, 0, 4096).unwrap() == bytes[..4096]);
}

#[test]
fn another_slots_leftover_is_not_taken_for_the_shard_that_a_new_disk_lacks() {
    let (pool, fs, _) =
        pool_of_version_with(FormatVersion::V1, Content::Checksummed(BLOCK).bytes(1, STRIPE));
    let (object, disks) = layout(&fs);
    let leftover = pool.disks[disks[1]].lock().objects[&object].clone();
    pool.wipe(&disks[..1]);
    status(&fs);
    recreate_disks(fs.volume(), &fs.volume().devices().lost()).unwrap();
    pool.disks[disks[0]].lock().objects.insert(object, leftover);
    pool.unplug(&disks[5..]);
    status(&fs);
    assert!(fs.read(find(&fs, top("file")).unwrap(), 0, 4096).is_err());
}
