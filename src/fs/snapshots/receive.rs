//! Makes a stream a snapshot, all at once or not at all.
//!
//! It takes a temporary snapshot, and sets the intent to go back there. Readers see that snapshot while the
//! stream changes the live keys. One transaction then takes the new snapshot and drops the intent.

use super::apply::Applier;
use super::diff::differences;
use super::send::changed_entry;
use super::stream::StreamReader;
use crate::error::PoolError;
use crate::format::{
    Ino, InodePart, Snapshot, SnapshotId, SnapshotKind, SnapshotLabel, SnapshotName, SnapshotState,
    StreamRecord,
};
use crate::fs::compare::{Comparison, linked};
use crate::fs::error::{FsError, Result, SnapshotError};
use crate::fs::{Fs, ShouldStop, browse, catalog};
use crate::prelude::*;
use crate::volume::Growth;

/// What the kernel may have cached, and a receive has changed.
pub enum Stale<'a> {
    Inode(Ino),
    Entry { directory: Ino, name: &'a [u8] },
}

pub fn receive(
    fs: &Fs,
    from: impl Read,
    stop: ShouldStop,
    on_stale: &dyn Fn(Stale),
) -> Result<SnapshotName> {
    let mut stream = StreamReader::new(from)?;
    let Some(StreamRecord::Begin { snapshot: label, base }) = stream.next_record()? else {
        return Err(SnapshotError::Damaged("it has no beginning".into()).into());
    };
    let guard = fs.restorer.begin_receive(stop)?;
    // Checked early too, so that a wrong command keeps no user from writing.
    check_base(fs, &label, base.as_ref())?;
    fs.reclaimer.reclaim(stop)?;
    let before = fs.admission.change(Growth::Saves, |txn| {
        let before = catalog::add(txn, label.clone(), SnapshotKind::Temporary)?;
        txn.set_snapshots(SnapshotState { restoring: Some(before), ..txn.snapshots() });
        Ok(before)
    })?;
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
        fs.admission.change_for_receive(Growth::Frees, |txn| {
            catalog::end_restoring(txn)?;
            Ok((base, catalog::add(txn, label.clone(), SnapshotKind::Received)?))
        })
    };
    let applied = apply();
    drop(guard);
    let (base, received) = applied.inspect_err(|_: &FsError| {
        let undone = fs.restorer.finish(stop).and_then(|()| fs.reclaimer.reclaim(stop));
        if let Err(error) = undone.and_then(|()| Ok(fs.volume.commit_and_delete()?)) {
            log::warn!("what was received is not undone yet: {error}");
        }
    })?;
    tell_kernel(
        fs,
        Comparison { volume: &fs.volume, from: Some(base), to: Some(received) },
        on_stale,
    )?;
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

fn tell_kernel(fs: &Fs, comparison: Comparison, on_stale: &dyn Fn(Stale)) -> Result<()> {
    for key in
        comparison.keys().filter_ok(|key| key.ino == Ino::ROOT || fs.reclaimer.holds(key.ino))
    {
        let key = key?;
        if key.part == InodePart::Listed {
            let (directory, entries) = changed_entry(comparison, key)?;
            entries
                .iter()
                .flatten()
                .for_each(|entry| on_stale(Stale::Entry { directory, name: &entry.name }));
        } else if key.part == InodePart::Inode {
            on_stale(Stale::Inode(key.ino));
        }
    }
    // The kernel does not know that these have lost their last link, so it might hold them for ever.
    for key in comparison.keys_of(InodePart::Inode).filter_ok(|key| fs.reclaimer.holds(key.ino)) {
        let ino = key?.ino;
        if comparison.read(|_, to| linked(to, ino))?.is_none() {
            fs.reclaimer.forget(ino, u64::MAX);
        }
    }
    Ok(())
}
