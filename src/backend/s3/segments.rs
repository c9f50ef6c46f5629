//! The journal in a bucket, at `journal/SEGMENT/END-START`.
//!
//! There is no append, so each record is an object: a piece of its segment. A segment only ever has the same
//! bytes at the same offset, so pieces may overlap, and one that lands late does no harm.

use super::claim::Claim;
use super::client::{Depth, S3Client};
use super::names::{home, pair_name, parse_pair};
use crate::backend::MAX_SEGMENT;
use crate::backend::error::{DiskError, Result};
use crate::format::{Epoch, PoolId, SegmentId};
use crate::prelude::*;

/// One piece in this many also has those before it, so that a mount reads few.
const PIECES_PER_RUN: usize = 16;
const MAX_RUN_BYTES: usize = 256 << 10;

/// The latest records, which no piece has together yet.
#[derive(Default)]
pub struct Run {
    start: Option<(SegmentId, u64)>,
    bytes: Vec<u8>,
    pieces: usize,
}

impl Run {
    /// Returns the piece to store for this record, and its offset.
    pub fn add(&mut self, segment: SegmentId, offset: u64, record: &[u8]) -> (u64, Bytes) {
        let follows = |&(id, start): &(SegmentId, u64)| {
            id == segment && start + self.bytes.len() as u64 == offset
        };
        let Some((_, start)) =
            self.start.filter(follows).filter(|_| self.bytes.len() + record.len() <= MAX_RUN_BYTES)
        else {
            *self = if record.len() > MAX_RUN_BYTES {
                Self::default()
            } else {
                Self { start: Some((segment, offset)), bytes: record.into(), pieces: 1 }
            };
            return (offset, Bytes::copy_from_slice(record));
        };
        self.bytes.extend(record);
        self.pieces += 1;
        if self.pieces < PIECES_PER_RUN {
            (offset, Bytes::copy_from_slice(record))
        } else {
            (start, mem::take(self).bytes.into())
        }
    }
}

fn all_of(pool: PoolId) -> String {
    home(pool) + "journal/"
}

fn folder(pool: PoolId, id: SegmentId) -> String {
    format!("{}{}/", all_of(pool), pair_name(id.epoch.0, id.first))
}

pub fn put(
    client: &S3Client,
    claim: &Claim,
    (pool, id): (PoolId, SegmentId),
    offset: u64,
    bytes: Bytes,
) -> Result<()> {
    client.put(&(folder(pool, id) + &pair_name(offset + bytes.len() as u64, offset)), bytes)?;
    claim.confirm()
}

/// The fewest pieces that have its bytes from `offset` on, up to the first gap, each with the part of it to read.
pub fn pieces(
    client: &S3Client,
    (pool, id): (PoolId, SegmentId),
    offset: u64,
) -> Result<Vec<(String, Range<usize>)>> {
    let (folder, after) = (folder(pool, id), (offset > 0).then(|| pair_name(offset, u64::MAX)));
    let names = client.list_until(&folder, after.as_deref(), Depth::All, |_| false)?;
    if names.is_empty() && offset == 0 {
        return Err(DiskError::Missing);
    }
    let found = names
        .iter()
        .filter_map(|name| parse_pair(name))
        .filter(|&(end, _)| end <= MAX_SEGMENT as u64);
    let (mut by_start, mut at, mut chosen) =
        (found.sorted_by_key(|&(_, start)| start).peekable(), offset, Vec::new());
    while let Some((end, start)) =
        by_start.peeking_take_while(|&(_, start)| start <= at).max().filter(|&(end, _)| end > at)
    {
        chosen.push((
            folder.clone() + &pair_name(end, start),
            (at - start) as usize..(end - start) as usize,
        ));
        at = end;
    }
    Ok(chosen)
}

pub fn read_from(client: &S3Client, segment: (PoolId, SegmentId), offset: u64) -> Result<Vec<u8>> {
    Ok(client.get_ranges(&pieces(client, segment, offset)?)?.concat())
}

pub fn delete(client: &S3Client, claim: &Claim, (pool, id): (PoolId, SegmentId)) -> Result<()> {
    let listed = client.list(&folder(pool, id), Depth::All)?;
    claim.confirm().and_then(|()| client.delete(&folder(pool, id), &listed))
}

pub fn list(client: &S3Client, pool: PoolId) -> Result<Vec<SegmentId>> {
    let names = client.list(&all_of(pool), Depth::Children)?;
    Ok(names
        .iter()
        .filter_map(|name| parse_pair(name))
        .map(|(epoch, first)| SegmentId { epoch: Epoch(epoch), first })
        .collect())
}
