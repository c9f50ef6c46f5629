//! The snapshots' records: adds one, deletes one, and lets go of what only deleted ones had.

use super::error::{FsError, Result, SnapshotError};
use super::extents::{self, Extent};
use super::{EXTENTS_PER_TXN, browse, references};
use crate::format::{
    ExtentKey, Ino, Key, MAX_SNAPSHOTS, References, Snapshot, SnapshotId, SnapshotKind,
    SnapshotLabel, SnapshotName, SnapshotRecord, SnapshotState, Table, keys,
};
use crate::kv::{Txn, View};
use crate::prelude::*;

pub fn find(view: &View, name: &SnapshotName) -> Result<SnapshotRecord> {
    Ok(browse::find_snapshot(view, name.as_bytes())?
        .ok_or_else(|| SnapshotError::NotFound(name.clone()))?)
}

/// Fails unless a snapshot of this name could be added.
pub fn check_room(view: &View, name: &SnapshotName) -> Result<()> {
    let names: Vec<_> =
        browse::snapshots(view, SnapshotId(0)).map_ok(|it| it.label.name).try_collect()?;
    if names.contains(name) {
        return Err(SnapshotError::Exists(name.clone()).into());
    }
    if names.len() >= MAX_SNAPSHOTS { Err(SnapshotError::TooMany.into()) } else { Ok(()) }
}

/// Makes the live files a snapshot. It changes a few keys, however many files there are.
pub fn add(txn: &mut Txn, label: SnapshotLabel, kind: SnapshotKind) -> Result<Snapshot> {
    check_room(txn, &label.name)?;
    let state = txn.snapshots();
    let id = Some(state.last.next())
        .filter(|&id| id < SnapshotId::LIMIT)
        .ok_or(SnapshotError::NoNumbers)?;
    let all = Key::<()>::new(Table::Inode);
    let last = txn.scan_back(&all, &all.clone().number(u64::MAX)).next().transpose()?;
    let above = Ino(last.ok_or(FsError::NotFound)?.0.number()?.saturating_add(1));
    // A rollback can bring back any inode of an earlier snapshot, so the limit never falls.
    let snapshot =
        Snapshot { id, inode_limit: state.newest.map_or(above, |it| it.inode_limit.max(above)) };
    txn.put(keys::snapshot(id), &SnapshotRecord { snapshot, label, kind });
    txn.set_snapshots(SnapshotState { last: id, newest: Some(snapshot), ..state });
    Ok(snapshot)
}

/// Hides a snapshot at once. [`release_some`] does the rest.
pub fn delete(txn: &mut Txn, record: SnapshotRecord) -> Result<()> {
    let state = txn.snapshots();
    if state.restoring == Some(record.snapshot) {
        return Err(SnapshotError::BeingRestored(record.label.name).into());
    }
    txn.put(
        keys::snapshot(record.snapshot.id),
        &SnapshotRecord { kind: SnapshotKind::Deleted, ..record },
    );
    txn.set_snapshots(SnapshotState { deleted: state.deleted.saturating_add(1), ..state });
    Ok(())
}

/// Has readers see the live keys again.
pub fn end_restoring(txn: &mut Txn) -> Result<()> {
    let mut state = txn.snapshots();
    let Some(Snapshot { id, .. }) = state.restoring.take() else { return Ok(()) };
    txn.set_snapshots(state);
    let temporary = txn.get(&keys::snapshot(id))?.filter(|it| it.kind == SnapshotKind::Temporary);
    temporary.map_or(Ok(()), |record| delete(txn, record))
}

/// How far the lists of one deleted snapshot have been emptied. The index walks slowly through keys that
/// have just been deleted.
#[derive(Clone, Default, PartialEq)]
pub struct ReleaseCursor {
    extent: Option<Extent>,
    key: Vec<u8>,
}

/// Lets go of some of what was saved for the oldest deleted snapshot, and in the end of its record. What
/// the snapshot before it has been reading passes to that one.
pub fn release_some(txn: &mut Txn, cursor: &mut ReleaseCursor) -> Result<()> {
    let (mut previous, mut deleted, state) = (None, None, txn.snapshots());
    for entry in txn.scan(&keys::snapshots(), &keys::snapshots()) {
        match entry?.1 {
            SnapshotRecord { snapshot, kind: SnapshotKind::Deleted, .. } => {
                deleted = Some(snapshot);
                break;
            }
            kept => previous = Some(kept.snapshot),
        }
    }
    let Some(snapshot @ Snapshot { id, .. }) = deleted else {
        txn.set_snapshots(SnapshotState { deleted: 0, ..state });
        return Ok(());
    };
    let start = mem::take(cursor);
    let extents = extents::saved_for(txn, id, start.extent, EXTENTS_PER_TXN)?;
    for &extent in &extents {
        extent.delete(txn)?;
        match previous.map(|it| it.id).filter(|&previous| extent.is_in(previous)) {
            Some(id) => Extent { key: ExtentKey { saved_for: Some(id), ..extent.key }, ..extent }
                .put(txn)?,
            None => references::release(txn, extent, References::NONE)?,
        }
    }
    let budget = 4 * (EXTENTS_PER_TXN - extents.len());
    let released = txn.release_saved(id, previous, &start.key, budget)?;
    if released.len() == budget {
        *cursor = ReleaseCursor {
            extent: extents.last().copied().or(start.extent),
            key: released.last().unwrap_or(&start.key).clone(),
        };
    } else if start == ReleaseCursor::default() {
        // Only a look from the start sees what has been saved meanwhile.
        txn.delete(keys::snapshot(id));
        let newest = if state.newest == Some(snapshot) { previous } else { state.newest };
        txn.set_snapshots(SnapshotState {
            newest,
            deleted: state.deleted.saturating_sub(1),
            ..state
        });
    }
    Ok(())
}
