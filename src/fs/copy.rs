//! Copies between files with no trip through the kernel. Holes stay holes, and the copy shares no
//! stripe's bytes with its source.

use super::Fs;
use super::error::Result;
use super::inode::{SizeMode, check_size};
use crate::format::Ino;

const CHUNK: u64 = 1 << 20;
/// Data in one call, which cannot be interrupted. Holes do not count.
const MAX_DATA: u64 = 256 << 20;

/// A place in a file.
#[derive(Clone, Copy, Debug)]
pub struct FilePosition {
    pub ino: Ino,
    pub offset: u64,
}

impl Fs {
    /// Returns how much was copied. That is short at the end of the source, after a lot of data, or
    /// if the rest failed. The ranges must not overlap.
    pub fn copy(&self, from: FilePosition, to: FilePosition, len: u64) -> Result<u64> {
        let len = len.min(self.attributes(from.ino)?.size.saturating_sub(from.offset));
        check_size(to.offset.saturating_add(len))?;
        let (mut done, mut data) = (0, 0);
        while done < len && data < MAX_DATA {
            let [from, to] = [from, to].map(|at| FilePosition { offset: at.offset + done, ..at });
            let step = self.copy_hole(from, to, len - done).and_then(|hole| match hole {
                0 => self.copy_data(from, to, CHUNK.min(len - done)).inspect(|len| data += len),
                _ => Ok(hole),
            });
            match step {
                Err(error) if done == 0 => return Err(error),
                Ok(0) | Err(_) => break,
                Ok(step) => done += step,
            }
        }
        Ok(done)
    }

    fn copy_hole(&self, from: FilePosition, to: FilePosition, most: u64) -> Result<u64> {
        let len = self.next_data(from.ino, from.offset..from.offset + most)? - from.offset;
        self.zero(to.ino, to.offset..to.offset + len, SizeMode::Extend).map(|()| len)
    }

    fn copy_data(&self, from: FilePosition, to: FilePosition, most: u64) -> Result<u64> {
        let len = self.next_hole(from.ino, from.offset..from.offset + most)? - from.offset;
        let bytes = self.read(from.ino, from.offset, len as u32)?;
        Ok(self.write(to.ino, to.offset, &bytes)? as u64)
    }
}
