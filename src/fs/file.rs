//! Reading, writing and resizing files, and setting attributes.

use super::browse;
use super::editor::FileEditor;
use super::error::{FsError, Result};
use super::extents;
use super::inode::{self, SetAttributes, SizeMode, check_size};
use super::privileges::Caller;
use super::xattr::{self, CAPABILITIES};
use super::{EXTENTS_PER_TXN, Fs, flags, preallocation};
use crate::error::PoolError;
use crate::format::{Codec, Ino, Inode, Kind, StripeRange, Time, keys};
use crate::kv::{AsOf, Txn, View};
use crate::prelude::*;
use crate::volume::{DataSource, Growth, WriteStream};

/// A file that is appended to beyond this size gets stripes of its own. So does one that was given
/// its size first and is filled in order.
pub const STREAMS_FROM: u64 = 1 << 20;

impl Fs {
    pub fn attributes(&self, ino: Ino) -> Result<Inode> {
        self.check_whole(ino, self.volume.read(|view| browse::attributes(view, ino)))
    }

    /// Short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Bytes> {
        let locate = |view: &View| {
            let (files, stored) = browse::resolve(view, ino)?;
            let found = match inode::find(files, stored) {
                Ok(inode @ Inode { links: 1.., .. }) => inode,
                deleted => self.check_whole(ino, deleted)?,
            };
            let end = offset.saturating_add(len.into()).min(inode::check_file(found)?.size);
            self.sources(files, stored, offset..end).map(|sources| (offset..end, sources))
        };
        let (range, sources) = match self.volume.read(locate) {
            // A stripe has left the write buffer since the view was made. None does during a transaction.
            Err(FsError::Pool(PoolError::NoRecord(_))) => {
                self.volume.kv().update(|txn| locate(txn))
            }
            located => located,
        }?;
        self.compactor.fragmented().note_read(ino, &range, sources.len());
        self.readahead.note_read(&self.volume, ino, range)?;
        Ok(self.volume.data().fetch(&sources)?)
    }

    fn sources(&self, files: AsOf, ino: Ino, range: Range<u64>) -> Result<Vec<DataSource>> {
        let hole = |gap: Range<u64>| {
            (!gap.is_empty())
                .then(|| DataSource::Copied(vec![0; (gap.end - gap.start) as usize].into()))
        };
        let (mut sources, mut at) = (Vec::new(), range.start);
        for extent in extents::overlapping(files, ino, range.clone(), usize::MAX)? {
            let Some(extent) = extent.clip(at..range.end) else { continue };
            sources.extend(hole(at..extent.start()));
            sources.push(self.volume.data().locate(files.view, extent.location, sources.last())?);
            at = extent.end();
        }
        sources.extend(hole(at..range.end));
        Ok(sources)
    }

    /// Returns how much was written, which is less than all only if the rest failed.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        check_size(offset.saturating_add(data.len() as u64))?;
        let Inode { size, allocated, preallocated, .. } = self.attributes(ino)?;
        let streams = offset >= STREAMS_FROM && (offset >= size || offset == allocated);
        let stream = if streams { WriteStream::File(ino) } else { WriteStream::Shared };
        let map = |txn: &mut Txn, start: u64, location: StripeRange| {
            self.admission.check_users(txn)?;
            let mut file = FileEditor::open(txn, ino)?;
            flags::check_write(&file.inode, start)?;
            if start < file.inode.size && file.inode.size >= STREAMS_FROM {
                self.compactor.fragmented().note_overwrite(ino, start, location.len);
            }
            file.write(start, location)
                .map(|()| file.finish(SizeMode::Extend, start + u64::from(location.len)))
        };
        let mut done = 0;
        while done < data.len() {
            let rest = offset + done as u64..offset + data.len() as u64;
            let covered = match preallocated {
                0 => 0,
                _ => self.volume.read(|view| preallocation::bytes_in(view, ino, rest.clone()))?,
            };
            match self
                .write_extent(stream, &data[done..], covered, |txn, at| map(txn, rest.start, at))
            {
                Ok(len) => done += len,
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(done)
    }

    /// Puts as much of `data` in the write buffer as fits in one stripe, and has `map` refer to it.
    pub(super) fn write_extent(
        &self,
        to: WriteStream,
        data: &[u8],
        preallocated: u64,
        map: impl Fn(&mut Txn, StripeRange) -> Result<()>,
    ) -> Result<usize> {
        self.admission.retry(|| {
            let appended = self.volume.append(to, Codec::None, data, preallocated)?;
            // `Volume::write` could commit, and a commit may wait for this very stripe.
            self.volume.kv().write(|txn| map(txn, appended.range))?;
            Ok(self.volume.finish_append(appended))
        })
    }

    /// Says that a program has closed the file.
    pub fn release(&self, ino: Ino, was_writable: bool) {
        self.readahead.end(ino);
        if was_writable {
            self.volume.buffer().end_stream(WriteStream::File(ino));
        }
    }

    /// Goes before a change to a file's content or owner, so that no crash keeps the change and the
    /// privileges too. With no `caller`, setuid and setgid stay. Returns whether any were dropped.
    pub fn drop_privileges(&self, ino: Ino, caller: Option<Caller>) -> Result<bool> {
        let (inode, is_capable) = self.volume.read(|view| -> Result<_> {
            Ok((inode::load(view, ino)?, xattr::get(view.live(), ino, CAPABILITIES)?.is_some()))
        })?;
        let lost = caller.map_or(0, |caller| caller.bits_to_clear(&inode));
        if inode.kind == Kind::Directory || (lost == 0 && !is_capable) {
            return Ok(false);
        }
        self.admission.change(Growth::Frees, |txn| {
            let mut inode = Inode { changed: Time::now(), ..inode::load(txn, ino)? };
            flags::check_add(&inode)?;
            inode.permissions &= !lost;
            txn.put(keys::inode(ino), &inode);
            xattr::store(txn, ino, CAPABILITIES, None).map(|()| true)
        })
    }

    /// Sets its times to now, which even an append-only file allows.
    pub fn touch(&self, ino: Ino) -> Result<Inode> {
        self.admission.change(Growth::Alters, |txn| {
            let mut inode = inode::load(txn, ino)?;
            flags::check_add(&inode)?;
            inode.mark_modified();
            inode.accessed = inode.modified;
            txn.put(keys::inode(ino), &inode);
            Ok(inode)
        })
    }

    /// Truncating a file of very many extents takes several transactions, so a crash can leave it
    /// at a size in between.
    pub fn set_attributes(&self, ino: Ino, update: SetAttributes) -> Result<Inode> {
        update.size.map_or(Ok(()), check_size)?;
        let growth = if update.size.is_some() { Growth::Frees } else { Growth::Alters };
        loop {
            let (inode, finished) = self.admission.change(growth, |txn| {
                let (mut inode, mut finished) = (inode::load_if_changeable(txn, ino)?, true);
                if let Some(size) = update.size {
                    let mut file = FileEditor::open(txn, ino)?;
                    // As on ext4, a file that grows keeps what is preallocated past its end.
                    let (grows, budget) = (size > file.inode.size, &mut { EXTENTS_PER_TXN });
                    finished =
                        grows || file.shrink(size, budget)? && file.release_from(size, budget)?;
                    inode = Inode { size: file.inode.size.max(size), ..file.inode };
                    inode.mark_modified();
                }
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
