//! A file's map from offsets to runs of bytes in stripes. Extents never overlap, and a hole has
//! none. Each has a back-reference from its stripe, and counts towards that stripe's usage.

use std::ops::Range;

use super::{Ino, Inode, Result, keys};
use crate::disk::StripeId;
use crate::meta::{Location, Txn, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub location: Location,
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
        Some(Self { start, location: Location { offset, len, ..self.location } })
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

/// Makes a hole from the start of `range`, through at most `limit` extents. Returns its end.
pub fn punch(
    txn: &mut Txn,
    ino: Ino,
    inode: &mut Inode,
    range: Range<u64>,
    limit: usize,
) -> Result<u64> {
    let extents = overlapping(txn, ino, range.clone(), limit)?;
    extents.iter().try_for_each(|&extent| cut(txn, ino, inode, extent, range.clone()))?;
    Ok(extents.get(limit - 1).map_or(range.end, |last| last.end().min(range.end)))
}

fn cut(
    txn: &mut Txn,
    ino: Ino,
    inode: &mut Inode,
    extent: Extent,
    range: Range<u64>,
) -> Result<()> {
    let Some(gone) = extent.clip(range.clone()) else { return Ok(()) };
    match extent.clip(0..range.start) {
        Some(head) => head.resize(txn, ino),
        None => extent.delete(txn, ino),
    }
    if let Some(tail) = extent.clip(range.end..u64::MAX) {
        tail.put(txn, ino);
    }
    inode.allocated = inode.allocated.saturating_sub(gone.location.len.into());
    let Location { stripe, len, .. } = gone.location;
    let usage = match txn.usage(stripe)?.saturating_sub(len.into()) {
        // Zero frees the stripe, which a count alone is not trusted to do.
        0 => count_usage(txn, stripe)?,
        usage => usage,
    };
    Ok(txn.set_usage(stripe, usage)?)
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

/// Maps newly written bytes, over whatever was there.
pub fn insert(txn: &mut Txn, ino: Ino, inode: &mut Inode, new: Extent) -> Result<()> {
    // One walk finds those that are overwritten, and the one before them.
    let mut near = Vec::new();
    for extent in
        (inode.allocated > 0).then(|| back_from(txn, ino, new.end() - 1)).into_iter().flatten()
    {
        near.push(extent?);
        if near[near.len() - 1].start < new.start {
            break;
        }
    }
    near.iter().try_for_each(|&extent| cut(txn, ino, inode, extent, new.range()))?;
    let Location { stripe, offset, len } = new.location;
    txn.add_usage(stripe, len.into())?;
    inode.allocated += u64::from(len);
    // Stripes only grow, so new bytes can continue the extent before them but not the one after.
    let continued = |before: &Extent| {
        let Extent { location, .. } = before;
        before.end() == new.start
            && location.stripe == stripe
            && location.range().end == offset as usize
    };
    match near.pop().filter(continued) {
        Some(Extent { start, location }) => {
            Extent { start, location: Location { len: location.len + len, ..location } }
                .resize(txn, ino);
        }
        None => new.put(txn, ino),
    }
    Ok(())
}

/// Cuts the file towards `size`, by no more extents than `budget` allows, since a batch must stay
/// small. Returns whether it got there.
pub fn shrink(
    txn: &mut Txn,
    ino: Ino,
    inode: &mut Inode,
    size: u64,
    budget: &mut usize,
) -> Result<bool> {
    while inode.size > size {
        let Some(left) = budget.checked_sub(1) else { return Ok(false) };
        *budget = left;
        match at_or_before(txn, ino, inode.size - 1)?.filter(|last| last.end() > size) {
            Some(last) => {
                cut(txn, ino, inode, last, size..u64::MAX)?;
                inode.size = last.start.max(size);
            }
            None => inode.size = size,
        }
    }
    Ok(true)
}
