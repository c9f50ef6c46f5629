//! Works out what deleting one snapshot would free.

use crate::error::PoolError;
use crate::format::{SnapshotId, Usage};
use crate::fs::error::Result;
use crate::fs::extents::{self, Extent};

use crate::prelude::*;
use crate::volume::{StripeTable, Volume};

const EXTENTS_PER_PAGE: usize = 4096;

/// The stored bytes that neither the live files, nor the `previous` snapshot, nor a later one has.
pub fn unique_bytes(
    volume: &Volume,
    previous: SnapshotId,
    id: SnapshotId,
    stop: impl Fn() -> bool,
) -> Result<u64> {
    let is_unique = |it: &Extent| it.key.saved_for == Some(id) && !it.is_in(previous);
    let (mut bytes, mut with_clones) = (0, BTreeSet::new());
    let (mut after, mut has_more) = (None, true);
    while has_more {
        volume.read(|view| -> Result<()> {
            let page = extents::saved_for(view, id, after, EXTENTS_PER_PAGE)?;
            (after, has_more) = (page.last().copied(), page.len() == EXTENTS_PER_PAGE);
            for extent in page.into_iter().filter(is_unique) {
                let (table, stripe) = (StripeTable::of(view), extent.location.stripe);
                match table.usage(stripe)? {
                    Usage { shared: 0, saving: 0, .. } => bytes += extent.len(),
                    Usage { shared: 0, .. } => {
                        bytes += extent.len()
                            - table
                                .get(stripe)?
                                .map_or(0, |it| it.frames.saving(extent.location.range()))
                    }
                    _ => drop(with_clones.insert(stripe)),
                }
            }
            if stop() { Err(PoolError::Interrupted.into()) } else { Ok(()) }
        })?;
    }
    for stripe in with_clones {
        bytes += volume.read(|view| -> Result<u64> {
            let table = StripeTable::of(view);
            let kept =
                table.references(stripe, |key, record| !is_unique(&Extent::new(key, record)))?;
            let kept = Usage::of(&kept, table.get(stripe)?.as_ref().map(|it| &it.frames));
            Ok(table.usage(stripe)?.stored().saturating_sub(kept.stored()))
        })?;
    }
    Ok(bytes)
}
