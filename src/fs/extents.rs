//! A file's map from offsets to runs of bytes in stripes. Extents never overlap, and a hole has
//! none. Each has a back-reference from its stripe, and counts towards that stripe's usage.

use super::error::Result;
use super::inode::{self, SizeMode};
use crate::format::{Ino, Inode, StripeId, StripeRange, keys};
use crate::kv::{Txn, View};
use crate::prelude::*;
use crate::volume::{StripeEditor, StripeTable};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub location: StripeRange,
}

impl Extent {
    pub fn end(self) -> u64 {
        self.start.saturating_add(self.location.len.into())
    }

    pub fn range(self) -> Range<u64> {
        self.start..self.end()
    }

    /// The part within `range`, if any.
    pub fn clip(self, range: Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        let len = end.checked_sub(start).filter(|&len| len > 0)? as u32;
        let offset = self.location.offset.saturating_add((start - self.start) as u32);
        Some(Self { start, location: StripeRange { offset, len, ..self.location } })
    }

    /// Cut at the file's multiples of `unit`.
    pub fn pieces(self, unit: u64) -> impl Iterator<Item = Self> {
        (self.start / unit..self.end().div_ceil(unit))
            .filter_map(move |number| self.clip(number * unit..(number + 1).saturating_mul(unit)))
    }

    /// For an extent that is there with another length.
    fn resize(self, txn: &mut Txn, ino: Ino) {
        txn.put(keys::extents(ino).number(self.start), &self.location);
    }

    fn put(self, txn: &mut Txn, ino: Ino) {
        self.resize(txn, ino);
        txn.put(keys::back_reference(self.location.stripe, ino, self.start), &());
    }

    fn delete(self, txn: &mut Txn, ino: Ino) {
        txn.delete(keys::extents(ino).number(self.start));
        txn.delete(keys::back_reference(self.location.stripe, ino, self.start));
    }
}

/// The extents that start at or before `offset`, from the last one down.
fn back_from(view: &View, ino: Ino, offset: u64) -> impl Iterator<Item = Result<Extent>> {
    let prefix = keys::extents(ino);
    view.scan_back(&prefix, &prefix.clone().number(offset)).map(|entry| {
        let (mut key, location) = entry?;
        Ok(Extent { start: key.number()?, location })
    })
}

fn at_or_before(view: &View, ino: Ino, offset: u64) -> Result<Option<Extent>> {
    back_from(view, ino, offset).next().transpose()
}

/// The first `limit` extents that reach into `range`, whole and in order.
pub fn overlapping(view: &View, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
    let first = at_or_before(view, ino, range.start)?.filter(|extent| extent.end() > range.start);
    let mut extents = Vec::from_iter(first);
    let next = first.map_or(range.start, Extent::end);
    if next < range.end {
        let prefix = keys::extents(ino);
        for entry in view.scan(&prefix, &prefix.clone().number(next)).take(limit - extents.len()) {
            let (mut key, location) = entry?;
            match key.number()? {
                start if start < range.end => extents.push(Extent { start, location }),
                _ => break,
            }
        }
    }
    Ok(extents)
}

/// The bytes that the extents which a stripe refers back to have in it.
pub fn count_usage(view: &View, stripe: StripeId) -> Result<u64> {
    let (references, mut usage) = (keys::back_references(stripe), 0);
    for reference in view.scan(&references, &references) {
        let (mut key, ()) = reference?;
        let location = view.get(&keys::extents(Ino(key.number()?)).number(key.number()?))?;
        usage += location.filter(|at| at.stripe == stripe).map_or(0, |at| u64::from(at.len));
    }
    Ok(usage)
}

/// Changes one file's extents, and keeps its inode in step. Only [`Self::finish`] stores that.
pub struct FileEditor<'a> {
    txn: &'a mut Txn,
    ino: Ino,
    pub inode: Inode,
}

impl<'a> FileEditor<'a> {
    pub fn open(txn: &'a mut Txn, ino: Ino) -> Result<Self> {
        Ok(Self { inode: inode::load_file(txn, ino)?, txn, ino })
    }

    /// Ends a change to a range that reaches up to `end`, and stores the inode.
    pub fn finish(mut self, size: SizeMode, end: u64) {
        if size == SizeMode::Extend {
            self.inode.size = self.inode.size.max(end);
        }
        self.inode.mark_modified();
        self.txn.put(keys::inode(self.ino), &self.inode);
    }

    /// Makes a hole from the start of `range`, through at most `limit` extents. Returns its end.
    pub fn punch(&mut self, range: Range<u64>, limit: usize) -> Result<u64> {
        let extents = overlapping(self.txn, self.ino, range.clone(), limit)?;
        extents.iter().try_for_each(|&extent| self.cut(extent, range.clone()))?;
        Ok(extents.get(limit - 1).map_or(range.end, |last| last.end().min(range.end)))
    }

    fn cut(&mut self, extent: Extent, range: Range<u64>) -> Result<()> {
        let Some(gone) = extent.clip(range.clone()) else { return Ok(()) };
        match extent.clip(0..range.start) {
            Some(head) => head.resize(self.txn, self.ino),
            None => extent.delete(self.txn, self.ino),
        }
        if let Some(tail) = extent.clip(range.end..u64::MAX) {
            tail.put(self.txn, self.ino);
        }
        self.inode.allocated = self.inode.allocated.saturating_sub(gone.location.len.into());
        let StripeRange { stripe, len, .. } = gone.location;
        let usage = match StripeTable::of(self.txn).usage(stripe)?.saturating_sub(len.into()) {
            // Zero frees the stripe, which a count alone is not trusted to do.
            0 => count_usage(self.txn, stripe)?,
            usage => usage,
        };
        Ok(StripeEditor::of(self.txn).set_usage(stripe, usage)?)
    }

    /// Maps newly written bytes, over whatever was there.
    pub fn insert(&mut self, new: Extent) -> Result<()> {
        // One walk finds those that are overwritten, and the one before them.
        let mut near = Vec::new();
        let earlier = || back_from(self.txn, self.ino, new.end() - 1);
        for extent in (self.inode.allocated > 0).then(earlier).into_iter().flatten() {
            near.push(extent?);
            if near[near.len() - 1].start < new.start {
                break;
            }
        }
        near.iter().try_for_each(|&extent| self.cut(extent, new.range()))?;
        let StripeRange { stripe, offset, len } = new.location;
        StripeEditor::of(self.txn).add_usage(stripe, len.into())?;
        self.inode.allocated += u64::from(len);
        // Stripes only grow, so new bytes can continue the extent before them but not the one
        // after.
        let continued = |before: &Extent| {
            let Extent { location, .. } = before;
            before.end() == new.start
                && location.stripe == stripe
                && location.range().end == offset as usize
        };
        match near.pop().filter(continued) {
            Some(Extent { start, location }) => {
                let location = StripeRange { len: location.len + len, ..location };
                Extent { start, location }.resize(self.txn, self.ino);
            }
            None => new.put(self.txn, self.ino),
        }
        Ok(())
    }

    /// Cuts the file towards `size`, by no more extents than `budget` allows, since a transaction
    /// must stay small. Returns whether it got there.
    pub fn shrink(&mut self, size: u64, budget: &mut usize) -> Result<bool> {
        while self.inode.size > size {
            let Some(left) = budget.checked_sub(1) else { return Ok(false) };
            *budget = left;
            match at_or_before(self.txn, self.ino, self.inode.size - 1)?
                .filter(|last| last.end() > size)
            {
                Some(last) => {
                    self.cut(last, size..u64::MAX)?;
                    self.inode.size = last.start.max(size);
                }
                None => self.inode.size = size,
            }
        }
        Ok(true)
    }
}
