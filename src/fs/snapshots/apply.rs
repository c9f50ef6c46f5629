//! Applies a stream's records to the live keys. Nothing in a record is trusted.
//!
//! Until the stream ends an inode may have no name, and is then not yet listed as deleted.

use crate::format::{Ino, Inode, InodePart, Kind, Snapshot, StreamRecord, keys};
use crate::fs::compare::Comparison;
use crate::fs::create::MAX_TARGET;
use crate::fs::directory::{self, Name};
use crate::fs::editor::FileEditor;
use crate::fs::error::{FsError, Result, SnapshotError};
use crate::fs::file::STREAMS_FROM;
use crate::fs::namespace::MAX_LINKS;
use crate::fs::{EXTENTS_PER_TXN, Fs, inode, xattr};
use crate::kv::Txn;
use crate::prelude::*;
use crate::volume::{Growth, WriteStream};

/// A stream leaves the receiver half of all inode numbers.
const INO_LIMIT: Ino = Ino(Ino::LIMIT.0 / 2);

pub struct Applier<'a>(&'a Fs);

fn ensure(holds: bool) -> Result<()> {
    if holds { Ok(()) } else { Err(FsError::Invalid) }
}

/// An inode that the stream may change.
fn load(txn: &Txn, ino: Ino) -> Result<Inode> {
    let inode = inode::load(txn, ino)?;
    let is_deleted = inode.links == 0 && txn.get(&keys::deleted_inode(ino))?.is_some();
    if is_deleted { Err(SnapshotError::StillOpen.into()) } else { Ok(inode) }
}

/// Has `change` add or remove an entry, and leaves the directory's times as the stream has set them.
fn keeping_times(
    txn: &mut Txn,
    directory: Ino,
    change: impl FnOnce(&mut Txn) -> Result<()>,
) -> Result<()> {
    let Inode { modified, changed, .. } = load(txn, directory)?;
    change(txn)?;
    let inode = Inode { modified, changed, ..load(txn, directory)? };
    txn.put(keys::inode(directory), &inode);
    Ok(())
}

/// Opens a file that has all of `range`.
fn open(txn: &mut Txn, ino: Ino, range: Range<u64>) -> Result<FileEditor<'_>> {
    ensure(range.end <= load(txn, ino)?.size)?;
    FileEditor::open(txn, ino)
}

impl<'a> Applier<'a> {
    pub fn new(fs: &'a Fs) -> Self {
        Self(fs)
    }

    fn change<T>(&self, body: impl Fn(&mut Txn) -> Result<T>) -> Result<T> {
        self.0.admission.change_unguarded(Growth::Adds, body)
    }

    pub fn apply(&self, record: StreamRecord) -> Result<()> {
        let applied = match record {
            StreamRecord::Begin { .. } | StreamRecord::End => Err(FsError::Invalid),
            StreamRecord::Unlink { directory, name } => {
                self.change(|txn| unlink(txn, Name { directory, name: &name }))
            }
            StreamRecord::Link { directory, name, ino } => {
                self.change(|txn| link(txn, Name { directory, name: &name }, ino))
            }
            StreamRecord::Inode { ino, inode, is_new, target } => {
                self.inode(ino, inode, is_new, &target)
            }
            StreamRecord::Xattr { ino, name, value } => self.change(|txn| {
                xattr::check(&name, &value)?;
                // This marks the inode as changed.
                load(txn, ino).map(|inode| txn.put(keys::inode(ino), &inode))?;
                xattr::store(txn, ino, &name, Some(&value))
            }),
            StreamRecord::Hole { ino, range } => self.hole(ino, range),
            StreamRecord::Data { ino, offset, bytes } => self.data(ino, offset, &bytes),
        };
        applied.map_err(|error| match error {
            FsError::Pool(_) | FsError::Snapshot(_) | FsError::Closed => error,
            why => {
                SnapshotError::Damaged(format!("a record does not fit the files ({why})")).into()
            }
        })
    }

    fn inode(&self, ino: Ino, sent: Inode, is_new: bool, target: &[u8]) -> Result<()> {
        ensure((Ino::ROOT..INO_LIMIT).contains(&ino) && sent.permissions <= 0o7777)?;
        ensure(
            (sent.kind == Kind::Symlink) != target.is_empty()
                && target.len() <= MAX_TARGET
                && !target.contains(&0),
        )?;
        inode::check_size(sent.size)?;
        while !self.change(|txn| set_inode(txn, ino, sent, is_new, target))? {}
        Ok(())
    }

    fn hole(&self, ino: Ino, mut range: Range<u64>) -> Result<()> {
        while !range.is_empty() {
            range.start = self.change(|txn| {
                let mut file = open(txn, ino, range.clone())?;
                file.punch(range.clone(), EXTENTS_PER_TXN).inspect(|_| file.store())
            })?;
        }
        Ok(())
    }

    fn data(&self, ino: Ino, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
        let stream =
            if offset >= STREAMS_FROM { WriteStream::File(ino) } else { WriteStream::Shared };
        while !bytes.is_empty() {
            let len = self.0.write_extent(stream, bytes, 0, |txn, location| {
                self.0.admission.check_open()?;
                let mut file = open(txn, ino, offset..offset.saturating_add(location.len.into()))?;
                file.write(offset, location).map(|()| file.store())
            })?;
            (offset, bytes) = (offset + len as u64, &bytes[len..]);
        }
        // Any other file may go on filling its stripe.
        self.0.volume.buffer().end_stream(WriteStream::File(ino));
        Ok(())
    }

    /// Lists the inodes that have been changed since `before` and are left with no name.
    pub fn delete_unnamed(&self, before: Snapshot) -> Result<()> {
        for key in (Comparison { volume: &self.0.volume, from: Some(before), to: None })
            .keys_of(InodePart::Inode)
        {
            let ino = key?.ino;
            if ino == Ino::ROOT
                || self.0.volume.read(|view| directory::parent(view.live(), ino))?.is_some()
            {
                continue;
            }
            self.0.admission.change_unguarded(Growth::Frees, |txn| {
                let inode = load(txn, ino)?;
                if inode.kind == Kind::Directory && inode.size > 0 {
                    return Err(
                        SnapshotError::Damaged("it leaves files outside the tree".into()).into()
                    );
                }
                txn.put(keys::inode(ino), &Inode { links: 0, ..inode });
                inode::mark_unlinked(txn, ino);
                Ok(())
            })?;
        }
        Ok(())
    }
}

/// Returns false if the file has more extents to lose first.
fn set_inode(txn: &mut Txn, ino: Ino, sent: Inode, is_new: bool, target: &[u8]) -> Result<bool> {
    let mut old = txn.inode(ino)?.map(|_| load(txn, ino)).transpose()?;
    if old.is_some_and(|old| old.kind == Kind::File) {
        let mut file = FileEditor::open(txn, ino)?;
        let is_cut = file.shrink(if is_new { 0 } else { sent.size }, &mut { EXTENTS_PER_TXN })?
            && file.release_from(0, &mut { EXTENTS_PER_TXN })?;
        old = Some(file.inode);
        file.store();
        if !is_cut {
            return Ok(false);
        }
    }
    let blank = Inode {
        links: if sent.kind == Kind::Directory { 2 } else { 0 },
        ..Inode::new(sent.kind, 0, sent.owner)
    };
    let kept = match old {
        Some(old) if !is_new || ino == Ino::ROOT => ensure(old.kind == sent.kind).map(|()| old)?,
        Some(old) => {
            let is_unused = directory::parent(txn.live(), ino)?.is_none()
                && (old.kind != Kind::Directory || old.size == 0);
            ensure(is_unused).map(|()| blank)?
        }
        None => {
            ensure(is_new).and_then(|()| inode::count(txn, 1))?;
            if txn.get(&keys::next_inode())? <= Some(ino) {
                txn.put(keys::next_inode(), &Ino(ino.0 + 1));
            }
            blank
        }
    };
    if sent.kind == Kind::Symlink {
        txn.put(keys::symlink_target(ino), &target.to_vec());
    } else if old.is_some_and(|old| old.kind == Kind::Symlink) {
        txn.delete(keys::symlink_target(ino));
    }
    let size = match sent.kind {
        Kind::File => sent.size,
        Kind::Directory => kept.size,
        _ => target.len() as u64,
    };
    let Inode { links, allocated, last_cookie, .. } = kept;
    txn.put(
        keys::inode(ino),
        &Inode { size, links, allocated, last_cookie, preallocated: 0, ..sent },
    );
    xattr::remove_all(txn, ino).map(|_| true)
}

fn unlink(txn: &mut Txn, name: Name) -> Result<()> {
    let entry = name.find(txn)?.ok_or(FsError::NotFound)?;
    keeping_times(txn, name.directory, |txn| name.remove(txn, entry))?;
    let mut inode = load(txn, entry.ino)?;
    inode.links = inode.links.saturating_sub((inode.kind != Kind::Directory).into());
    txn.put(keys::inode(entry.ino), &inode);
    Ok(())
}

fn link(txn: &mut Txn, name: Name, ino: Ino) -> Result<()> {
    let mut inode = load(txn, ino)?;
    if inode.kind == Kind::Directory {
        ensure(ino != Ino::ROOT && directory::parent(txn.live(), ino)?.is_none())?;
        // No directory lies inside itself, so this walk ends.
        let mut above = Some(name.directory);
        while let Some(directory) = above {
            ensure(directory != ino)?;
            above = directory::parent(txn.live(), directory)?.map(|(parent, _)| parent);
        }
    } else {
        ensure(inode.links < MAX_LINKS)?;
        inode.links += 1;
    }
    txn.put(keys::inode(ino), &inode);
    keeping_times(txn, name.directory, |txn| name.add(txn, ino, inode.kind, None))
}
