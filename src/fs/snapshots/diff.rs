//! Says by their paths which files differ between two snapshots.

use crate::format::{Ino, Inode, InodePart, Kind, keys};
use crate::fs::compare::{Comparison, compare_extents, linked};
use crate::fs::error::Result;
use crate::fs::{directory, xattr};
use crate::kv::AsOf;
use crate::prelude::*;
use crate::sys::escape;

/// Paths start at the root, and are [escaped](escape). Fields may be added, but never changed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "change", rename_all = "snake_case")]
pub enum Difference {
    Added {
        path: String,
    },
    Removed {
        path: String,
    },
    /// Its content or its attributes. A directory's time moves with its entries.
    Modified {
        path: String,
    },
    Renamed {
        path: String,
        to: String,
    },
}

impl Difference {
    pub fn path(&self) -> &str {
        let (Self::Added { path }
        | Self::Removed { path }
        | Self::Modified { path }
        | Self::Renamed { path, .. }) = self;
        path
    }
}

/// In the order of the inodes' numbers.
pub fn differences(comparison: Comparison) -> impl Iterator<Item = Result<Difference>> {
    comparison.keys_of(InodePart::Inode).map(move |key| of_inode(comparison, key?.ino)).flatten_ok()
}

/// A directory, and a name in it.
type Link = (Ino, Vec<u8>);

fn links(files: AsOf, ino: Ino) -> Result<BTreeSet<Link>> {
    let link = |entry: (Ino, _)| Ok((entry.0, directory::name_of(files, entry)?));
    let root = (ino == Ino::ROOT && files.inode(ino)?.is_some()).then(|| Ok((ino, Vec::new())));
    directory::parents(files, ino).map(|entry| link(entry?)).chain(root).collect()
}

fn path(files: AsOf, (directory, name): &Link) -> Result<String> {
    Ok(escape(&[&directory::path(files, *directory)?[..], name].join(&b'/')))
}

fn of_inode(comparison: Comparison, ino: Ino) -> Result<Vec<Difference>> {
    let (mut found, kept) = comparison.read(|from, to| {
        let (old, new) = (links(from, ino)?, links(to, ino)?);
        // A received file can have the number of another.
        let identity = |files| linked(files, ino).map(|it| it.map(|it| (it.kind, it.born)));
        let is_same =
            identity(from)?.is_some() && (ino == Ino::ROOT || identity(from)? == identity(to)?);
        let mut found = Vec::new();
        let removed = old.iter().filter(|it| !is_same || !new.contains(it));
        for pair in removed.zip_longest(new.iter().filter(|it| !is_same || !old.contains(it))) {
            let (old, new) = pair.left_and_right();
            match (
                old.map(|it| path(from, it)).transpose()?,
                new.map(|it| path(to, it)).transpose()?,
            ) {
                (Some(path), Some(to)) if is_same => found.push(Difference::Renamed { path, to }),
                (old, new) => {
                    found.extend(old.map(|path| Difference::Removed { path }));
                    found.extend(new.map(|path| Difference::Added { path }));
                }
            }
        }
        Ok((
            found,
            new.iter().filter(|_| is_same).map(|it| path(to, it)).collect::<Result<Vec<_>>>()?,
        ))
    })?;
    if !kept.is_empty() && is_modified(comparison, ino)? {
        found.extend(kept.into_iter().map(|path| Difference::Modified { path }));
    }
    Ok(found)
}

fn is_modified(comparison: Comparison, ino: Ino) -> Result<bool> {
    let describe = |files: AsOf| -> Result<_> {
        let inode = files.inode(ino)?.map(
            |Inode { kind, permissions, owner, size, device, flags, modified, .. }| {
                (kind, permissions, owner, size, device, flags, modified)
            },
        );
        Ok((inode, xattr::all(files, ino)?, files.get(&keys::symlink_target(ino))?))
    };
    let (old, new) = comparison.read(|from, to| Ok((describe(from)?, describe(to)?)))?;
    // Times can be set back, so the extents have the last word.
    let mut next = (old == new && matches!(new.0, Some((Kind::File, ..)))).then_some(0);
    while let Some(start) = next {
        let page = comparison.read(|from, to| compare_extents(from, to, ino, start))?;
        if !page.changed.is_empty() {
            return Ok(true);
        }
        next = page.next;
    }
    Ok(old != new)
}
