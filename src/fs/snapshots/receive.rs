//! Makes a stream a snapshot, all at once or not at all.
//!
//! It takes a temporary snapshot, and sets the intent to go back there. Readers see that snapshot while the
//! stream changes the live keys. One transaction then takes the new snapshot and drops the intent.

use super::apply::Applier;
use super::diff::differences;

use super::stream::StreamReader;
use crate::error::PoolError;
use crate::format::{
    Ino, InodePart, Snapshot, SnapshotId, SnapshotKind, SnapshotLabel, SnapshotName, SnapshotState,
    StreamRecord,
};
use crate::fs::compare::Comparison;
use crate::fs::error::{FsError, Result, SnapshotError};
use crate::fs::{Fs, ShouldStop, browse, catalog};
use crate::prelude::*;
use crate::volume::Growth;

/// What the kernel may have cached, and a receive has changed.
pub enum Invalidation<'a> {
    Inode(Ino),
    Entry { directory: Ino, name: &'a [u8] },
}

pub fn receive(
    fs: &Fs,
    from: impl Read,
    stop: ShouldStop,
    invalidate: &dyn Fn(Invalidation),
) -> Result<SnapshotName> {
    let mut stream = StreamReader::new(from)?;
    let Some(StreamRecord::Begin { snapshot: mut label, base }) = stream.next_record()? else {
        return Err(SnapshotError::Damaged("it has no beginning".into()).into());
    };
    // Both pools' schedules give the same names.
    if fs
        .volume
        .read(|view| browse::find_snapshot(view, label.name.as_bytes()))?
        .is_some_and(|it| it.kind == SnapshotKind::Scheduled)
    {
        label.name = fs.snapshots().unused_name(&label.name.to_string())?;
    }
    fs.restorer.finish(stop)?;
    // Checked early too, so that a wrong command keeps no user from writing.
    let _base_stays = fs.in_use.add(check_base(fs, &label, base.as_ref())?.id);
    fs.reclaimer.reclaim(stop)?;
    let guard = fs.restorer.begin_receive(stop)?;
    let before = fs.admission.change_unguarded(Growth::Saves, |txn| {
        let before = catalog::add(txn, label.clone(), SnapshotKind::Temporary)?;
        txn.set_snapshots(SnapshotState { restoring: Some(before), ..txn.snapshots() });
        Ok(before)
    })?;
    let _next_stays = fs.in_use.add(before.id.next());
    let mut apply = || {
        let base = check_base(fs, &label, base.as_ref())?;
        fs.numbers.give_back(&fs.volume)?;
        let applier = Applier::new(fs);
        while let Some(record) = stream.next_record()? {
            if stop() {
                return Err(PoolError::Interrupted.into());
            }
            applier.apply(record)?;
        }
        applier.delete_unnamed(before)?;
        fs.admission.change_unguarded(Growth::Frees, |txn| {
            catalog::end_restoring(txn)?;
            Ok((base, catalog::add(txn, label.clone(), SnapshotKind::Received)?))
        })
    };
    let applied = apply();
    // Writers stay out until then, since the kernel would append at a size that it has cached.
    if let Ok((base, received)) = applied
        && let Err(error) = tell_kernel(
            fs,
            Comparison { volume: &fs.volume, from: Some(base), to: Some(received) },
            invalidate,
        )
    {
        log::error!(
            "the kernel may show files as they were before the receive, so mount the pool again: {error}"
        );
    }
    drop(guard);
    applied.inspect_err(|_: &FsError| {
        let undone = fs.restorer.finish(stop).and_then(|()| fs.reclaimer.reclaim(stop));
        if let Err(error) = undone.and_then(|()| Ok(fs.volume.commit_and_delete()?)) {
            log::warn!("what was received is not undone yet: {error}");
        }
    })?;

    Ok(label.name)
}

/// Returns the snapshot that the stream builds on, if the live files are the same as that.
fn check_base(fs: &Fs, label: &SnapshotLabel, base: Option<&SnapshotLabel>) -> Result<Snapshot> {
    let records: Vec<_> =
        fs.volume.read(|view| browse::snapshots(view, SnapshotId(0)).try_collect())?;
    let find = |label: &SnapshotLabel| records.iter().find(|it| it.label.uuid == label.uuid);
    if find(label).is_some() {
        return Err(SnapshotError::AlreadyReceived(label.name.clone()).into());
    }
    let Some(base) = base else {
        return if fs.attributes(Ino::ROOT)?.size == 0 {
            Ok(Snapshot::EMPTY)
        } else {
            Err(SnapshotError::NotEmpty.into())
        };
    };
    let base = find(base).ok_or_else(|| SnapshotError::WrongBase(base.name.clone()))?;
    // A directory's own line says less than those of its entries.
    let found: Vec<_> =
        differences(Comparison { volume: &fs.volume, from: Some(base.snapshot), to: None })
            .take(2)
            .try_collect()?;
    match found.last() {
        Some(difference) => {
            Err(SnapshotError::Changed(base.label.name.clone(), difference.path().into()).into())
        }
        None => Ok(base.snapshot),
    }
}

fn tell_kernel(fs: &Fs, comparison: Comparison, invalidate: &dyn Fn(Invalidation)) -> Result<()> {
    for key in
        comparison.keys().filter_ok(|key| key.ino == Ino::ROOT || fs.reclaimer.holds(key.ino))
    {
        let key = key?;
        if key.part == InodePart::Listed {
            let (directory, entries) = comparison.entry(key)?;
            entries
                .iter()
                .flatten()
                .for_each(|entry| invalidate(Invalidation::Entry { directory, name: &entry.name }));
        } else if key.part == InodePart::Inode {
            invalidate(Invalidation::Inode(key.ino));
        }
    }

    Ok(())
}
