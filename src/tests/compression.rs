//! Compressed stripes: what they hold, what they cost to read, and how their space is counted.

use super::*;

const SMALL: Params = (3, 2, 2, 1);

/// Runs of every kind of content, of lengths that have nothing to do with frames.
fn mixed(seed: u64, len: usize) -> Vec<u8> {
    let rng = &mut StdRng::seed_from_u64(seed);
    std::iter::repeat_with(|| Content::any(rng).bytes(rng.random(), rng.random_range(1..200_000)))
        .flatten()
        .take(len)
        .collect()
}

#[test]
fn any_range_reads_back_from_memory_and_from_the_disks() {
    for (seed, (codec, is_encrypted)) in
        itertools::iproduct!([Codec::Lz4, Codec::Zstd], [false, true]).enumerate()
    {
        let mut pool = if is_encrypted { TestPool::encrypted(SMALL) } else { TestPool::new(SMALL) };
        let (mut fs, rng, bytes) =
            (pool.open(), &mut StdRng::seed_from_u64(seed as u64), mixed(seed as u64, 14 << 20));
        compress(&fs, codec);
        write_file(&fs, "file", &bytes);
        for is_sealed in [false, true] {
            for _ in 0..200 {
                let (start, len) =
                    (rng.random_range(0..bytes.len()), *[1, BLOCK, 200_000].choose(rng).unwrap());
                let found =
                    fs.read(find(&fs, top("file")).unwrap(), start as u64, len as u32).unwrap();
                assert!(
                    found == bytes[start..bytes.len().min(start + len)],
                    "{codec}, {is_sealed}, {start}"
                );
            }
            fs.close().unwrap();
            pool.unplug(&[1]);
            fs = pool.open();
        }
        // A stripe is filled until what it stores is full.
        let first = &stripes(&fs)[0].1;
        assert!(first.len == 6 << 20 && first.frames.len > 7 << 20, "{first:?}");
    }
}

#[test]
fn a_raw_page_is_one_block_and_a_damaged_frame_costs_only_its_own_bytes() {
    let (mut pool, fs) = new_pool(DEFAULT);
    compress(&fs, Codec::Zstd);
    let frame = |number: u64| {
        if number.is_multiple_of(2) { Content::Text } else { Content::Random }
            .bytes(number, FRAME_LEN)
    };
    let bytes = (0..500).flat_map(frame).collect_vec();
    write_sealed(&fs, "file", &bytes);
    let (fs, ino) = (pool.open(), find(&fs, top("file")).unwrap());
    let read = |frame: usize, len: usize| {
        fs.read(ino, (frame * FRAME_LEN + FRAME_LEN - len) as u64, len as u32)
    };
    read(1, BLOCK).unwrap();
    pool.costs();
    assert!(
        read(3, BLOCK).unwrap() == bytes[4 * FRAME_LEN - BLOCK..4 * FRAME_LEN]
            && pool.bytes_read() == BLOCK
    );
    let (id, record) = stripes(&fs).remove(0);
    let start =
        record.frames.overlapping(4 * FRAME_LEN..5 * FRAME_LEN).next().unwrap().packed.start;
    (0..8).for_each(|disk| {
        pool.change(disk, |it| *it == Object::Shard(id), |shard| shard[start + 9] ^= 1)
    });
    assert_eq!((0..40).filter(|&frame| read(frame, FRAME_LEN).is_err()).collect_vec(), [4]);
}

#[test]
fn df_counts_what_is_stored_whichever_part_of_a_stripe_is_deleted() {
    for (deleted, left) in [("zeros", 1_990_000..2_080_000), ("random", 100_000..400_000)] {
        let (_pool, fs) = new_pool(DEFAULT);
        compress(&fs, Codec::Lz4);
        write_file(&fs, "zeros", &vec![0; 40 << 20]);
        write_sealed(&fs, "random", &random_bytes(1, 2_000_000));
        let capacity = status(&fs).capacity.unwrap();
        assert!(
            capacity.used_bytes < 2_400_000
                && capacity.uncompressed_bytes == (40 << 20) + 2_000_000,
            "{capacity:?}"
        );
        fs.unlink(top(deleted)).unwrap();
        reclaim(&fs);
        assert!(left.contains(&fs.space().unwrap().used), "{:?}", fs.space());
        assert_eq!(compactable(&fs).len(), usize::from(deleted == "random"));
        // A copy must not grow because the setting has changed.
        compress(&fs, Codec::None);
        fs.compactor().compact(&[stripes(&fs)[0].0], || false).unwrap();
        reclaim(&fs);
        assert!(left.contains(&fs.space().unwrap().used), "{:?}", fs.space());
        assert_consistent(&fs);
    }
}

#[test]
fn a_pool_takes_more_than_its_size_but_no_write_that_would_not_fit_raw() {
    let (_pool, fs) = small_pool(SMALL, 20);
    compress(&fs, Codec::Lz4);
    write_sealed(&fs, "zeros", &vec![0; 1 << 20]);
    let ino = find(&fs, top("zeros")).unwrap();
    (1..300).for_each(|mib| _ = fs.write(ino, mib << 20, &vec![0; 1 << 20]).unwrap());
    let end = (300 << 4..)
        .find(|&at| fs.write(ino, at << 16, &random_bytes(at, 1 << 16)).is_err())
        .unwrap();
    assert!(fs.write(ino, end << 16, &vec![0; 1 << 20]).is_err());
    fs.close().unwrap();
}

#[test]
fn checkpoints_are_compressed_and_an_open_stripe_survives_a_change_of_codec() {
    let (mut pool, fs) = new_pool(DEFAULT);
    compress(&fs, Codec::Zstd);
    (0..3000).for_each(|number| _ = make(&fs, top(&format!("file {number}")), Kind::File).unwrap());
    checkpoint(&fs);
    let record = stripes(&fs).remove(0).1;
    assert!(record.len < record.frames.len / 3, "{record:?}");
    let bytes = Content::Text.bytes(1, 300_000);
    write_synced(&fs, "open", &bytes);
    compress(&fs, Codec::None);
    let fs = pool.open();
    assert!(read_file(&fs, "open").unwrap() == bytes && names_in(&fs, Ino::ROOT).len() == 3001);
}

#[test]
fn deleting_what_shrank_beside_what_did_not_neither_promises_room_nor_fills_the_pool() {
    let (_pool, fs) = small_pool((4, 3, 3, 1), 48);
    compress(&fs, Codec::Lz4);
    let [kept, zeros] = ["kept", "zeros"].map(|name| make(&fs, top(name), Kind::File).unwrap());
    // Writes inside a file share a stripe, and in file order the copies come from all stripes in turn.
    [kept, zeros].into_iter().for_each(|ino| _ = resize(&fs, ino, 1 << 40).unwrap());
    for number in (0..5500).map(|number| number * 1013 % 5500) {
        fs.write(kept, (5500 - number) << 15, &random_bytes(number, 16 << 10)).unwrap();
        fs.write(zeros, (5500 - number) << 16, &[0; 48 << 10]).unwrap();
    }
    fs.unlink(top("zeros")).unwrap();
    reclaim(&fs);
    let promised = fs.space().unwrap().available;
    fs.compactor().compact(&compactable(&fs), || false).unwrap();
    reclaim(&fs);
    assert!(
        fs.space().unwrap().available + (1 << 20) >= promised && promised < 50 << 20,
        "{promised}"
    );
    write_synced(&fs, "more", &random_bytes(1, 10 << 20));
}
