//! A file's map from offsets to runs of bytes in stripes. Each extent has a back-reference from its stripe.
//!
//! A file's live extents never overlap, and a hole has none. Bytes that leave the file while a snapshot
//! has them become a saved extent. A snapshot has the extents, live or saved, that were written before it
//! and had not left by then.

use super::error::Result;
use crate::format::{
    ExtentKey, ExtentRecord, FormatError, Ino, KeySuffix, MAX_STRIPE_BYTES, Snapshot, SnapshotId,
    StripeId, StripeRange, keys,
};
use crate::kv::{AsOf, Txn, View};
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub key: ExtentKey,
    pub location: StripeRange,
    pub written_after: SnapshotId,
}

impl Extent {
    pub fn new(key: ExtentKey, ExtentRecord { location, written_after }: ExtentRecord) -> Self {
        Self { key, location, written_after }
    }

    pub fn get(view: &View, key: ExtentKey) -> Result<Option<Self>> {
        Ok(view.get(&keys::extent(key))?.map(|record| Self::new(key, record)))
    }

    pub fn start(self) -> u64 {
        self.key.start
    }

    pub fn len(self) -> u64 {
        self.location.len.into()
    }

    pub fn end(self) -> u64 {
        self.start().saturating_add(self.len())
    }

    pub fn range(self) -> Range<u64> {
        self.start()..self.end()
    }

    /// The part within `range`, if any.
    pub fn clip(self, range: Range<u64>) -> Option<Self> {
        let (start, end) = (self.start().max(range.start), self.end().min(range.end));
        let len = end.checked_sub(start).filter(|&len| len > 0)? as u32;
        let offset = self.location.offset.saturating_add((start - self.start()) as u32);
        let location = StripeRange { offset, len, ..self.location };
        Some(Self { key: ExtentKey { start, ..self.key }, location, ..self })
    }

    /// The part that lies within this range of its stripe, if any.
    pub fn clip_in_stripe(self, range: Range<usize>) -> Option<Self> {
        let in_file = |at: usize| {
            self.start().saturating_add(at.saturating_sub(self.location.offset as usize) as u64)
        };
        self.clip(in_file(range.start)..in_file(range.end))
    }

    /// Whether `next` follows it both in the file and in a stripe.
    pub fn adjoins(self, next: Self) -> bool {
        ExtentKey { start: self.end(), ..self.key } == next.key
            && self.location.stripe == next.location.stripe
            && self.location.range().end == next.location.range().start
    }

    pub fn is_in(self, snapshot: SnapshotId) -> bool {
        self.written_after < snapshot && self.key.saved_for.is_none_or(|last| snapshot <= last)
    }

    /// For an extent that is there with another length.
    fn resize(self, txn: &mut Txn) {
        let Self { key, location, written_after } = self;
        txn.put(keys::extent(key), &ExtentRecord { location, written_after });
    }

    /// This and the calls below change keys, and leave the counts of references to the caller.
    pub fn put(self, txn: &mut Txn) {
        self.resize(txn);
        txn.put(keys::back_reference(self.location.stripe, self.key), &());
        keys::saved_extent_by_snapshot(self.key).into_iter().for_each(|key| txn.put(key, &()));
    }

    pub fn delete(self, txn: &mut Txn) {
        txn.delete(keys::extent(self.key));
        txn.delete(keys::back_reference(self.location.stripe, self.key));
        keys::saved_extent_by_snapshot(self.key).into_iter().for_each(|key| txn.delete(key));
    }

    /// Removes the part within `range`, and returns it.
    pub fn cut(self, txn: &mut Txn, range: Range<u64>) -> Option<Self> {
        let gone = self.clip(range.clone())?;
        match self.clip(0..range.start) {
            Some(head) => head.resize(txn),
            None => self.delete(txn),
        }
        self.clip(range.end..u64::MAX).into_iter().for_each(|tail| tail.put(txn));
        Some(gone)
    }

    /// Puts it in a hole, as a part of the extent `before` it if no snapshot tells the two apart.
    pub fn put_after(self, txn: &mut Txn, before: Option<Self>) -> Result<()> {
        match before.filter(|before| before.adjoins(self)) {
            Some(before)
                if !is_snapshot_between(txn, before.written_after, self.written_after)? =>
            {
                let location =
                    StripeRange { len: before.location.len + self.location.len, ..before.location };
                Self { location, ..before }.resize(txn);
            }
            _ => self.put(txn),
        }
        Ok(())
    }
}

fn is_snapshot_between(view: &View, a: SnapshotId, b: SnapshotId) -> Result<bool> {
    if a == b {
        return Ok(false);
    }
    let next =
        view.scan(&keys::snapshots(), &keys::snapshot(a.min(b).next())).next().transpose()?;
    Ok(next.is_some_and(|(_, record)| record.snapshot.id <= a.max(b)))
}

fn parse(ino: Ino, entry: crate::error::Result<(KeySuffix, ExtentRecord)>) -> Result<Extent> {
    let (mut key, record) = entry?;
    Ok(Extent::new(key.extent_of(ino)?, record))
}

/// The extents that start at or before `last`, from there down. If that is a saved one's key, they are
/// those of all snapshots, as far back as any could reach up to it.
pub fn back_from(view: &View, last: ExtentKey) -> impl Iterator<Item = Result<Extent>> {
    let found = view.scan_back(&keys::extents_like(last), &keys::extent(last));
    let least = last.saved_for.map_or(0, |_| last.start.saturating_sub(MAX_STRIPE_BYTES as u64));
    found
        .map(move |entry| parse(last.ino, entry))
        .take_while(move |it| it.as_ref().map_or(true, |it| it.start() >= least))
}

fn onward_from(view: &View, first: ExtentKey) -> impl Iterator<Item = Result<Extent>> {
    view.scan(&keys::extents_like(first), &keys::extent(first))
        .map(move |entry| parse(first.ino, entry))
}

/// The first `limit` extents that reach into `range`, whole and in order.
pub fn overlapping(files: AsOf, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
    match files.snapshot {
        None => select(files.view, ino, range, limit, [true, false], |_| true),
        Some(Snapshot { inode_limit, .. }) if ino >= inode_limit => Ok(Vec::new()),
        Some(Snapshot { id, .. }) => {
            select(files.view, ino, range, limit, [true, true], |it| it.is_in(id))
        }
    }
}

/// The same for `len` bytes from `key` on, among the live extents or those saved for one snapshot.
pub fn overlapping_like(
    view: &View,
    key: ExtentKey,
    len: u64,
    limit: usize,
) -> Result<Vec<Extent>> {
    let ExtentKey { saved_for, ino, start } = key;
    let tables = [saved_for.is_none(), saved_for.is_some()];
    select(view, ino, start..start.saturating_add(len), limit, tables, |it| {
        it.key.saved_for == saved_for
    })
}

/// No two extents that are `wanted` overlap.
fn select(
    view: &View,
    ino: Ino,
    range: Range<u64>,
    limit: usize,
    [in_live, in_saved]: [bool; 2],
    wanted: impl Fn(Extent) -> bool,
) -> Result<Vec<Extent>> {
    let saved = |id, start| ExtentKey { saved_for: Some(id), ino, start };
    let covers = |it: &Extent| wanted(*it) && it.end() > range.start;
    let live = in_live.then(|| back_from(view, ExtentKey::live(ino, range.start)).next());
    let mut first = live.flatten().transpose()?.filter(covers);
    if first.is_none() && in_saved {
        let mut earlier =
            back_from(view, saved(SnapshotId::LIMIT, range.start)).filter_ok(|it| wanted(*it));
        first = earlier.next().transpose()?.filter(covers);
    }
    let (mut extents, next) = (Vec::from_iter(first), first.map_or(range.start, Extent::end));
    if next >= range.end || extents.len() >= limit {
        return Ok(extents);
    }
    let from =
        |is_searched: bool, key| is_searched.then(|| onward_from(view, key)).into_iter().flatten();
    let start = |it: &Result<Extent>| it.as_ref().ok().map(|it| it.start());
    let live = from(in_live, ExtentKey::live(ino, next));
    for extent in
        live.merge_by(from(in_saved, saved(SnapshotId(0), next)), |a, b| start(a) <= start(b))
    {
        let extent = extent?;
        extents.extend(Some(extent).filter(|it| it.start() < range.end && wanted(*it)));
        if extent.start() >= range.end || extents.len() >= limit {
            break;
        }
    }
    Ok(extents)
}

/// The extents that have bytes in `stripe`, from `first` on. `None` stands for a wrong back-reference.
pub fn try_in_stripe(
    view: &View,
    stripe: StripeId,
    first: ExtentKey,
) -> impl Iterator<Item = Result<Option<Extent>>> {
    let references =
        view.scan(&keys::back_references(stripe), &keys::back_reference(stripe, first));
    references.map(move |reference| {
        let extent = Extent::get(view, reference?.0.back_reference()?)?;
        Ok(extent.filter(|it| it.location.stripe == stripe))
    })
}

pub fn in_stripe(
    view: &View,
    stripe: StripeId,
    first: ExtentKey,
) -> impl Iterator<Item = Result<Extent>> {
    try_in_stripe(view, stripe, first)
        .map(|found| Ok(found?.ok_or(FormatError::Damaged("a back-reference has no extent"))?))
}

/// Up to `limit` of the extents that are saved for a snapshot, from `first` on.
pub fn saved_from(view: &View, first: ExtentKey, limit: usize) -> Result<Vec<Extent>> {
    let Some((id, start)) = first.saved_for.zip(keys::saved_extent_by_snapshot(first)) else {
        return Ok(Vec::new());
    };
    let extent = |(mut key, ()): (KeySuffix, ())| {
        let key = ExtentKey { ino: Ino(key.number()?), start: key.number()?, ..first };
        Ok(Extent::get(view, key)?
            .ok_or(FormatError::Damaged("a snapshot lists an extent that is not there"))?)
    };
    view.scan(&keys::saved_extents_by_snapshot(id), &start)
        .take(limit)
        .map(|entry| extent(entry?))
        .collect()
}
