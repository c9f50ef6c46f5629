//! Holes: finding them, making them, and what is left of preallocation where nothing is overwritten
//! in place.

use super::editor::FileEditor;
use super::error::Result;
use super::extents::overlapping;
use super::inode::{self, SizeMode, check_size};
use super::{EXTENTS_PER_TXN, Fs};
use crate::format::Ino;
use crate::kv::Txn;
use crate::prelude::*;
use crate::volume::Growth;

/// Holes are reported in whole blocks, though extents may end anywhere. Programs count on that:
/// GNU tar would write a broken archive.
const BLOCK: u64 = 4096;

fn block_start(offset: u64) -> u64 {
    offset - offset % BLOCK
}

impl Fs {
    /// The first offset in `range` that is not in a hole, or else the range's end.
    pub fn next_data(&self, ino: Ino, range: Range<u64>) -> Result<u64> {
        let rest = block_start(range.start)..u64::MAX;
        let next = self.look(ino, |files, ino| overlapping(files, ino, rest, 1))?.pop();
        Ok(next.map_or(range.end, |next| block_start(next.start()).max(range.start).min(range.end)))
    }

    /// The first offset in `range` that is in a hole, or else the range's end.
    pub fn next_hole(&self, ino: Ino, range: Range<u64>) -> Result<u64> {
        let mut block = block_start(range.start);
        while block < range.end {
            let rest = block..block_start(range.end).saturating_add(BLOCK);
            let batch =
                self.look(ino, |files, ino| overlapping(files, ino, rest, EXTENTS_PER_TXN))?;
            let before = block;
            for extent in batch {
                if block_start(extent.start()) > block {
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

    /// Makes `range` a hole. Very many extents take several transactions, so a crash can leave a
    /// part.
    pub fn zero(&self, ino: Ino, mut range: Range<u64>, size: SizeMode) -> Result<()> {
        check_size(range.end)?;
        // A small hole can take more space as an extent than it frees.
        let growth = if range.end - range.start < BLOCK { Growth::Adds } else { Growth::Alters };
        while !range.is_empty() {
            range.start = self.admission.change(growth, |txn| {
                let mut file = FileEditor::open(txn, ino)?;
                file.punch(range.clone(), EXTENTS_PER_TXN).inspect(|&end| file.finish(size, end))
            })?;
        }
        Ok(())
    }

    /// Checks that `range` would fit now. It sets nothing aside: a write always takes new space, so
    /// no reservation could keep one from failing.
    pub fn preallocate(&self, ino: Ino, range: Range<u64>, size: SizeMode) -> Result<()> {
        check_size(range.end)?;
        let inode = self.volume.read(|view| inode::load_file(view, ino))?;
        // Whatever the file holds may lie in the range.
        let filled = inode.allocated.min(inode.size.saturating_sub(range.start));
        self.admission.check_fits((range.end - range.start).saturating_sub(filled))?;
        let extend =
            |txn: &mut Txn| FileEditor::open(txn, ino).map(|it| it.finish(size, range.end));
        self.admission.change(Growth::Alters, extend)
    }
}
