//! Reading, writing and resizing files, and setting attributes.

use std::ops::Range;

use bytes::Bytes;

use super::extents::{self, Extent};
use super::sparse::store_modified;
use super::{Cost, EXTENTS_PER_BATCH, Fs, FsError, Ino, Inode, Result, Size, Update, keys};
use crate::meta::{Lane, Source, StreamId, View};
use crate::store::Writer;

const MAX_FILE_SIZE: u64 = i64::MAX as u64;
/// A file that is appended to beyond this size gets stripes of its own. So does one that was given
/// its size first and is filled in order.
const STREAMS_FROM: u64 = 1 << 20;

pub fn check_size(size: u64) -> Result<()> {
    if size > MAX_FILE_SIZE { Err(FsError::TooLarge) } else { Ok(()) }
}

impl Fs {
    pub fn attributes(&self, ino: Ino) -> Result<Inode> {
        self.meta.read(|view| Inode::load(view, ino))
    }

    /// Short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Bytes> {
        let (range, sources) = self.meta.read(|view| {
            let end = offset.saturating_add(len.into()).min(Inode::load_file(view, ino)?.size);
            self.sources(view, ino, offset..end).map(|sources| (offset..end, sources))
        })?;
        self.scattered.note_read(ino, &range, sources.len());
        self.read_ahead(ino, range)?;
        Ok(self.meta.fetch(&sources)?)
    }

    fn sources(&self, view: &View, ino: Ino, range: Range<u64>) -> Result<Vec<Source>> {
        let hole = |gap: Range<u64>| {
            (!gap.is_empty())
                .then(|| Source::Copied(vec![0; (gap.end - gap.start) as usize].into()))
        };
        let (mut sources, mut at) = (Vec::new(), range.start);
        for extent in extents::overlapping(view, ino, range.clone(), usize::MAX)? {
            let Some(extent) = extent.clip(at..range.end) else { continue };
            sources.extend(hole(at..extent.start));
            sources.push(self.meta.source(view, extent.location, sources.last())?);
            at = extent.end();
        }
        sources.extend(hole(at..range.end));
        Ok(sources)
    }

    /// Returns how much was written, which is less than all only if the rest failed.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        check_size(offset.saturating_add(data.len() as u64))?;
        let streams = offset >= STREAMS_FROM && {
            let Inode { size, allocated, .. } = self.attributes(ino)?;
            offset >= size || offset == allocated
        };
        let lane = if streams { Lane::Stream(StreamId(ino.0)) } else { Lane::Shared };
        let mut done = 0;
        while done < data.len() {
            let start = offset + done as u64;
            let written = self.with_room(|| {
                self.meta.write_data(Writer::User, lane, &data[done..], |txn, location| {
                    self.check_open()?;
                    let (mut inode, extent) =
                        (Inode::load_file(txn, ino)?, Extent { start, location });
                    if start < inode.size && inode.size >= STREAMS_FROM {
                        self.scattered.note_overwrite(ino, extent);
                    }
                    extents::insert(txn, ino, &mut inode, extent)?;
                    store_modified(txn, ino, inode, Size::Extend, extent.end());
                    Ok(())
                })
            });
            match written {
                Ok(len) => done += len,
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(done)
    }

    /// Says that someone who may have read the file has closed it.
    pub fn end_reading(&self, ino: Ino) {
        self.streams.end(ino);
    }

    /// Says that a writer has closed the file.
    pub fn end_writing(&self, ino: Ino) {
        self.meta.end_stream(StreamId(ino.0));
    }

    /// Truncating a file of very many extents takes several batches, so a crash can leave it at a
    /// size in between.
    pub fn update(&self, ino: Ino, update: Update) -> Result<Inode> {
        update.size.map_or(Ok(()), check_size)?;
        let cost = if update.size.is_some() { Cost::Frees } else { Cost::Alters };
        loop {
            let (inode, finished) = self.change(cost, |txn| {
                let mut finished = true;
                let mut inode = match update.size {
                    None => Inode::load_changed(txn, ino)?,
                    Some(size) => {
                        let (mut inode, mut budget) =
                            (Inode::load_file(txn, ino)?, EXTENTS_PER_BATCH);
                        finished = extents::shrink(txn, ino, &mut inode, size, &mut budget)?;
                        inode.size = inode.size.max(size);
                        inode.mark_modified();
                        inode
                    }
                };
                inode.permissions = update.permissions.unwrap_or(inode.permissions);
                inode.owner.uid = update.uid.unwrap_or(inode.owner.uid);
                inode.owner.gid = update.gid.unwrap_or(inode.owner.gid);
                inode.accessed = update.accessed.unwrap_or(inode.accessed);
                inode.modified = update.modified.unwrap_or(inode.modified);
                txn.put(keys::inode(ino), &inode);
                Ok((inode, finished))
            })?;
            if finished {
                return Ok(inode);
            }
        }
    }
}
