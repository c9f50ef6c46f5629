//! A shard file: the payload, then a CRC-32 for each 4 KiB of it.
//!
//! The stripe's record holds a checksum of that table, so a file that is whole but stale, or
//! belongs elsewhere, fails too. Only verified bytes leave this module.

use super::ObjectStore;
use super::error::{DiskError, Result};
use crate::format::{Object, StripeId, TableSum};
use crate::prelude::*;

pub const BLOCK: usize = 4096;
const CRC_LEN: usize = 4;

#[derive(Clone, Debug)]
pub struct CrcTable(Bytes);

impl CrcTable {
    pub fn of(payload: &[u8]) -> Self {
        Self(payload.chunks(BLOCK).flat_map(|block| crc32fast::hash(block).to_le_bytes()).collect())
    }

    pub fn sum(&self) -> TableSum {
        TableSum(xxhash_rust::xxh3::xxh3_64(&self.0).to_le_bytes())
    }
}

impl AsRef<[u8]> for CrcTable {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// All that it takes to find a shard on a disk and to prove it right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Shard {
    pub stripe: StripeId,
    pub len: usize,
    pub table_sum: TableSum,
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
}

/// The blocks that `ranges` touch in a shard of `len` bytes, in order and each once.
pub fn whole_blocks(ranges: &[Range<usize>], len: usize) -> Vec<Range<usize>> {
    ranges
        .iter()
        .map(|r| r.start / BLOCK * BLOCK..r.end.next_multiple_of(BLOCK).min(len))
        .sorted_by_key(|r| r.start)
        .coalesce(|a, b| match b.start <= a.end {
            true => Ok(a.start..a.end.max(b.end)),
            false => Err((a, b)),
        })
        .collect()
}

impl Shard {
    pub fn read_table(self, disk: &(impl ShardSource + ?Sized)) -> Result<CrcTable> {
        let range = self.len..self.len + self.len.div_ceil(BLOCK) * CRC_LEN;
        let table = CrcTable(disk.read_shard(self.stripe, &[range])?);
        if table.sum() != self.table_sum {
            return Err(DiskError::Corrupt("its checksums are not this shard's"));
        }
        Ok(table)
    }

    /// Reads the blocks that `ranges` touch, each once.
    pub fn read(
        self,
        disk: &(impl ShardSource + ?Sized),
        table: &CrcTable,
        ranges: &[Range<usize>],
    ) -> Result<Blocks> {
        let wanted = whole_blocks(ranges, self.len);
        let bytes = disk.read_shard(self.stripe, &wanted)?;
        let (mut runs, mut at) = (Vec::with_capacity(wanted.len()), 0);
        for range in wanted {
            let run =
                bytes.get(at..at + range.len()).ok_or(DiskError::Corrupt("it is cut short"))?;
            let sums = &table.0.as_chunks::<CRC_LEN>().0[range.start / BLOCK..];
            if run.chunks(BLOCK).zip(sums).any(|(b, sum)| crc32fast::hash(b).to_le_bytes() != *sum)
            {
                return Err(DiskError::Corrupt("a block fails its checksum"));
            }
            runs.push((range.start, at));
            at += range.len();
        }
        Ok(Blocks { runs, bytes })
    }

    /// Stores `payload` only if it is this shard.
    pub fn install(self, disk: &(impl ObjectStore + ?Sized), payload: &[u8]) -> Result<()> {
        let table = CrcTable::of(payload);
        if table.sum() != self.table_sum {
            return Err(DiskError::Corrupt("the rebuilt shard is not the recorded one"));
        }
        disk.put(Object::Shard(self.stripe), &[payload, table.as_ref()])
    }
}
