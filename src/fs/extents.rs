//! A file's map from offsets to runs of bytes in stripes. Each extent has a back-reference from its stripe.
//!
//! A file's live extents never overlap, and a hole has none. Bytes that leave the file while a snapshot
//! has them become a saved extent. A snapshot has the extents, live or saved, that were written before it
//! and had not left by then.

use super::EXTENTS_PER_TXN;
use super::error::Result;
use crate::format::{
    ExtentKey, ExtentRecord, FormatError, Ino, KeySuffix, Snapshot, SnapshotId, StripeId,
    StripeRange, keys,
};
use crate::kv::{AsOf, Txn, View};
use crate::prelude::*;
use crate::volume::StripeTable;

/// No saved extent reaches across a multiple of this, which bounds the search for one that covers an offset.
pub const SAVED_SPAN: u64 = 4 << 20;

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

    /// Cut at the file's multiples of `unit`.
    pub fn split(self, unit: u64) -> impl Iterator<Item = Self> {
        (self.start() / unit..self.end().div_ceil(unit))
            .filter_map(move |number| self.clip(number * unit..(number + 1).saturating_mul(unit)))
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
    pub fn put(self, txn: &mut Txn) -> Result<()> {
        self.resize(txn);
        txn.put(keys::back_reference(self.location.stripe, self.key), &());
        self.count_if_saved(txn, 1)
    }

    pub fn delete(self, txn: &mut Txn) -> Result<()> {
        txn.delete(keys::extent(self.key));
        txn.delete(keys::back_reference(self.location.stripe, self.key));
        self.count_if_saved(txn, -1)
    }

    fn count_if_saved(self, txn: &mut Txn, change: i64) -> Result<()> {
        let Some(id) = self.key.saved_for else { return Ok(()) };
        let key = keys::saved_stripe(id, self.location.stripe);
        match txn.get(&key)?.unwrap_or(0).saturating_add_signed(change) {
            0 => txn.delete(key),
            count => txn.put(key, &count),
        }
        Ok(())
    }

    /// Removes the part within `range`, and returns it.
    pub fn cut(self, txn: &mut Txn, range: Range<u64>) -> Result<Option<Self>> {
        let Some(gone) = self.clip(range.clone()) else { return Ok(None) };
        match self.clip(0..range.start) {
            Some(head) => head.resize(txn),
            None => self.delete(txn)?,
        }
        self.clip(range.end..u64::MAX).map(|tail| tail.put(txn)).transpose()?;
        Ok(Some(gone))
    }

    /// Puts it in a hole, as a part of the extent `before` it if no snapshot tells the two apart.
    pub fn put_after(self, txn: &mut Txn, before: Option<Self>) -> Result<()> {
        let may_join = self.key.saved_for.is_none() || !self.start().is_multiple_of(SAVED_SPAN);
        match before.filter(|before| may_join && before.adjoins(self)) {
            Some(before)
                if !is_snapshot_between(txn, before.written_after, self.written_after)? =>
            {
                let location =
                    StripeRange { len: before.location.len + self.location.len, ..before.location };
                Self { location, ..before }.resize(txn);
            }
            _ => self.put(txn)?,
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
    back_to(view, last, last.saved_for.map_or(0, |_| span_start(last.start)))
}

fn span_start(offset: u64) -> u64 {
    offset - offset % SAVED_SPAN
}

fn back_to(view: &View, last: ExtentKey, start: u64) -> impl Iterator<Item = Result<Extent>> {
    let first = keys::extents_like(last).number(start);
    view.scan_back_to(&keys::extents_like(last), &keys::extent(last), &first)
        .map(move |entry| parse(last.ino, entry))
}

/// Those that start in `range`, among the live ones or those saved for any snapshot.
fn starting_in(
    view: &View,
    ino: Ino,
    is_saved: bool,
    range: Range<u64>,
) -> impl Iterator<Item = Result<Extent>> {
    let prefix = keys::extents_like(ExtentKey {
        saved_for: is_saved.then_some(SnapshotId(0)),
        ino,
        start: 0,
    });
    let [start, end] = [range.start, range.end].map(|at| prefix.clone().number(at));
    view.scan_to(&prefix, &start, &end).map(move |entry| parse(ino, entry))
}

/// An offset after `start` up to which the file has few extents in all its versions, unless it has few left.
pub fn page_end(view: &View, ino: Ino, start: u64) -> Result<Option<u64>> {
    let end = |is_saved| {
        starting_in(view, ino, is_saved, start.saturating_add(1)..u64::MAX)
            .nth(EXTENTS_PER_TXN)
            .transpose()
    };
    Ok(end(false)?.into_iter().chain(end(true)?).map(Extent::start).min())
}

/// Where a search looks.
#[derive(Clone, Copy)]
struct Tables {
    live: bool,
    saved: bool,
}

/// The first `limit` extents that reach into `range`, whole and in order.
pub fn overlapping(files: AsOf, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
    match files.snapshot {
        None => {
            select(files.view, ino, range, limit, Tables { live: true, saved: false }, |_| true)
        }
        Some(Snapshot { inode_limit, .. }) if ino >= inode_limit => Ok(Vec::new()),
        Some(Snapshot { id, .. }) => {
            select(files.view, ino, range, limit, Tables { live: true, saved: true }, |it| {
                it.is_in(id)
            })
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
    let tables = Tables { live: saved_for.is_none(), saved: saved_for.is_some() };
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
    tables: Tables,
    wanted: impl Fn(Extent) -> bool,
) -> Result<Vec<Extent>> {
    let at = ExtentKey::live(ino, range.start);
    let covers = |it: &Extent| wanted(*it) && it.end() > range.start;
    let live_from = |start| tables.live.then(|| back_to(view, at, start).next()).flatten();
    // Where a snapshot has saved extents, the index may have a long run of deleted live ones. So it looks nearby first.
    let nearby = live_from(if tables.saved { span_start(range.start) } else { 0 }).transpose()?;
    let mut first = nearby.filter(covers);
    if first.is_none() && tables.saved {
        let mut earlier = back_from(view, ExtentKey { saved_for: Some(SnapshotId::LIMIT), ..at })
            .filter_ok(|it| wanted(*it));
        first = earlier.next().transpose()?.filter(covers);
        if first.is_none() && nearby.is_none() {
            first = live_from(0).transpose()?.filter(covers);
        }
    }
    let (mut extents, next) = (Vec::from_iter(first), first.map_or(range.start, Extent::end));
    if next >= range.end || extents.len() >= limit {
        return Ok(extents);
    }
    let search = |is_searched: bool, is_saved| {
        is_searched.then(|| starting_in(view, ino, is_saved, next..range.end)).into_iter().flatten()
    };
    let start = |it: &Result<Extent>| it.as_ref().ok().map(|it| it.start());
    let all = search(tables.live, false)
        .merge_by(search(tables.saved, true), |a, b| start(a) <= start(b));
    for extent in all.filter_ok(|it| wanted(*it)).take(limit - extents.len()) {
        extents.push(extent?);
    }
    Ok(extents)
}

/// The extents that have bytes in `stripe`, from `first` on.
pub fn in_stripe(
    view: &View,
    stripe: StripeId,
    first: ExtentKey,
) -> impl Iterator<Item = Result<Extent>> {
    StripeTable::of(view).extents(stripe, first).map(|found| {
        let (key, record) = found?;
        Ok(Extent::new(key, record.ok_or(FormatError::Damaged("a back-reference has no extent"))?))
    })
}

/// Up to `limit` of the extents that are saved for a snapshot, stripe by stripe, and `after` the one given.
pub fn saved_for(
    view: &View,
    id: SnapshotId,
    after: Option<Extent>,
    limit: usize,
) -> Result<Vec<Extent>> {
    let (first, mut found) = (after.map(|it| it.location.stripe).unwrap_or_default(), Vec::new());
    for entry in view.scan(&keys::saved_stripes(id), &keys::saved_stripe(id, first)) {
        let stripe = entry?.0.stripe()?;
        let (all, after) =
            (keys::saved_back_references(stripe, id), after.filter(|_| stripe == first));
        let start = after.map_or(all.clone(), |it| {
            keys::back_reference(stripe, ExtentKey { start: it.end(), ..it.key })
        });
        for entry in view.scan(&all, &start).take(limit - found.len()) {
            let (mut key, ()) = entry?;
            let key =
                ExtentKey { saved_for: Some(id), ino: Ino(key.number()?), start: key.number()? };
            found.push(
                Extent::get(view, key)?
                    .ok_or(FormatError::Damaged("a back-reference has no extent"))?,
            );
        }
        if found.len() == limit {
            break;
        }
    }
    Ok(found)
}
