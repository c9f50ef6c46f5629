//! Where users read: the live files, a snapshot's, or the two directories that lead to the snapshots.

use super::error::{FsError, Result};
use super::inode;
use crate::format::{Cookie, Ino, Inode, Kind, Snapshot, SnapshotId, SnapshotRecord, keys};
use crate::kv::{AsOf, View};
use crate::prelude::*;

/// In the root, once the pool has had a snapshot. No listing shows it, and a real entry of this name wins.
pub const CONTROL_NAME: &str = ".coopfs";
pub const SNAPSHOTS_NAME: &str = "snapshots";
pub const CONTROL: Ino = Ino(1).in_snapshot(SnapshotId::LIMIT);
pub const SNAPSHOTS: Ino = Ino(2).in_snapshot(SnapshotId::LIMIT);

/// Whether the kernel could have missed a change to what this directory has under this name.
pub fn is_volatile(directory: Ino, name: &[u8]) -> bool {
    directory == SNAPSHOTS || directory == Ino::ROOT && name == CONTROL_NAME.as_bytes()
}

/// The keys that hold this inode, and its number there.
pub fn resolve(view: &View, ino: Ino) -> Result<(AsOf<'_>, Ino)> {
    let snapshot = match ino.snapshot() {
        None => view.snapshots().restoring,
        Some(SnapshotId::LIMIT) => Some(Snapshot::EMPTY),
        Some(id) => Some(
            view.get(&keys::snapshot(id))?
                .filter(|it| it.kind.is_listed())
                .ok_or(FsError::Stale)?
                .snapshot,
        ),
    };
    Ok((view.as_of(snapshot), ino.stored()))
}

/// The number by which users know an inode that was reached from `origin`.
pub fn beside(origin: Ino, stored: Ino) -> Ino {
    origin.snapshot().map_or(stored, |id| stored.in_snapshot(id))
}

/// The snapshots that users see, oldest first, from `first` on.
pub fn snapshots(view: &View, first: SnapshotId) -> impl Iterator<Item = Result<SnapshotRecord>> {
    let records = view.scan(&keys::snapshots(), &keys::snapshot(first)).map(|entry| Ok(entry?.1));
    records.filter_ok(|record| record.kind.is_listed())
}

pub fn find_snapshot(view: &View, name: &[u8]) -> Result<Option<SnapshotRecord>> {
    snapshots(view, SnapshotId(0))
        .filter_ok(|record| record.label.name.as_bytes() == name)
        .next()
        .transpose()
}

pub fn attributes(view: &View, ino: Ino) -> Result<Inode> {
    if ![CONTROL, SNAPSHOTS].contains(&ino) {
        let (files, stored) = resolve(view, ino)?;
        let inode = inode::find(files, stored)?;
        return Ok(if files.snapshot.is_some() {
            Inode { preallocated: 0, ..inode }
        } else {
            inode
        });
    }
    let Inode { owner, born, .. } = attributes(view, Ino::ROOT)?;
    // One link tells `find` that the count of subdirectories is not known.
    let last_cookie = u64::from(view.snapshots().last.0);
    let inode = Inode { links: 1, last_cookie, born, ..Inode::new(Kind::Directory, 0o555, owner) };
    Ok(Inode { accessed: born, modified: born, changed: born, ..inode })
}

/// The inode that has this name, if it is no stored entry.
pub fn lookup(view: &View, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
    Ok(match directory {
        Ino::ROOT => (name == CONTROL_NAME.as_bytes() && view.snapshots().last > SnapshotId(0))
            .then_some(CONTROL),
        CONTROL => (name == SNAPSHOTS_NAME.as_bytes()).then_some(SNAPSHOTS),
        SNAPSHOTS => {
            find_snapshot(view, name)?.map(|record| Ino::ROOT.in_snapshot(record.snapshot.id))
        }
        _ => None,
    })
}

/// Its place in the listing, its name and its inode.
type Entry = (Cookie, Vec<u8>, Ino);

/// The entries after a cookie.
pub fn entries(
    view: &View,
    directory: Ino,
    after: Cookie,
) -> Result<Box<dyn Iterator<Item = Result<Entry>> + '_>> {
    let first = after.0.saturating_add(1);
    Ok(match directory {
        CONTROL => Box::new(
            (first == 1).then(|| Ok((Cookie(1), SNAPSHOTS_NAME.into(), SNAPSHOTS))).into_iter(),
        ),
        SNAPSHOTS => Box::new(
            snapshots(view, SnapshotId(first.try_into().unwrap_or(u32::MAX))).map_ok(|it| {
                let id = it.snapshot.id;
                (Cookie(id.0.into()), it.label.name.as_bytes().to_vec(), Ino::ROOT.in_snapshot(id))
            }),
        ),
        _ => {
            let (files, stored) = resolve(view, directory)?;
            Box::new(files.scan(&keys::listing(stored), &keys::listed(stored, Cookie(first))).map(
                move |entry| {
                    let (mut key, entry) = entry?;
                    Ok((Cookie(key.number()?), entry.name, beside(directory, entry.ino)))
                },
            ))
        }
    })
}

/// What `..` is in a directory, if no stored entry says.
pub fn parent(directory: Ino) -> Option<Ino> {
    match directory {
        Ino::ROOT | CONTROL => Some(Ino::ROOT),
        SNAPSHOTS => Some(CONTROL),
        _ => (directory.stored() == Ino::ROOT).then_some(SNAPSHOTS),
    }
}
