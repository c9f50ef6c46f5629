//! The ranges of a file that have space set aside for their first write.
//!
//! They lie in holes, and may reach past the file's end. They are in no snapshot, since a snapshot takes no
//! writes.

use super::error::Result;
use crate::format::{Ino, Inode, KeySuffix, keys};
use crate::kv::{Txn, View};
use crate::prelude::*;
use crate::volume::StripeEditor;

fn parse(entry: crate::error::Result<(KeySuffix, u64)>) -> Result<Range<u64>> {
    let (mut key, len) = entry?;
    Ok(key.number().map(|start| start..start.saturating_add(len))?)
}

/// The first `limit` that reach into `range`, whole and in order.
pub fn overlapping(
    view: &View,
    ino: Ino,
    range: Range<u64>,
    limit: usize,
) -> Result<Vec<Range<u64>>> {
    reaching_into(view, ino, range)?.take(limit).collect()
}

fn reaching_into(
    view: &View,
    ino: Ino,
    range: Range<u64>,
) -> Result<impl Iterator<Item = Result<Range<u64>>>> {
    let (all, at) = (keys::preallocations(ino), |start| keys::preallocation(ino, start));
    let first = view.scan_back(&all, &at(range.start)).next().map(parse).transpose()?;
    let first = first.filter(|it| it.end > range.start);
    let next = first.as_ref().map_or(range.start, |it| it.end);
    let rest = (next < range.end).then(|| view.scan_to(&all, &at(next), &at(range.end)).map(parse));
    Ok(first.map(Ok).into_iter().chain(rest.into_iter().flatten()))
}

/// How many bytes of `range` are preallocated.
pub fn bytes_in(view: &View, ino: Ino, range: Range<u64>) -> Result<u64> {
    let found = reaching_into(view, ino, range.clone())?;
    found.map_ok(|it| it.end.min(range.end) - it.start.max(range.start)).sum()
}

/// Changes one file's ranges, and keeps its count and the pool's in step. The caller stores the inode.
pub struct Preallocations<'a> {
    pub txn: &'a mut Txn,
    pub ino: Ino,
    pub inode: &'a mut Inode,
}

impl Preallocations<'_> {
    /// `range` has neither data nor a preallocation.
    pub fn add(&mut self, range: Range<u64>) -> Result<()> {
        let near = overlapping(self.txn, self.ino, range.start.saturating_sub(1)..range.start, 1)?;
        let start = near
            .first()
            .filter(|before| before.end == range.start)
            .map_or(range.start, |it| it.start);
        self.put(start..range.end);
        self.count((range.end - range.start).cast_signed())
    }

    /// Gives up those in `range`, up to `limit` of them. Returns how far it got.
    pub fn release(&mut self, range: Range<u64>, limit: usize) -> Result<u64> {
        if self.inode.preallocated == 0 {
            return Ok(range.end);
        }
        let (found, mut released) = (overlapping(self.txn, self.ino, range.clone(), limit)?, 0);
        for old in &found {
            self.txn.delete(keys::preallocation(self.ino, old.start));
            self.put(old.start..range.start);
            self.put(range.end..old.end);
            released += old.end.min(range.end) - old.start.max(range.start);
        }
        self.count(-released.cast_signed())?;
        Ok(found.get(limit - 1).map_or(range.end, |last| last.end.min(range.end)))
    }

    fn put(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.txn.put(keys::preallocation(self.ino, range.start), &(range.end - range.start));
        }
    }

    fn count(&mut self, change: i64) -> Result<()> {
        self.inode.preallocated = self.inode.preallocated.saturating_add_signed(change);
        Ok(StripeEditor::of(self.txn).add_to(keys::preallocated_bytes(), change)?)
    }
}
