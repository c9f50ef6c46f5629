//! Finds what differs between two snapshots, or a snapshot and the live files, a page at a time.
//!
//! `diff`, `send` and rollback are built on this.

use super::error::{FsError, Result};
use super::extents::{Extent, overlapping, page_end};
use crate::format::{
    Cookie, Ino, Inode, InodePart, KeyBytes, KeySuffix, ListEntry, Snapshot, SnapshotKind, keys,
};
use crate::kv::{AsOf, View};
use crate::prelude::*;
use crate::volume::Volume;

const KEYS_PER_PAGE: usize = 4096;

/// `None` is the live files.
#[derive(Clone, Copy)]
pub struct Comparison<'a> {
    pub volume: &'a Volume,
    pub from: Option<Snapshot>,
    pub to: Option<Snapshot>,
}

/// A key that may differ.
pub struct ChangedKey {
    pub bytes: KeyBytes,
    pub ino: Ino,
    pub part: InodePart,
    pub rest: KeySuffix,
}

/// A range of a file that differs, and its bytes on the `to` side unless it is a hole there.
pub type ChangedRange = (Range<u64>, Option<Extent>);

impl Comparison<'_> {
    /// Looks at both sides at once. It fails if one has been deleted.
    pub fn read<T>(self, look: impl FnOnce(AsOf, AsOf) -> Result<T>) -> Result<T> {
        self.volume.read(|view| {
            self.check(view)?;
            look(view.as_of(self.from), view.as_of(self.to))
        })
    }

    fn check(self, view: &View) -> Result<()> {
        for snapshot in
            [self.from, self.to].into_iter().flatten().filter(|&it| it != Snapshot::EMPTY)
        {
            view.get(&keys::snapshot(snapshot.id))?
                .filter(|it| it.kind != SnapshotKind::Deleted)
                .ok_or(FsError::Stale)?;
        }
        Ok(())
    }

    /// In order, and without extents. A file whose extents differ has its inode's key here.
    pub fn keys(self) -> impl Iterator<Item = Result<ChangedKey>> {
        let mut sides = [self.from, self.to];
        sides.sort_by_key(|side| side.map_or(u32::MAX, |it| it.id.0));
        let mut next = sides[0].map(|older| (older, KeyBytes::new()));
        let pages = std::iter::from_fn(move || {
            let (older, start) = next.take()?;
            Some(self.read(|AsOf { view, .. }, _| {
                let mut page: Vec<_> = view
                    .changed_keys(older, sides[1], &start)?
                    .take(KEYS_PER_PAGE + 1)
                    .try_collect()?;
                next = page.drain(page.len().min(KEYS_PER_PAGE)..).next().map(|key| (older, key));
                Ok(page)
            }))
        });
        pages.flatten_ok().filter_map_ok(|bytes| {
            let (ino, part, rest) =
                keys::split_inode_key(&bytes).filter(|(_, part, _)| *part != InodePart::Extent)?;
            Some(ChangedKey { bytes, ino, part, rest })
        })
    }

    /// For a key of a listing: the directory, and its entry on each side unless those are the same.
    pub fn entry(self, mut key: ChangedKey) -> Result<(Ino, [Option<ListEntry>; 2])> {
        let listed = keys::listed(key.ino, Cookie(key.rest.number()?));
        let [old, new] = self.read(|from, to| Ok([from.get(&listed)?, to.get(&listed)?]))?;
        Ok((key.ino, if old == new { [None, None] } else { [old, new] }))
    }

    /// The keys that may differ, and the ranges of files that do.
    pub fn count(self) -> Result<u64> {
        let mut count = 0;
        for key in self.keys() {
            let ChangedKey { ino, part, .. } = key?;
            let mut next = (part == InodePart::Inode).then_some(0);
            while let Some(start) = next {
                let page = self.read(|from, to| compare_extents(from, to, ino, start))?;
                (count, next) = (count + page.changed.len() as u64, page.next);
            }
            count += 1;
        }
        Ok(count)
    }

    pub fn keys_of(self, part: InodePart) -> impl Iterator<Item = Result<ChangedKey>> {
        self.keys().filter_ok(move |key| key.part == part)
    }
}

/// The inode, if a name leads to it.
pub fn linked(files: AsOf, ino: Ino) -> Result<Option<Inode>> {
    Ok(files.inode(ino)?.filter(|inode| inode.links > 0))
}

/// One page of a comparison of two versions of a file.
pub struct ExtentPage {
    pub changed: Vec<ChangedRange>,
    /// The bytes that the `to` side has in this page, changed or not.
    pub allocated: u64,
    /// Where the next page starts, unless this is the last.
    pub next: Option<u64>,
}

/// Bytes at the same place in a stripe are the same, so none are read.
pub fn compare_extents(from: AsOf, to: AsOf, ino: Ino, start: u64) -> Result<ExtentPage> {
    let next = page_end(from.view, ino, start)?;
    let old = overlapping(from, ino, start..next.unwrap_or(u64::MAX), usize::MAX)?;
    let new = overlapping(to, ino, start..next.unwrap_or(u64::MAX), usize::MAX)?;
    let edges = old.iter().chain(&new).flat_map(|it| [it.start(), it.end()]);
    let edges = edges.map(|at| at.clamp(start, next.unwrap_or(u64::MAX))).sorted().dedup();
    let mut page = ExtentPage { changed: Vec::new(), allocated: 0, next };
    for (start, end) in edges.tuple_windows() {
        let [old, new] = [&old, &new]
            .map(|side| side.get(side.partition_point(|it| it.end() <= start))?.clip(start..end));
        page.allocated += new.map_or(0, Extent::len);
        if old.map(|it| it.location) != new.map(|it| it.location) {
            page.changed.push((start..end, new));
        }
    }
    Ok(page)
}
