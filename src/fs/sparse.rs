//! Holes: finding them, making them, and what is left of preallocation where nothing is overwritten
//! in place.

use std::ops::Range;

use super::file::check_size;
use super::{Cost, EXTENTS_PER_BATCH, Fs, Ino, Inode, Result, extents, keys};
use crate::meta::Txn;

/// Holes are reported in whole blocks, though extents may end anywhere. Programs count on that:
/// GNU tar would write a broken archive.
const BLOCK: u64 = 4096;

/// What a range that reaches past the end does to a file's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Keep,
    Extend,
}

fn block_start(offset: u64) -> u64 {
    offset - offset % BLOCK
}

/// Ends a change to a range that reaches up to `end`.
pub fn store_modified(txn: &mut Txn, ino: Ino, mut inode: Inode, size: Size, end: u64) {
    if size == Size::Extend {
        inode.size = inode.size.max(end);
    }
    inode.mark_modified();
    txn.put(keys::inode(ino), &inode);
}

impl Fs {
    /// The first offset in `range` that is not in a hole, or else the range's end.
    pub fn next_data(&self, ino: Ino, range: Range<u64>) -> Result<u64> {
        let rest = block_start(range.start)..u64::MAX;
        let next = self.meta.read(|view| extents::overlapping(view, ino, rest, 1))?.pop();
        Ok(next.map_or(range.end, |next| block_start(next.start).max(range.start).min(range.end)))
    }

    /// The first offset in `range` that is in a hole, or else the range's end.
    pub fn next_hole(&self, ino: Ino, range: Range<u64>) -> Result<u64> {
        let mut block = block_start(range.start);
        while block < range.end {
            let ahead = block..block_start(range.end).saturating_add(BLOCK);
            let batch =
                self.meta.read(|view| extents::overlapping(view, ino, ahead, EXTENTS_PER_BATCH))?;
            let before = block;
            for extent in batch {
                if block_start(extent.start) > block {
                    return Ok(block.max(range.start).min(range.end));
                }
                block = extent.end().checked_next_multiple_of(BLOCK).unwrap_or(u64::MAX);
            }
            if block == before {
                break;
            }
        }
        Ok(block.max(range.start).min(range.end))
    }

    /// Makes `range` a hole. Very many extents take several batches, so a crash can leave a part.
    pub fn zero(&self, ino: Ino, mut range: Range<u64>, size: Size) -> Result<()> {
        check_size(range.end)?;
        // A small hole can take more room as an extent than it frees.
        let cost = if range.end - range.start < BLOCK { Cost::Adds } else { Cost::Alters };
        while !range.is_empty() {
            range.start = self.change(cost, |txn| {
                let mut inode = Inode::load_file(txn, ino)?;
                let done = extents::punch(txn, ino, &mut inode, range.clone(), EXTENTS_PER_BATCH)?;
                store_modified(txn, ino, inode, size, done);
                Ok(done)
            })?;
        }
        Ok(())
    }

    /// Checks that `range` would fit now. It sets nothing aside: a write always takes new room, so
    /// no reservation could keep one from failing.
    pub fn preallocate(&self, ino: Ino, range: Range<u64>, size: Size) -> Result<()> {
        check_size(range.end)?;
        let inode = self.meta.read(|view| Inode::load_file(view, ino))?;
        // Whatever the file holds may lie in the range.
        let filled = inode.allocated.min(inode.size.saturating_sub(range.start));
        self.check_fits((range.end - range.start).saturating_sub(filled))?;
        self.change(Cost::Alters, |txn| {
            let inode = Inode::load_file(txn, ino)?;
            store_modified(txn, ino, inode, size, range.end);
            Ok(())
        })
    }
}
