//! Directory entries. Each is kept by name, in order of creation, and as a link from its inode
//! back to the directory.

use super::browse;
use super::error::{FsError, Result};
use super::{Fs, inode};
use crate::format::{Cookie, Ino, Inode, Key, Kind, ListEntry, NameEntry, keys};
use crate::kv::{AsOf, Txn, View};
use crate::prelude::*;

pub const MAX_NAME: usize = 255;
/// No path that the kernel accepts is deeper, so a longer walk up has met a damaged index.
const MAX_DEPTH: usize = 1 << 20;

/// A name in a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name<'a> {
    pub directory: Ino,
    pub name: &'a [u8],
}

impl Name<'_> {
    fn key(self, view: &View) -> Key<NameEntry> {
        keys::named(self.directory, view.key_name(self.directory, self.name))
    }

    /// For a change, so the directory must be live.
    pub(super) fn find(self, view: &View) -> Result<Option<NameEntry>> {
        inode::check_live(self.directory).and_then(|()| self.find_in(view.live()))
    }

    pub(super) fn find_in(self, files: AsOf) -> Result<Option<NameEntry>> {
        if self.name.len() > MAX_NAME {
            return Err(FsError::NameTooLong);
        }
        Ok(files.get(&self.key(files.view))?)
    }

    /// Adds the entry. One that takes over from another passes its `cookie`, so that a listing in
    /// progress still meets the name exactly once.
    pub fn add(self, txn: &mut Txn, ino: Ino, kind: Kind, cookie: Option<Cookie>) -> Result<()> {
        if matches!(self.name, b"" | b"." | b"..") || self.name.iter().any(|b| b"/\0".contains(b)) {
            return Err(FsError::Invalid);
        }
        if self.find(txn)?.is_some() {
            return Err(FsError::Exists);
        }
        let mut directory = inode::load_directory(txn, self.directory)?;
        let cookie = cookie.unwrap_or_else(|| {
            directory.last_cookie += 1;
            Cookie(directory.last_cookie)
        });
        directory.size += 1;
        let links = directory.links.checked_add(u32::from(kind == Kind::Directory));
        directory.links = links.ok_or(FsError::TooManyLinks)?;
        directory.mark_modified();
        txn.put(keys::inode(self.directory), &directory);
        txn.put(self.key(txn), &NameEntry { ino, kind, cookie });
        let listed = ListEntry { ino, kind, name: self.name.to_vec() };
        txn.put(keys::listed(self.directory, cookie), &listed);
        txn.put(keys::parent(ino, self.directory, cookie), &());
        Ok(())
    }

    pub(super) fn remove(self, txn: &mut Txn, entry: NameEntry) -> Result<()> {
        let mut directory = inode::load_directory(txn, self.directory)?;
        directory.size = directory.size.saturating_sub(1);
        directory.links = directory.links.saturating_sub((entry.kind == Kind::Directory).into());
        directory.mark_modified();
        txn.put(keys::inode(self.directory), &directory);
        txn.delete(self.key(txn));
        txn.delete(keys::listed(self.directory, entry.cookie));
        txn.delete(keys::parent(entry.ino, self.directory, entry.cookie));
        Ok(())
    }
}

/// The directory and cookie of each entry that names `ino`.
pub fn parents(files: AsOf, ino: Ino) -> impl Iterator<Item = Result<(Ino, Cookie)>> {
    let prefix = keys::parents(ino);
    files.scan(&prefix, &prefix).map(|entry| {
        let (mut key, ()) = entry?;
        Ok((Ino(key.number()?), Cookie(key.number()?)))
    })
}

pub fn parent(files: AsOf, ino: Ino) -> Result<Option<(Ino, Cookie)>> {
    parents(files, ino).next().transpose()
}

pub fn name_of(files: AsOf, (directory, cookie): (Ino, Cookie)) -> Result<Vec<u8>> {
    Ok(files.get(&keys::listed(directory, cookie))?.ok_or(FsError::NotFound)?.name)
}

/// One of the inode's paths, as `/a/b`. It is empty for the root, and for an inode with no name.
pub fn path(files: AsOf, ino: Ino) -> Result<Vec<u8>> {
    let names = ancestry(files, ino)?.into_iter().rev().map(|entry| name_of(files, entry));
    names.map_ok(|name| [&b"/"[..], &name].concat()).flatten_ok().collect()
}

/// The entries that lead from `ino` up to the root.
pub fn ancestry(files: AsOf, ino: Ino) -> Result<Vec<(Ino, Cookie)>> {
    let mut entries = Vec::from_iter(parent(files, ino)?);
    while let Some(&(directory, _)) = entries.last().filter(|(last, _)| *last != Ino::ROOT) {
        let above = parent(files, directory)?.filter(|_| entries.len() < MAX_DEPTH);
        entries.push(above.ok_or(FsError::NotFound)?);
    }
    Ok(entries)
}

impl Fs {
    /// Offers the entries after a cookie, without `.` and `..`, until `take` declines one. Those
    /// that it takes are held, as by a lookup. Cookies start at 1.
    pub fn list(
        &self,
        directory: Ino,
        after: Cookie,
        mut take: impl FnMut(Cookie, &[u8], (Ino, Inode)) -> bool,
    ) -> Result<()> {
        let mut taken = Vec::new();
        self.volume.read(|view| {
            for entry in browse::entries(view, directory, after)? {
                let (cookie, name, ino) = entry?;
                if !take(cookie, &name, (ino, browse::attributes(view, ino)?)) {
                    break;
                }
                taken.push(ino);
            }
            taken.into_iter().for_each(|ino| self.reclaimer.hold(ino));
            Ok(())
        })
    }

    /// What `..` is in `directory`.
    pub fn parent_of(&self, directory: Ino) -> Result<Ino> {
        let stored = || {
            let found = self.look(directory, parent)?;
            Ok(found.map_or(directory, |(parent, _)| browse::beside(directory, parent)))
        };
        browse::parent(directory).map_or_else(stored, Ok)
    }
}
