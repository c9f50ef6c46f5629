//! Changes one live file's extents, and saves for the snapshots what they have of it.

use super::error::Result;
use super::extents::{Extent, SAVED_SPAN, back_from, overlapping};
use super::inode::{self, SizeMode};
use super::preallocation::Preallocations;
use super::references;
use crate::format::{
    ExtentKey, Ino, Inode, Kind, Owner, References, SnapshotId, StripeRange, keys,
};
use crate::kv::Txn;
use crate::prelude::*;

/// It keeps the inode in step, but only [`Self::finish`] stores that.
pub struct FileEditor<'a> {
    txn: &'a mut Txn,
    ino: Ino,
    pub inode: Inode,
    /// The last snapshot that has this file.
    saves_for: Option<SnapshotId>,
}

impl<'a> FileEditor<'a> {
    pub fn open(txn: &'a mut Txn, ino: Ino) -> Result<Self> {
        let (inode, mut newest) = (inode::load_file(txn, ino)?, txn.snapshots().newest);
        if inode.links == 0
            && newest.is_some()
            && let Some(unlinked) = txn.get(&keys::deleted_inode(ino))?
        {
            let earlier = txn.scan_back(&keys::snapshots(), &keys::snapshot(unlinked.after)).next();
            newest = earlier.transpose()?.map(|(_, record)| record.snapshot);
        }
        Ok(Self { txn, ino, inode, saves_for: newest.map(|it| it.id) })
    }

    /// For a caller who only calls [`Self::replace`], and sees to the inode itself, which may not be there.
    pub fn unchecked(txn: &'a mut Txn, ino: Ino) -> Self {
        let saves_for = txn.snapshots().newest.map(|it| it.id);
        Self { txn, ino, inode: Inode::new(Kind::File, 0, Owner { uid: 0, gid: 0 }), saves_for }
    }

    /// Ends a change to a range that reaches up to `end`, and stores the inode.
    pub fn finish(mut self, size: SizeMode, end: u64) {
        if size == SizeMode::Extend {
            self.inode.size = self.inode.size.max(end);
        }
        self.inode.mark_modified();
        self.store();
    }

    /// Stores the inode with the times that it has.
    pub fn store(self) {
        self.txn.put(keys::inode(self.ino), &self.inode);
    }

    pub fn preallocations(&mut self) -> Preallocations<'_> {
        Preallocations { txn: self.txn, ino: self.ino, inode: &mut self.inode }
    }

    /// Gives up what is preallocated from `start` on, as far as `budget` allows. Returns whether that was all.
    pub fn release_from(&mut self, start: u64, budget: &mut usize) -> Result<bool> {
        if self.inode.preallocated == 0 {
            return Ok(true);
        }
        let limit = mem::take(budget).max(1);
        Ok(self.preallocations().release(start..u64::MAX, limit)? == u64::MAX)
    }

    /// Makes a hole from the start of `range`, through at most `limit` extents. Returns its end.
    pub fn punch(&mut self, range: Range<u64>, limit: usize) -> Result<u64> {
        let extents = overlapping(self.txn.live(), self.ino, range.clone(), limit)?;
        extents.iter().try_for_each(|&extent| self.cut(extent, range.clone()))?;
        Ok(extents.get(limit - 1).map_or(range.end, |last| last.end().min(range.end)))
    }

    fn cut(&mut self, extent: Extent, range: Range<u64>) -> Result<()> {
        let Some(gone) = extent.cut(self.txn, range)? else { return Ok(()) };
        self.inode.allocated = self.inode.allocated.saturating_sub(gone.len());
        let Some(id) = self.saves_for.filter(|&id| gone.is_in(id)) else {
            return references::release(self.txn, gone, References::NONE);
        };
        for part in gone.split(SAVED_SPAN) {
            let saved = Extent { key: ExtentKey { saved_for: Some(id), ..part.key }, ..part };
            // A file that is overwritten in order loses the front of an extent again and again.
            let before =
                (part.start() == extent.start()).then(|| back_from(self.txn, saved.key).next());
            saved.put_after(self.txn, before.flatten().transpose()?)?;
        }
        references::release(self.txn, gone, References::SAVED)
    }

    /// Maps bytes that have just been appended, over whatever was there.
    pub fn write(&mut self, start: u64, location: StripeRange) -> Result<()> {
        references::add_new(self.txn, location, References::LIVE)?;
        let is_empty = self.inode.allocated == 0;
        self.insert(start, location, is_empty)
    }

    /// Makes `range` a hole, and then maps the bytes of each source at the offset that comes with it.
    pub fn replace(&mut self, range: Range<u64>, sources: &[(u64, Extent)]) -> Result<()> {
        // First, since a source that is overwritten here is no longer what the caller found.
        sources.iter().try_for_each(|&(_, source)| references::share(self.txn, source))?;
        self.punch(range, usize::MAX)?;
        sources.iter().try_for_each(|&(start, source)| self.insert(start, source.location, false))
    }

    fn insert(&mut self, start: u64, location: StripeRange, is_known_empty: bool) -> Result<()> {
        let new = Extent {
            key: ExtentKey::live(self.ino, start),
            location,
            written_after: self.txn.snapshots().last,
        };
        // One walk finds those that are overwritten, and the one before them.
        let mut near = Vec::new();
        let earlier = || back_from(self.txn, ExtentKey::live(self.ino, new.end() - 1));
        for extent in (!is_known_empty).then(earlier).into_iter().flatten() {
            near.push(extent?);
            if near[near.len() - 1].start() < start.max(1) {
                break;
            }
        }

        near.iter().rev().try_for_each(|&extent| self.cut(extent, new.range()))?;
        self.inode.allocated += new.len();
        self.preallocations().release(new.range(), usize::MAX)?;
        new.put_after(self.txn, near.pop().and_then(|before| before.clip(0..start)))
    }

    /// Cuts the file towards `size`, by no more extents than `budget` allows, since a transaction
    /// must stay small. Returns whether it got there.
    pub fn shrink(&mut self, size: u64, budget: &mut usize) -> Result<bool> {
        while self.inode.size > size {
            let Some(left) = budget.checked_sub(1) else { return Ok(false) };
            *budget = left;
            let last = back_from(self.txn, ExtentKey::live(self.ino, self.inode.size - 1))
                .next()
                .transpose()?;
            match last.filter(|last| last.end() > size) {
                Some(last) => {
                    self.cut(last, size..u64::MAX)?;
                    self.inode.size = last.start().max(size);
                }
                None => self.inode.size = size,
            }
        }
        Ok(true)
    }
}
