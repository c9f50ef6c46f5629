//! The commands on snapshots. `kv/undo.rs` and `fs/extents.rs` say how a snapshot is kept.

mod apply;
mod diff;
mod held;
mod in_use;
mod receive;
mod send;
mod stream;

pub use diff::Difference;
pub use in_use::SnapshotsInUse;
pub use receive::Invalidation;
#[cfg(any(test, fuzzing))]
pub use stream::{StreamReader, StreamWriter};

use super::compare::Comparison;
use super::error::{FsError, Result, SnapshotError};
use super::{Fs, browse, catalog};
use crate::error::PoolError;
use crate::format::{
    SnapshotId, SnapshotKind, SnapshotLabel, SnapshotName, SnapshotRecord, SnapshotState,
};
use crate::kv::View;
use crate::prelude::*;
use crate::sys::{compact_date, unix_time};
use crate::volume::{Growth, OVERDRAFT, check_format_2};

/// Roughly what a key or an extent takes that a rollback restores, with the old value that is saved for undoing it.
const BYTES_PER_RESTORED_KEY: u64 = 128;

#[derive(Clone, Copy)]
pub struct Snapshots<'a>(&'a Fs);

/// One line of `snapshot list`. Fields may be added, but never changed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub name: SnapshotName,
    /// In seconds since 1970.
    pub created: u64,
    pub kind: SnapshotKind,
    /// The same in every pool that has received it.
    pub uuid: Uuid,
    /// The bytes of files that deleting it alone would free.
    pub unique_bytes: u64,
}

fn new_label(name: SnapshotName) -> SnapshotLabel {
    SnapshotLabel { name, uuid: Uuid::new_v4(), created: unix_time() }
}

impl<'a> Snapshots<'a> {
    pub(super) fn of(fs: &'a Fs) -> Self {
        Self(fs)
    }

    /// Oldest first.
    pub fn records(self) -> Result<Vec<SnapshotRecord>> {
        self.0.volume.read(|view| browse::snapshots(view, SnapshotId(0)).collect())
    }

    /// The stored bytes of files that only snapshots have.
    pub fn held_bytes(self) -> Result<u64> {
        Ok(self.0.volume.stripe_table(|table| table.held_by_snapshots())?)
    }

    /// It costs what the snapshots have saved.
    pub fn list(self, stop: impl Fn() -> bool) -> Result<Vec<SnapshotInfo>> {
        // What has just been deleted is not counted before that.
        self.0.reclaimer.reclaim(&stop)?;
        let (mut all, mut previous) = (Vec::new(), SnapshotId(0));
        for SnapshotRecord { snapshot, label: SnapshotLabel { name, uuid, created }, kind } in
            self.records()?
        {
            let unique_bytes = held::unique_bytes(&self.0.volume, previous, snapshot.id, &stop)?;
            all.push(SnapshotInfo { name, created, kind, uuid, unique_bytes });
            previous = snapshot.id;
        }
        Ok(all)
    }

    fn check_format(self) -> Result<()> {
        Ok(check_format_2(&self.0.volume)?)
    }

    fn sync(self) -> Result<()> {
        Ok(self
            .0
            .volume
            .sync_own_changes()
            .map_err(|why| PoolError::NotDurable(why.to_string()))?)
    }

    pub fn create(self, name: SnapshotName) -> Result<()> {
        self.add(new_label(name), SnapshotKind::Manual)
    }

    /// It is durable when this returns.
    pub fn add(self, label: SnapshotLabel, kind: SnapshotKind) -> Result<()> {
        self.check_format()?;
        self.0.admission.change(Growth::Saves, |txn| catalog::add(txn, label.clone(), kind))?;
        self.sync()
    }

    /// The reclaimer then gives its space back.
    pub fn delete(self, name: &SnapshotName) -> Result<()> {
        self.0.volume.write(|txn| match catalog::find(txn, name)? {
            record if self.0.in_use.contains(record.snapshot.id) => {
                Err(SnapshotError::InUse(name.clone()).into())
            }
            record => catalog::delete(txn, record),
        })?;
        self.sync()
    }

    /// Gives the live files the state of a snapshot, and returns the name of a new one that has theirs.
    /// The kernel must not have the pool mounted.
    pub fn roll_back(self, name: &SnapshotName, stop: impl Fn() -> bool) -> Result<SnapshotName> {
        let Fs { volume, reclaimer, .. } = self.0;
        let target = volume.read(|view| catalog::find(view, name))?.snapshot;
        self.finish_restoring(&stop)?;
        self.check_format().and_then(|()| reclaimer.reclaim(&stop))?;
        volume.commit_and_delete()?;
        let needed =
            Comparison { volume, from: None, to: Some(target) }.count()? * BYTES_PER_RESTORED_KEY;
        if needed > volume.space().writable_bytes() + OVERDRAFT {
            return Err(SnapshotError::NoRoom(needed).into());
        }
        let present = self.0.admission.change(Growth::Frees, |txn| {
            let present =
                unused_name(txn, &format!("before-rollback-{}", compact_date(unix_time())))?;
            let target = catalog::find(txn, name)?.snapshot;
            catalog::add(txn, new_label(present.clone()), SnapshotKind::Manual)?;
            txn.set_snapshots(SnapshotState { restoring: Some(target), ..txn.snapshots() });
            Ok(present)
        })?;
        self.finish_restoring(stop).and_then(|()| self.sync()).map(|()| present)
    }

    /// Finishes a rollback, or undoes a receive, that was cut short.
    pub fn finish_restoring(self, stop: impl Fn() -> bool) -> Result<()> {
        self.0.restorer.finish(stop)
    }

    /// Whether there is one to finish or to undo, or a receive is under way.
    pub fn is_restoring(self) -> bool {
        self.0.volume.read(View::snapshots).restoring.is_some()
    }

    /// `stem`, with a number after it if that is taken.
    pub fn unused_name(self, stem: &str) -> Result<SnapshotName> {
        self.0.volume.read(|view| unused_name(view, stem))
    }

    /// What has changed from one snapshot to another, or to the live files.
    pub fn diff(
        self,
        from: &SnapshotName,
        to: Option<&SnapshotName>,
    ) -> Result<impl Iterator<Item = Result<Difference>> + use<'a>> {
        let volume = &self.0.volume;
        let find = |name| volume.read(|view| catalog::find(view, name)).map(|it| it.snapshot);
        let to = to.map(find).transpose()?.or(volume.read(View::snapshots).restoring);
        Ok(diff::differences(Comparison { volume, from: Some(find(from)?), to }))
    }

    /// Writes a snapshot as a stream: whole, or what has changed `since` another.
    pub fn send(
        self,
        name: &SnapshotName,
        since: Option<&SnapshotName>,
        to: impl Write,
    ) -> Result<()> {
        let find = |name| self.0.volume.read(|view| catalog::find(view, name));
        let (record, base) = (find(name)?, since.map(find).transpose()?);
        let _in_use =
            base.iter().chain([&record]).map(|it| self.0.in_use.add(it.snapshot.id)).collect_vec();
        send::send(self.0, record, base, to)
    }

    /// Makes a stream a snapshot, and the live files the same. `invalidate` then hears what the kernel must
    /// forget. If it fails, the pool is as it was.
    pub fn receive(
        self,
        from: impl Read,
        stop: impl Fn() -> bool,
        invalidate: impl Fn(Invalidation),
    ) -> Result<SnapshotName> {
        self.check_format()?;
        let name = receive::receive(self.0, from, &stop, &invalidate)?;
        self.sync().map(|()| name)
    }
}

fn unused_name(view: &View, stem: &str) -> Result<SnapshotName> {
    let taken: BTreeSet<_> =
        browse::snapshots(view, SnapshotId(0)).map_ok(|it| it.label.name).try_collect()?;
    let names = [stem.to_owned()]
        .into_iter()
        .chain((2..taken.len() + 2).map(|number| format!("{stem}.{number}")));
    names
        .flat_map(SnapshotName::try_from)
        .find(|name| !taken.contains(name))
        .ok_or(FsError::Invalid)
}
