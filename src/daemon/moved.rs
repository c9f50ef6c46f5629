//! Looks for missing disks under other names: on the machine's other mounts, and beside their own.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use parking_lot::Mutex;

use super::pool_file::{DiskEntry, PoolFile};
use super::status::Status;
use crate::disk::{LABEL_NAME, Site, Slot};
use crate::store::{Bay, Store};
use crate::sys::mounts;

const FLOOR_FILE: &str = "index/floor";
const MAX_CANDIDATES: usize = 4096;
const PATIENCE: Duration = Duration::from_secs(1);

/// Held by the thread that searches, so that a filesystem which hangs ties up only one.
static SEARCHING: Mutex<()> = Mutex::new(());

/// Keeps the number of the last record that the disks were stamped with. When all of them are
/// away, nothing else tells them from their backups.
pub fn remember_floor(store: &Store, pool: &Path) {
    let floor = store.members.marks().floor.number;
    if floor != remembered_floor(pool) {
        let _ = fs::write(pool.join(FLOOR_FILE), floor.to_string());
    }
}

pub fn remembered_floor(pool: &Path) -> u64 {
    fs::read_to_string(pool.join(FLOOR_FILE)).ok().and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// Fills in where the disks that are not in use have been found.
pub fn find(status: &mut Status, store: &Store, file: &PoolFile, pool: &Path) {
    let bays: Arc<[Bay]> = store.members.bays().into();
    if bays.iter().all(|bay| bay.health.attachment().is_some()) {
        return;
    }
    let (sender, found) = crossbeam_channel::bounded(bays.len());
    let (file, pool, stored) = (file.clone(), pool.to_owned(), store.members.marks().floors_stored);
    let _ = std::thread::Builder::new().spawn(move || {
        let Some(_searching) = SEARCHING.try_lock_for(PATIENCE) else { return };
        let labelled =
            candidates(&file, &bays, &pool).filter(|path| path.join(LABEL_NAME).exists());
        let wanted = labelled.filter_map(|path| {
            let site = Site::survey(&path).ok()?;
            // One that has forgotten what the disk was stamped with is an older copy of it.
            let least = |slot: Slot| {
                stored.get(slot.index()).copied().unwrap_or_else(|| remembered_floor(&pool))
            };
            let label =
                site.label.filter(|it| it.pool == file.id && site.floor >= least(it.slot))?;
            let bay =
                bays.get(label.slot.index()).filter(|bay| bay.health.attachment().is_none())?;
            bay.identity.is_none_or(|known| known == label.identity).then_some((label.slot, path))
        });
        let _ = wanted.unique_by(|(slot, _)| *slot).try_for_each(|found| sender.send(found));
    });
    while let Ok((slot, path)) = found.recv_timeout(PATIENCE) {
        status.disks[slot.index()].found_at = path.to_str().map(Into::into);
    }
}

fn candidates(file: &PoolFile, bays: &[Bay], pool: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let is_missing = |entry: &&DiskEntry| super::layout::attached(bays, entry, pool).is_none();
    // Network filesystems and FUSE mounts, ours among them, may not answer.
    let local = mounts::here().unwrap_or_default().into_iter().filter(|mount| {
        mount.source.starts_with("/dev") || ["tmpfs", "zfs"].contains(&&*mount.kind)
    });
    let (targets, mut all) = (local.map(|mount| mount.target).collect_vec(), Vec::new());
    for entry in file.disks.iter().filter(is_missing) {
        let Some(path) = entry.directory(pool) else { continue };
        if let Some(Ok(inside)) =
            entry.mount_point.as_ref().map(|at| path.strip_prefix(pool.join(at)))
        {
            all.extend(targets.iter().map(|target| target.join(inside).components().collect()));
        }
        let siblings = path.parent().map(fs::read_dir).into_iter().flatten().flatten().flatten();
        let siblings = siblings.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        all.extend(siblings.take(MAX_CANDIDATES).map(|entry| entry.path()));
    }
    let listed = file.entries().filter_map(|entry| entry.directory(pool)).collect_vec();
    all.into_iter().unique().filter(move |path| !listed.contains(path)).take(MAX_CANDIDATES)
}
