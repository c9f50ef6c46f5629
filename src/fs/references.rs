//! Counts the extents that refer to each byte of a stripe, and from those its usage.
//!
//! Only bytes with several references have their count stored, so a pool with no clones pays nothing.

use super::error::Result;
use super::extents::Extent;
use crate::format::{Counted, References, SharedRange, StripeId, StripeRange, Usage, keys};
use crate::kv::{Txn, View};

use crate::volume::{StripeEditor, StripeTable};

/// The shared ranges that reach into `at`, whole and in order.
pub fn shared_in(view: &View, at: StripeRange) -> Result<Vec<Counted>> {
    let (last, mut found) = (at.range().end.saturating_sub(1), Vec::new());
    for entry in
        view.scan_back(&keys::shared_ranges(at.stripe), &keys::shared_range(at.stripe, last))
    {
        let (mut key, SharedRange { len, references }) = entry?;
        let start = key.number()? as usize;
        let range = start..start.saturating_add(len as usize);
        found.extend((range.end > at.range().start).then_some((range, references)));
        if start <= at.range().start {
            break;
        }
    }
    found.reverse();
    Ok(found)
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
    // New bytes are in a stripe that is not sealed yet.
    let record =
        if unshared == References::NONE { None } else { StripeTable::of(txn).get(stripe)? };
    let mut usage = old;
    for (part, before) in
        parts.into_iter().chain([(next..range.end, unshared)]).filter(|(part, _)| !part.is_empty())
    {
        usage =
            usage.after(part.clone(), before, change(before), record.as_ref().map(|it| &it.frames));
        store(txn, stripe, (part, change(before)));
    }
    // Zero frees the stripe, which a count alone is not trusted to do.
    let usage = if usage.bytes == 0 { recount(txn, stripe)? } else { usage };
    Ok(StripeEditor::of(txn).set_usage(stripe, record.as_ref(), old, usage)?)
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
    let (counted, record) =
        (StripeTable::of(txn).references(stripe, |_, _| true)?, StripeTable::of(txn).get(stripe)?);
    for (old, _) in shared_in(txn, StripeRange { stripe, offset: 0, len: u32::MAX })? {
        txn.delete(keys::shared_range(stripe, old.start));
    }
    counted.iter().for_each(|range| store(txn, stripe, range.clone()));
    Ok(Usage::of(&counted, record.as_ref().map(|it| &it.frames)))
}
