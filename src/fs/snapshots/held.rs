//! Works out what deleting one snapshot would free.

use crate::error::PoolError;
use crate::format::{ExtentKey, SnapshotId};
use crate::fs::error::Result;
use crate::fs::extents::{self, Extent};
use crate::fs::references;
use crate::prelude::*;
use crate::volume::{StripeTable, Volume};

const EXTENTS_PER_PAGE: usize = 4096;

/// The bytes that neither the live files, nor the `previous` snapshot, nor a later one has.
pub fn unique_bytes(
    volume: &Volume,
    previous: SnapshotId,
    id: SnapshotId,
    stop: impl Fn() -> bool,
) -> Result<u64> {
    let is_unique = |it: &Extent| it.key.saved_for == Some(id) && !it.is_in(previous);
    let (mut bytes, mut with_clones) = (0, BTreeSet::new());
    let mut next = Some(ExtentKey { saved_for: Some(id), ..ExtentKey::FIRST });
    while let Some(first) = next {
        volume.read(|view| -> Result<()> {
            let page = extents::saved_from(view, first, EXTENTS_PER_PAGE)?;
            next = page
                .get(EXTENTS_PER_PAGE - 1)
                .map(|last| ExtentKey { start: last.end(), ..last.key });
            for extent in page.into_iter().filter(is_unique) {
                match StripeTable::of(view).usage(extent.location.stripe)?.shared {
                    0 => bytes += extent.len(),
                    _ => drop(with_clones.insert(extent.location.stripe)),
                }
            }
            if stop() { Err(PoolError::Interrupted.into()) } else { Ok(()) }
        })?;
    }
    for stripe in with_clones {
        bytes += volume.read(|view| -> Result<u64> {
            let others =
                extents::in_stripe(view, stripe, ExtentKey::FIRST).filter_ok(|it| !is_unique(it));
            let kept = others.process_results(|others| references::count(others))?;
            let kept: usize = kept.iter().map(|(range, _)| range.len()).sum();
            Ok(StripeTable::of(view).usage(stripe)?.bytes.saturating_sub(kept as u64))
        })?;
    }
    Ok(bytes)
}
