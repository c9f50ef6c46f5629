//! Names the files that have bytes in a stripe, live or in a snapshot.

use super::browse::{self, CONTROL_NAME, SNAPSHOTS_NAME};
use super::error::{FsError, Result};
use super::{directory, extents};
use crate::format::{ExtentKey, Ino, SnapshotId, StripeId};
use crate::kv::View;
use crate::prelude::*;

/// Extents that are looked at for each path that may be added.
const EXTENTS_PER_PATH: usize = 4;

/// Up to `limit` of their paths from the root. Live files are the last to be left out.
pub fn paths_in(view: &View, stripes: &[StripeId], limit: usize) -> Result<BTreeSet<Vec<u8>>> {
    let snapshots: Vec<_> = browse::snapshots(view, SnapshotId(0)).try_collect()?;
    // For each file, the snapshots from the first to the last that may have such bytes.
    let (mut live, mut saved, mut looks) =
        (BTreeSet::new(), BTreeSet::new(), 0..limit * EXTENTS_PER_PATH);
    for &stripe in stripes {
        let mut next = ExtentKey::FIRST;
        while let Some(extent) = extents::in_stripe(view, stripe, next).next().transpose()?
            && looks.next().is_some()
        {
            let ino = extent.key.ino;
            live.extend(extent.key.saved_for.is_none().then_some(ino));
            let others = extents::in_stripe(view, stripe, extent.key).take(limit);
            let alike = others.take_while(|it| {
                it.as_ref().is_ok_and(|it| {
                    ExtentKey { start: 0, ..it.key } == ExtentKey { start: 0, ..extent.key }
                })
            });
            let oldest = alike.flatten().min_by_key(|it| it.written_after).unwrap_or(extent);
            let has_it = snapshots.iter().positions(|it| oldest.is_in(it.snapshot.id));
            saved.extend(has_it.take(limit.saturating_sub(saved.len())).map(|at| (at, ino)));
            next = ExtentKey { ino: Ino(ino.0 + 1), start: 0, ..extent.key };
        }
    }
    let live = live.into_iter().map(|ino| (Vec::new(), view.snapshots().restoring, ino));
    let saved = saved.into_iter().map(|(at, ino)| {
        let record = &snapshots[at];
        (
            format!("/{CONTROL_NAME}/{SNAPSHOTS_NAME}/{}", record.label.name).into_bytes(),
            Some(record.snapshot),
            ino,
        )
    });
    let mut paths = BTreeSet::new();
    for (prefix, snapshot, ino) in live.chain(saved).take(limit) {
        match directory::path(view.as_of(snapshot), ino) {
            Err(FsError::NotFound) => {}
            path => paths.extend(
                Some(path?).filter(|it| !it.is_empty()).map(|path| [prefix, path].concat()),
            ),
        }
    }
    Ok(paths)
}
