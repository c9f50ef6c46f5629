//! Holes: finding them, making them, and setting space aside for them.

use super::editor::FileEditor;
use super::error::Result;
use super::extents::{Extent, overlapping};
use super::inode::{self, SizeMode, check_size};
use super::{EXTENTS_PER_TXN, Fs, flags, preallocation};
use crate::format::{FormatVersion, Ino};
use crate::kv::View;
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
                flags::check_write(&file.inode, range.start)?;
                let end = file.preallocations().release(range.clone(), EXTENTS_PER_TXN)?;
                file.punch(range.start..end, EXTENTS_PER_TXN).inspect(|&end| file.finish(size, end))
            })?;
        }
        Ok(())
    }

    /// All of `range` must fit beside the bytes that it has now, which a snapshot or a clone may keep.
    pub fn zero_and_preallocate(&self, ino: Ino, range: Range<u64>, size: SizeMode) -> Result<()> {
        check_size(range.end)?;
        if !self.may_reserve() {
            return self.zero(ino, range, size);
        }
        let kept = self.volume.read(|view| {
            inode::load_file(view, ino)
                .and_then(|_| preallocation::bytes_in(view, ino, range.clone()))
        })?;
        self.admission.check_fits(range.end - range.start - kept)?;
        self.zero(ino, range.clone(), size)?;
        self.preallocate(ino, range, size)
    }

    /// The first release would write to a preallocated range, and keep its space set aside.
    fn may_reserve(&self) -> bool {
        self.volume.devices().written_format() > FormatVersion::V1
    }

    /// Sets space aside for the first write to each hole in `range`. Very many extents take several
    /// transactions, so a failure can leave a part.
    pub fn preallocate(&self, ino: Ino, mut range: Range<u64>, size: SizeMode) -> Result<()> {
        check_size(range.end)?;
        let inode = self.volume.read(|view| inode::load_file(view, ino))?;
        flags::check_add(&inode)?;
        // Whatever the file has may lie in the range.
        let filled =
            inode.allocated.min(inode.size.saturating_sub(range.start)) + inode.preallocated;
        self.admission.check_fits((range.end - range.start).saturating_sub(filled))?;
        let may_reserve = self.may_reserve();
        while !range.is_empty() {
            range.start = self.admission.change(Growth::Alters, |txn| {
                let (holes, end) = if may_reserve {
                    bare_holes(txn, ino, range.clone())?
                } else {
                    (Vec::new(), range.end)
                };
                let bytes = holes.iter().map(|hole| hole.end - hole.start).sum();
                self.volume.space().check_change(txn, Growth::Preallocates(bytes))?;
                let mut file = FileEditor::open(txn, ino)?;
                holes.into_iter().try_for_each(|hole| file.preallocations().add(hole))?;
                file.finish(size, end);
                Ok(end)
            })?;
        }
        Ok(())
    }
}

/// The parts of `range` that have neither data nor a preallocation, and how far it has looked.
fn bare_holes(view: &View, ino: Ino, range: Range<u64>) -> Result<(Vec<Range<u64>>, u64)> {
    let data = overlapping(view.live(), ino, range.clone(), EXTENTS_PER_TXN)?;
    let taken = [
        data.into_iter().map(Extent::range).collect(),
        preallocation::overlapping(view, ino, range.clone(), EXTENTS_PER_TXN)?,
    ];
    let end = taken
        .iter()
        .filter_map(|list| list.get(EXTENTS_PER_TXN - 1))
        .fold(range.end, |end, last| end.min(last.end));
    let taken = taken.into_iter().kmerge_by(|a, b| a.start < b.start).filter(|it| it.start < end);
    let edges = taken.flat_map(|it| [it.start, it.end]);
    let holes =
        [range.start].into_iter().chain(edges).chain([end]).tuples().map(|(start, end)| start..end);
    Ok((holes.filter(|hole| !hole.is_empty()).collect(), end))
}
