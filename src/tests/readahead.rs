//! Readahead for a sequential reader.

use super::*;

/// What the kernel asks for at a time.
const REQUEST: usize = 128 << 10;
const MIB: usize = 1 << 20;

fn three_stripes() -> (TestPool, Arc<Fs>, Ino, Vec<u8>) {
    let (pool, fs, bytes) = pool_with(random_bytes(1, 3 * STRIPE));
    let ino = find(&fs, top("file")).unwrap();
    pool.bytes_read();
    (pool, fs, ino, bytes)
}

fn stream(fs: &Fs, ino: Ino, range: Range<usize>, expected: &[u8]) {
    for offset in range.step_by(REQUEST) {
        let found = fs.read(ino, offset as u64, REQUEST as u32).unwrap();
        assert!(found == expected[offset..][..REQUEST], "at {offset}");
    }
}

#[test]
fn only_a_sequential_reader_is_read_ahead_of() {
    let (pool, fs, ino, bytes) = three_stripes();
    for offset in [40, 3, 27, 11, 35, 19].map(|mib| mib * MIB) {
        stream(&fs, ino, offset..offset + MIB, &bytes);
    }
    assert_eq!(pool.bytes_read() / MIB, 6);
    fs.release(ino, false);
    stream(&fs, ino, 0..8 * MIB, &bytes);
    assert!((16..=30).contains(&(pool.bytes_read() / MIB)));
}

#[test]
fn a_stream_reads_little_more_than_its_bytes_even_with_disks_gone() {
    for lost in [&[][..], &[2, 3], &[0, 4, 6]] {
        let (pool, fs, ino, bytes) = three_stripes();
        pool.wipe(lost);
        status(&fs);
        stream(&fs, ino, 0..bytes.len(), &bytes);
        // What comes before the stream is noticed is read twice: for a lost shard, a whole stripe.
        let extra = pool.bytes_read() - bytes.len();
        assert!(
            extra <= if lost.is_empty() { 3 } else { 16 } * MIB,
            "{extra} bytes more without {lost:?}"
        );
    }
}

#[test]
fn a_bad_block_that_was_read_ahead_is_decoded_around_and_counted() {
    let (pool, fs, ino, bytes) = three_stripes();
    (0..3).for_each(|disk| pool.damage(disk, |shard| shard[2 * MIB + disk] ^= 1));
    stream(&fs, ino, 0..bytes.len(), &bytes);
    let errors: Vec<u64> = status(&fs).disks.iter().map(|disk| disk.checksum_errors).collect();
    assert!(errors[..3].iter().any(|&count| count > 0) && errors[3..] == [0; 5], "{errors:?}");
}

#[test]
fn what_was_read_ahead_does_not_hide_later_changes() {
    let (pool, fs, ino, mut bytes) = three_stripes();
    stream(&fs, ino, 0..8 * MIB, &bytes);
    let (stripes, new) = (Vec::from_iter(pool.stripes_on(0)), random_bytes(2, 3 * MIB));
    fs.write(ino, 9 * MIB as u64 + 5, &new).unwrap();
    bytes[9 * MIB + 5..][..new.len()].copy_from_slice(&new);
    fs.compactor().compact(&stripes, || false).unwrap();
    settle(&fs);
    assert!(!pool.stripes_on(0).contains(&stripes[1]));
    stream(&fs, ino, 8 * MIB..bytes.len(), &bytes);
}

#[test]
fn scattered_overwrites_are_read_ahead_too() {
    for (codec, piece) in [(Codec::None, BLOCK), (Codec::None, 3000), (Codec::Lz4, BLOCK)] {
        let (pool, fs, ino, mut bytes) = three_stripes();
        compress(&fs, codec);
        let rng = &mut StdRng::seed_from_u64(3);
        for round in 0..8 {
            for _ in 0..300 {
                let offset = rng.random_range(0..bytes.len() / BLOCK) * BLOCK;
                bytes[offset..][..piece].fill(rng.random());
                fs.write(ino, offset as u64, &bytes[offset..][..piece]).unwrap();
            }
            write_sealed(&fs, &round.to_string(), b"ends the stripe");
        }
        stream(&fs, ino, 0..4 * MIB, &bytes);
        // Only what has been read ahead can be had while the shards are backwards.
        let reverse_shards = || (0..8).for_each(|disk| pool.damage(disk, |shard| shard.reverse()));
        reverse_shards();
        stream(&fs, ino, 4 * MIB..6 * MIB, &bytes);
        reverse_shards();
        stream(&fs, ino, 6 * MIB..bytes.len(), &bytes);
    }
}
