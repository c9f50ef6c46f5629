//! Moves bytes between memory and a file, by the cheapest way for their size.
//!
//! Large runs bypass the kernel's cache, which has the mount's copy of them anyway. A filesystem
//! that cannot do that gets plain calls.

use std::num::NonZeroU64;

use rustix::fs::{Advice, OFlags, fadvise, fcntl_setfl};

use crate::prelude::*;
use crate::sys::{Buffer, LARGE};

/// What direct I/O asks of addresses, offsets and lengths.
const ALIGN: usize = 4096;

/// The bytes of `ranges`, end to end.
pub fn read(file: &File, ranges: &[Range<usize>]) -> io::Result<Bytes> {
    let mut buffer = Buffer::to_overwrite(ranges.iter().map(Range::len).sum());
    let mut read_all = || {
        let mut rest = &mut buffer[..];
        ranges.iter().try_for_each(|range| {
            let target = rest.split_off_mut(..range.len()).expect("it has room for all");
            file.read_exact_at(target, range.start as u64)
        })
    };
    let is_aligned = |range: &Range<usize>| (range.start | range.end).is_multiple_of(ALIGN);
    let suits = ranges.iter().all(|range| range.len() >= LARGE && is_aligned(range));
    if !(suits && try_direct(file, &mut read_all)?) {
        if ranges.len() > 1 {
            announce(file, ranges);
        }
        read_all()?;
    }
    Ok(buffer.into())
}

/// Has the disk fetch all of `ranges` at once, and none of the gaps between them.
fn announce(file: &File, ranges: &[Range<usize>]) {
    let _ = fadvise(file, 0, None, Advice::Random);
    for range in ranges {
        if let len @ Some(_) = NonZeroU64::new(range.len() as u64) {
            let _ = fadvise(file, range.start as u64, len, Advice::WillNeed);
        }
    }
}

/// Writes `parts` end to end, from the start of the file.
pub fn write(file: &File, parts: &[&[u8]]) -> io::Result<()> {
    let mut offset = 0;
    for part in parts {
        let done = if offset == 0 && part.len() >= LARGE { write_direct(file, part)? } else { 0 };
        file.write_all_at(&part[done..], (offset + done) as u64)?;
        offset += part.len();
    }
    Ok(())
}

/// Returns how many leading bytes it wrote.
fn write_direct(file: &File, bytes: &[u8]) -> io::Result<usize> {
    let mut bytes = &bytes[..bytes.len() / ALIGN * ALIGN];
    let mut copy;
    if !bytes.as_ptr().addr().is_multiple_of(ALIGN) {
        copy = Buffer::with_capacity(bytes.len());
        copy.extend_from_slice(bytes);
        bytes = &copy;
    }
    Ok(if try_direct(file, || file.write_all_at(bytes, 0))? { bytes.len() } else { 0 })
}

/// Returns false if `transfer` must be made again in the plain way.
fn try_direct(file: &File, transfer: impl FnOnce() -> io::Result<()>) -> io::Result<bool> {
    if fcntl_setfl(file, OFlags::DIRECT).is_err() {
        return Ok(false);
    }
    let result = transfer();
    fcntl_setfl(file, OFlags::empty())?;
    match result {
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(false),
        result => result.map(|()| true),
    }
}
