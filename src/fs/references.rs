//! Counts the extents that refer to each byte of a stripe, and from those its usage and what only
//! snapshots hold.
//!
//! Only bytes with several references have their count stored, so a pool with no clones pays nothing.

use super::error::Result;
use super::extents::{self, Extent};
use crate::format::{ExtentKey, References, SharedRange, StripeId, StripeRange, Usage, keys};
use crate::kv::{Txn, View};
use crate::prelude::*;
use crate::volume::{StripeEditor, StripeTable};

/// A range of one stripe, all of whose bytes have the same references.
pub type Counted = (Range<usize>, References);

/// The ranges of one stripe that these extents cover, in order.
pub fn count(extents: impl Iterator<Item = Extent>) -> Vec<Counted> {
    let mut edges = BTreeMap::<usize, [References; 2]>::new();
    for Extent { key, location, .. } in extents {
        edges.entry(location.range().start).or_default()[0] += key.reference();
        edges.entry(location.range().end).or_default()[1] += key.reference();
    }
    let mut open = References::NONE;
    let ranges = edges.into_iter().tuple_windows().map(|((start, [begin, end]), (next, _))| {
        open = (open + begin).minus(end);
        (start..next, open)
    });
    let joined = ranges
        .coalesce(|a, b| if a.1 == b.1 { Ok((a.0.start..b.0.end, a.1)) } else { Err((a, b)) });
    joined.filter(|(_, references)| references.total() > 0).collect()
}

/// The shared ranges that reach into `at`, whole and in order.
pub fn shared_in(view: &View, at: StripeRange) -> Result<Vec<Counted>> {
    let (last, mut found) = (at.range().end.saturating_sub(1), Vec::new());
    for entry in
        view.scan_back(&keys::shared_ranges(at.stripe), &keys::shared_range(at.stripe, last))
    {
        let (mut key, SharedRange { len, references }) = entry?;
        let start = key.number()? as usize;
        match start.saturating_add(len as usize) {
            end if end > at.range().start => found.push((start..end, references)),
            _ => break,
        }
    }
    found.reverse();
    Ok(found)
}

/// The bytes that only snapshots refer to.
pub fn held_by_snapshots(view: &View) -> Result<u64> {
    Ok(view.get(&keys::snapshot_bytes())?.unwrap_or(0))
}

pub fn change_held(txn: &mut Txn, change: i64) -> Result<()> {
    if change != 0 {
        let held = held_by_snapshots(txn)?.saturating_add_signed(change);
        txn.put(keys::snapshot_bytes(), &held);
    }
    Ok(())
}

/// Counts references to bytes that have just been appended.
pub fn add_new(txn: &mut Txn, at: StripeRange, references: References) -> Result<()> {
    adjust(txn, at, References::NONE, |_| references)
}

/// Counts one more live extent on the bytes of `source`.
pub fn share(txn: &mut Txn, source: Extent) -> Result<()> {
    adjust(txn, source.location, source.key.reference(), |before| before + References::LIVE)
}

/// Counts an extent that is gone, or in whose place there is one that counts as `instead`. The keys must
/// say so already.
pub fn release(txn: &mut Txn, gone: Extent, instead: References) -> Result<()> {
    let own = gone.key.reference();
    adjust(txn, gone.location, own, |before| before.minus(own) + instead)
}

/// `unshared` is what refers to the bytes that have no stored count.
fn adjust(
    txn: &mut Txn,
    at: StripeRange,
    unshared: References,
    change: impl Fn(References) -> References,
) -> Result<()> {
    let (stripe, range) = (at.stripe, at.range());
    let old = StripeTable::of(txn).usage(stripe)?;
    let (mut parts, mut next) = (Vec::new(), range.start);
    for (shared, references) in if old.shared > 0 { shared_in(txn, at)? } else { Vec::new() } {
        txn.delete(keys::shared_range(stripe, shared.start));
        store(txn, stripe, (shared.start..range.start, references));
        store(txn, stripe, (range.end..shared.end, references));
        parts.extend([
            (next..shared.start, unshared),
            (shared.start.max(next)..shared.end.min(range.end), references),
        ]);
        next = shared.end;
    }
    let (mut usage, mut held) = (old, 0);
    for (part, before) in parts.into_iter().chain([(next..range.end, unshared)]) {
        let after = change(before);
        let gain = |counts: fn(References) -> bool| {
            (i64::from(counts(after)) - i64::from(counts(before))) * part.len() as i64
        };
        usage.bytes = usage.bytes.saturating_add_signed(gain(|it| it.total() > 0));
        usage.shared = usage.shared.saturating_add_signed(gain(|it| it.total() > 1));
        held += gain(References::are_only_saved);
        store(txn, stripe, (part, after));
    }
    change_held(txn, held)?;
    // Zero frees the stripe, which a count alone is not trusted to do.
    let usage = if usage.bytes == 0 { recount(txn, stripe)? } else { usage };
    Ok(StripeEditor::of(txn).set_usage(stripe, old, usage, unshared != References::NONE)?)
}

fn store(txn: &mut Txn, stripe: StripeId, (range, references): Counted) {
    if references.total() > 1 && !range.is_empty() {
        txn.put(
            keys::shared_range(stripe, range.start),
            &SharedRange { len: range.len() as u32, references },
        );
    }
}

/// Stores a stripe's shared ranges as its back-references have them, and returns the usage that they give.
pub fn recount(txn: &mut Txn, stripe: StripeId) -> Result<Usage> {
    let extents = extents::try_in_stripe(txn, stripe, ExtentKey::FIRST).flatten_ok();
    let (counted, mut usage) =
        (extents.process_results(|extents| count(extents))?, Usage::default());
    for (old, _) in shared_in(txn, StripeRange { stripe, offset: 0, len: u32::MAX })? {
        txn.delete(keys::shared_range(stripe, old.start));
    }
    for (range, references) in counted {
        usage.bytes += range.len() as u64;
        usage.shared += if references.total() > 1 { range.len() as u64 } else { 0 };
        store(txn, stripe, (range, references));
    }
    Ok(usage)
}
