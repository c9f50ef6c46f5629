//! Copies between files with no trip through the kernel. The copy shares its source's bytes, and holes stay
//! holes.

use super::editor::FileEditor;
use super::error::Result;
use super::extents::overlapping;
use super::inode::{SizeMode, check_size};
use super::{EXTENTS_PER_TXN, Fs, browse, flags, inode};
use crate::format::{FormatVersion, Ino};
use crate::prelude::*;
use crate::volume::Growth;

/// The steps of one call, which cannot be interrupted.
const MAX_STEPS: usize = 256;
/// What a pool of version 1 copies in one step.
const CHUNK: u64 = 1 << 20;

/// A place in a file.
#[derive(Clone, Copy, Debug)]
pub struct FilePosition {
    pub ino: Ino,
    pub offset: u64,
}

impl Fs {
    /// Returns how much was copied. That is short at the end of the source, after very many extents, or
    /// if the rest failed. The ranges must not overlap.
    pub fn copy(&self, from: FilePosition, to: FilePosition, len: u64) -> Result<u64> {
        let len = len.min(self.attributes(from.ino)?.size.saturating_sub(from.offset));
        check_size(to.offset.saturating_add(len))?;
        // The first release would count shared bytes twice.
        let may_share = self.volume.devices().written_format() > FormatVersion::V1;
        let (mut done, mut steps) = (0, 0..MAX_STEPS);
        while done < len && steps.next().is_some() {
            let [from, to] = [from, to].map(|at| FilePosition { offset: at.offset + done, ..at });
            match if may_share {
                self.share(from, to, len - done)
            } else {
                self.duplicate(from, to, len - done)
            } {
                Err(error) if done == 0 => return Err(error),
                Ok(0) | Err(_) => break,
                Ok(step) => done += step,
            }
        }
        Ok(done)
    }

    fn share(&self, from: FilePosition, to: FilePosition, most: u64) -> Result<u64> {
        self.admission.change(Growth::Adds, |txn| {
            let (files, source) = browse::resolve(txn, from.ino)?;
            inode::check_file(inode::find(files, source)?)?;
            let sources =
                overlapping(files, source, from.offset..from.offset + most, EXTENTS_PER_TXN)?;
            let replaced =
                overlapping(txn.live(), to.ino, to.offset..to.offset + most, EXTENTS_PER_TXN)?;
            let reach = [(&sources, from), (&replaced, to)].map(|(extents, at)| {
                extents
                    .get(EXTENTS_PER_TXN - 1)
                    .map_or(most, |last| most.min(last.end() - at.offset))
            });
            let len = reach[0].min(reach[1]);
            let sources = sources.iter().filter_map(|it| it.clip(from.offset..from.offset + len));
            let sources =
                sources.map(|it| (it.start() - from.offset + to.offset, it)).collect_vec();
            let mut file = FileEditor::open(txn, to.ino)?;
            flags::check_write(&file.inode, to.offset)?;
            file.replace(to.offset..to.offset + len, &sources)?;
            file.finish(SizeMode::Extend, to.offset + len);
            Ok(len)
        })
    }

    /// One hole, or one chunk of data.
    fn duplicate(&self, from: FilePosition, to: FilePosition, most: u64) -> Result<u64> {
        let hole = self.next_data(from.ino, from.offset..from.offset + most)? - from.offset;
        if hole > 0 {
            return self.zero(to.ino, to.offset..to.offset + hole, SizeMode::Extend).map(|()| hole);
        }
        let len =
            self.next_hole(from.ino, from.offset..from.offset + most.min(CHUNK))? - from.offset;
        let bytes = self.read(from.ino, from.offset, len as u32)?;
        Ok(self.write(to.ino, to.offset, &bytes)? as u64)
    }
}
