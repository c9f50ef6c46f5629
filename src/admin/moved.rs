//! Looks for missing disks under other names: on the machine's other mounts, and beside their own.

use std::fs;

use super::layout;
use super::pool_file::PoolFile;
use super::status::Status;
use crate::backend::{DirectoryInfo, LABEL_NAME};
use crate::devices::{DeviceSet, SlotInfo};
use crate::format::{DiskEntry, Role};
use crate::prelude::*;
use crate::sys::mounts;

const COMMIT_LSN_FILE: &str = "index/floor";
const MAX_CANDIDATES: usize = 4096;
const TIMEOUT: Duration = Duration::from_secs(1);

/// Held by the thread that searches, so that a filesystem which hangs ties up only one.
static SEARCHING: Mutex<()> = Mutex::new(());

/// Keeps the number of the last record that the disks were stamped with. When all of them are
/// away, nothing else tells them from their backups.
pub fn remember_commit_lsn(devices: &DeviceSet, pool: &Path) {
    let commit_lsn = devices.watermarks().commit_lsn.number;
    if commit_lsn != remembered_commit_lsn(pool) {
        let _ = fs::write(pool.join(COMMIT_LSN_FILE), commit_lsn.to_string());
    }
}

pub fn remembered_commit_lsn(pool: &Path) -> u64 {
    fs::read_to_string(pool.join(COMMIT_LSN_FILE)).map_or(0, |text| text.parse().unwrap_or(0))
}

/// Fills in where the disks that are not in use have been found.
pub fn find(status: &mut Status, devices: &DeviceSet, file: &PoolFile) {
    let slots: Arc<[SlotInfo]> = devices.slots().into();
    if slots
        .iter()
        .all(|info| info.health.attachment().is_some() || info.record.role == Role::Removed)
    {
        return;
    }
    let (sender, found) = crossbeam_channel::bounded(slots.len());
    let (file, stored) = (file.clone(), devices.watermarks().stored_commits);
    let _ = std::thread::Builder::new().spawn(move || {
        let Some(_searching) = SEARCHING.try_lock_for(TIMEOUT) else { return };
        let labelled = candidates(&file, &slots).filter(|path| path.join(LABEL_NAME).exists());
        let wanted = labelled.filter_map(|path| {
            let info = DirectoryInfo::survey(&path).ok()?;
            let slot = info.label?.slot;
            let is_missing = slots.get(slot.index())?.health.attachment().is_none();
            (is_missing && is_current(&info, &slots, &stored, &file)).then_some((slot, path))
        });
        let _ = wanted.unique_by(|(slot, _)| *slot).try_for_each(|found| sender.send(found));
    });
    while let Ok((slot, path)) = found.recv_timeout(TIMEOUT) {
        if let Some(disk) = status.disk_mut(slot) {
            disk.found_at = path.to_str().map(Into::into);
        }
    }
}

/// Whether it is the disk of one of the pool's slots, and no older copy. `stored` has the commit that each
/// was stamped with.
pub fn is_current(
    info: &DirectoryInfo,
    slots: &[SlotInfo],
    stored: &[u64],
    file: &PoolFile,
) -> bool {
    info.label.filter(|label| label.pool == file.id).is_some_and(|label| {
        let least = stored
            .get(label.slot.index())
            .copied()
            .unwrap_or_else(|| remembered_commit_lsn(&file.pool));
        let fills = |it: &SlotInfo| {
            it.record.role != Role::Removed
                && it.identity.is_none_or(|known| known == label.identity)
        };
        info.commit_lsn >= least && slots.get(label.slot.index()).is_some_and(fills)
    })
}

fn candidates(file: &PoolFile, slots: &[SlotInfo]) -> impl Iterator<Item = PathBuf> + use<> {
    let pool = &file.pool;
    let is_missing = |entry: &&DiskEntry| layout::attached(slots, entry, pool).is_none();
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
