//! Directory entries. Each is kept by name, in order of creation, and as a link from its inode
//! back to the directory.

use super::error::{FsError, Result};
use super::{Fs, inode};
use crate::format::{Cookie, Ino, Inode, Kind, ListEntry, NameEntry, keys};
use crate::kv::{Txn, View};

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
    pub(super) fn find(self, view: &View) -> Result<Option<NameEntry>> {
        if self.name.len() > MAX_NAME {
            return Err(FsError::NameTooLong);
        }
        Ok(view.get(&keys::named(self.directory, self.name))?)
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
        txn.put(keys::named(self.directory, self.name), &NameEntry { ino, kind, cookie });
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
        txn.delete(keys::named(self.directory, self.name));
        txn.delete(keys::listed(self.directory, entry.cookie));
        txn.delete(keys::parent(entry.ino, self.directory, entry.cookie));
        Ok(())
    }
}

/// The directory and cookie of the first entry that names `ino`.
fn parent(view: &View, ino: Ino) -> Result<Option<(Ino, Cookie)>> {
    let prefix = keys::parents(ino);
    let first = view.scan(&prefix, &prefix).next().transpose()?;
    let Some((mut key, ())) = first else { return Ok(None) };
    Ok(Some((Ino(key.number()?), Cookie(key.number()?))))
}

/// The entries that lead from `ino` up to the root.
pub fn ancestry(view: &View, ino: Ino) -> Result<Vec<(Ino, Cookie)>> {
    let mut entries = Vec::from_iter(parent(view, ino)?);
    while let Some(&(directory, _)) = entries.last().filter(|(last, _)| *last != Ino::ROOT) {
        let above = parent(view, directory)?.filter(|_| entries.len() < MAX_DEPTH);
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
            let start = keys::listed(directory, Cookie(after.0.saturating_add(1)));
            for entry in view.scan(&keys::listing(directory), &start) {
                let (mut key, ListEntry { ino, name, .. }) = entry?;
                if !take(Cookie(key.number()?), &name, (ino, inode::load(view, ino)?)) {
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
        let found = self.volume.read(|view| parent(view, directory))?;
        Ok(found.map_or(directory, |(parent, _)| parent))
    }

    /// One of the file's paths from the root, unless it has been deleted.
    pub fn path_of(&self, ino: Ino) -> Result<Option<Vec<u8>>> {
        self.volume.read(|view| {
            let mut path = Vec::new();
            for (directory, cookie) in ancestry(view, ino)?.into_iter().rev() {
                path.push(b'/');
                let entry = view.get(&keys::listed(directory, cookie))?;
                path.extend(entry.ok_or(FsError::NotFound)?.name);
            }
            Ok(Some(path).filter(|path| !path.is_empty()))
        })
    }
}
