//! A shard file: the payload, then a checksum for each 4 KiB of it.
//!
//! The stripe's record holds a checksum of that table, so a file that is whole but stale, or
//! belongs elsewhere, fails too. Only verified bytes leave this module.

use super::ObjectStore;
use super::error::{DiskError, Result};
use crate::format::{BlockChecksum, Object, StripeId, TableSum};
use crate::prelude::*;
use twox_hash::XxHash3_64;

pub const BLOCK: usize = 4096;

fn sum_len(checksum: BlockChecksum) -> usize {
    match checksum {
        BlockChecksum::Crc32 => size_of::<u32>(),
        BlockChecksum::Xxh3 { .. } => size_of::<u64>(),
    }
}

/// The table has its first [`sum_len`] bytes.
fn block_sum(checksum: BlockChecksum, number: usize, block: &[u8]) -> [u8; 8] {
    let sum = match checksum {
        BlockChecksum::Crc32 => crc32fast::hash(block).into(),
        BlockChecksum::Xxh3 { seed } => XxHash3_64::oneshot_with_seed(
            u64::from_le_bytes(seed).wrapping_add(number as u64),
            block,
        ),
    };
    sum.to_le_bytes()
}

#[derive(Clone, Debug)]
pub struct ChecksumTable(Bytes);

impl ChecksumTable {
    /// `checksum` is that of the shard's node.
    pub fn of(checksum: BlockChecksum, payload: &[u8]) -> Self {
        let sum = |(number, block)| {
            block_sum(checksum, number, block).into_iter().take(sum_len(checksum))
        };
        Self(payload.chunks(BLOCK).enumerate().flat_map(sum).collect())
    }

    pub fn sum(&self) -> TableSum {
        TableSum(XxHash3_64::oneshot(&self.0).to_le_bytes())
    }
}

impl AsRef<[u8]> for ChecksumTable {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// All that it takes to find a shard on a disk and to prove it right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Shard {
    pub stripe: StripeId,
    pub len: usize,
    pub table_sum: TableSum,
    pub checksum: BlockChecksum,
}

/// Where a shard's unverified bytes come from.
pub trait ShardSource {
    fn read_shard(&self, stripe: StripeId, ranges: &[Range<usize>]) -> Result<Bytes>;
}

impl<D: ObjectStore + ?Sized> ShardSource for D {
    fn read_shard(&self, stripe: StripeId, ranges: &[Range<usize>]) -> Result<Bytes> {
        self.read(Object::Shard(stripe), ranges)
    }
}

/// Verified whole blocks of a shard.
#[derive(Clone)]
pub struct Blocks {
    /// Each run's offset in the shard and in `bytes`.
    runs: Vec<(usize, usize)>,
    bytes: Bytes,
}

impl Blocks {
    /// `range` must lie within one of those that were read.
    pub fn get(&self, range: Range<usize>) -> Bytes {
        let (start, at) = self.runs[self.runs.partition_point(|run| run.0 <= range.start) - 1];
        self.bytes.slice(at + range.start - start..at + range.end - start)
    }

    pub fn all(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_all(self) -> Bytes {
        self.bytes
    }
}

/// The blocks that `ranges` touch in a shard of `len` bytes, in order and each once.
pub fn whole_blocks(ranges: &[Range<usize>], len: usize) -> Vec<Range<usize>> {
    let blocks =
        ranges.iter().map(|r| r.start / BLOCK * BLOCK..r.end.next_multiple_of(BLOCK).min(len));
    join_ranges(blocks, 0)
}

/// The ranges in order, with those that are at most `max_gap` apart made into one.
pub fn join_ranges(
    ranges: impl Iterator<Item = Range<usize>>,
    max_gap: usize,
) -> Vec<Range<usize>> {
    let join = |a: Range<usize>, b: Range<usize>| match b.start.saturating_sub(a.end) <= max_gap {
        true => Ok(a.start..a.end.max(b.end)),
        false => Err((a, b)),
    };
    ranges.sorted_by_key(|range| range.start).coalesce(join).collect()
}

impl Shard {
    pub fn read_table(self, disk: &(impl ShardSource + ?Sized)) -> Result<ChecksumTable> {
        let range = self.len..self.len + self.len.div_ceil(BLOCK) * sum_len(self.checksum);
        let table = ChecksumTable(disk.read_shard(self.stripe, &[range])?);
        if table.sum() != self.table_sum {
            return Err(DiskError::Corrupt("its checksums are not this shard's"));
        }
        Ok(table)
    }

    /// Reads the blocks that `ranges` touch, each once.
    pub fn read(
        self,
        disk: &(impl ShardSource + ?Sized),
        table: &ChecksumTable,
        ranges: &[Range<usize>],
    ) -> Result<Blocks> {
        let wanted = whole_blocks(ranges, self.len);
        let bytes = disk.read_shard(self.stripe, &wanted)?;
        let (mut runs, mut at) = (Vec::with_capacity(wanted.len()), 0);
        for range in wanted {
            let run =
                bytes.get(at..at + range.len()).ok_or(DiskError::Corrupt("it is cut short"))?;
            let sums = table.0.chunks(sum_len(self.checksum)).enumerate().skip(range.start / BLOCK);
            let is_right =
                |(block, (number, sum))| block_sum(self.checksum, number, block).starts_with(sum);
            if !run.chunks(BLOCK).zip(sums).all(is_right) {
                return Err(DiskError::Corrupt("a block fails its checksum"));
            }
            runs.push((range.start, at));
            at += range.len();
        }
        Ok(Blocks { runs, bytes })
    }

    /// The table that follows `payload` in the file, if `payload` is this shard.
    pub fn table_for(self, payload: &[u8]) -> Result<ChecksumTable> {
        let table = ChecksumTable::of(self.checksum, payload);
        let is_right = table.sum() == self.table_sum;
        is_right.then_some(table).ok_or(DiskError::Corrupt("the shard is not the recorded one"))
    }

    /// Stores `payload` only if it is this shard.
    pub fn install(self, disk: &(impl ObjectStore + ?Sized), payload: &[u8]) -> Result<()> {
        disk.add_shard(self.stripe, &[payload, self.table_for(payload)?.as_ref()])
    }
}
