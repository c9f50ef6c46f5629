//! Writes what differs between two snapshots as a stream: the entries that are gone, then the inodes, and
//! then the new entries. In that order no rename needs a temporary name.

use super::stream::StreamWriter;
use crate::error::PoolError;
use crate::format::{
    Ino, InodePart, Kind, ListEntry, MAX_STREAM_DATA, Snapshot, SnapshotRecord, StreamRecord, keys,
};
use crate::fs::compare::{Comparison, compare_extents, linked};
use crate::fs::error::{FsError, Result, SnapshotError};
use crate::fs::{Fs, directory, xattr};
use crate::kv::AsOf;
use crate::prelude::*;
use crate::sys::escape;

struct Sender<'a, W> {
    fs: &'a Fs,
    snapshot: Snapshot,
    comparison: Comparison<'a>,
    stream: StreamWriter<W>,
}

pub fn send(
    fs: &Fs,
    record: SnapshotRecord,
    base: Option<SnapshotRecord>,
    to: impl Write,
) -> Result<()> {
    let (snapshot, from) =
        (record.snapshot, base.as_ref().map_or(Snapshot::EMPTY, |base| base.snapshot));
    let comparison = Comparison { volume: &fs.volume, from: Some(from), to: Some(snapshot) };
    let mut sender = Sender { fs, snapshot, comparison, stream: StreamWriter::new(to)? };
    sender.stream.write(&StreamRecord::Begin {
        snapshot: record.label,
        base: base.map(|base| base.label),
    })?;
    for key in comparison.keys_of(InodePart::Listed).take_while(|_| from != Snapshot::EMPTY) {
        if let (directory, [Some(old), _]) = comparison.entry(key?)? {
            sender.stream.write(&StreamRecord::Unlink { directory, name: old.name.into() })?;
        }
    }
    comparison.keys_of(InodePart::Inode).try_for_each(|key| sender.inode(key?.ino))?;
    for key in comparison.keys_of(InodePart::Listed) {
        if let (directory, [_, Some(ListEntry { ino, name, .. })]) = comparison.entry(key?)? {
            sender.stream.write(&StreamRecord::Link { directory, name: name.into(), ino })?;
        }
    }
    Ok(sender.stream.finish()?)
}

impl<W: Write> Sender<'_, W> {
    fn inode(&mut self, ino: Ino) -> Result<()> {
        let found = self.comparison.read(|from, to| {
            let Some(inode) = linked(to, ino)? else { return Ok(None) };
            let is_new = linked(from, ino)?.is_none_or(|old| old.kind != inode.kind);
            let target = (inode.kind == Kind::Symlink)
                .then(|| to.get(&keys::symlink_target(ino)))
                .transpose()?;
            Ok(Some((
                inode,
                is_new,
                target.flatten().unwrap_or_default().into(),
                xattr::all(to, ino)?,
            )))
        })?;
        let Some((inode, is_new, target, xattrs)) = found else { return Ok(()) };
        self.stream.write(&StreamRecord::Inode { ino, inode, is_new, target })?;
        for (name, value) in xattrs {
            self.stream.write(&StreamRecord::Xattr {
                ino,
                name: name.into(),
                value: value.into(),
            })?;
        }
        let mut next = (inode.kind == Kind::File && inode.size > 0).then_some(0);
        while let Some(start) = next {
            let page = self.comparison.read(|from, to| {
                let from =
                    if is_new { AsOf { snapshot: Some(Snapshot::EMPTY), ..from } } else { from };
                compare_extents(from, to, ino, start)
            })?;
            let ranges = page
                .changed
                .into_iter()
                .map(|(range, extent)| (range.start..range.end.min(inode.size), extent.is_some()));
            let joined = ranges.coalesce(|a, b| {
                if (a.0.end, a.1) == (b.0.start, b.1) {
                    Ok((a.0.start..b.0.end, a.1))
                } else {
                    Err((a, b))
                }
            });
            for (range, has_data) in joined.filter(|(range, _)| !range.is_empty()) {
                if has_data {
                    self.data(ino, range)
                } else {
                    Ok(self.stream.write(&StreamRecord::Hole { ino, range })?)
                }?;
            }
            next = page.next;
        }
        Ok(())
    }

    fn data(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        for offset in range.clone().step_by(MAX_STREAM_DATA) {
            let len = (range.end - offset).min(MAX_STREAM_DATA as u64) as u32;
            let bytes = match self.fs.read(ino.in_snapshot(self.snapshot.id), offset, len) {
                Err(FsError::Pool(why @ PoolError::Unreadable(_))) => {
                    let path = self.comparison.read(|_, to| directory::path(to, ino))?;
                    return Err(SnapshotError::Unreadable(escape(&path), why).into());
                }
                bytes => bytes?,
            };
            self.stream.write(&StreamRecord::Data { ino, offset, bytes })?;
        }
        Ok(())
    }
}
