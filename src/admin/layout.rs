//! What the journal knows of where the disks are. The pool's file is only a hint at that.

use super::pool_file::PoolFile;
use crate::devices::{DeviceSet, DiskPlaces, SlotInfo};
use crate::error::Result;
use crate::format::{BackingRecord, DiskEntry, Key, Slot, Table};
use crate::journal::find_unconfirmed;
use crate::kv::{Txn, View};
use crate::prelude::*;
use crate::sys::FilesystemId;
use crate::volume::{DiskLimit, Volume};

/// A disk's limit is recorded one part in this many too low, so that it is not rewritten for every
/// small change.
const LIMIT_SLACK_PART: u64 = 128;

/// The filesystems that spares and replacements were last found fit on.
pub type Approvals = HashMap<DiskEntry, FilesystemId>;

#[derive(Default)]
pub struct Layout {
    /// In no particular order.
    pub disks: Vec<DiskEntry>,
    pub spares: Vec<DiskEntry>,
    /// Replacements that are under way. They lead from a disk that has retired to its successor.
    pub incoming: Vec<DiskEntry>,
    backings: Vec<Option<BackingRecord>>,
}

/// What to record of this measurement. One that is not exact only fills a gap.
fn to_record(measured: BackingRecord, old: Option<BackingRecord>, is_exact: bool) -> BackingRecord {
    let slack = measured.limit / LIMIT_SLACK_PART;
    let still_holds = |old: &BackingRecord| {
        let is_near = measured.limit.checked_sub(old.limit).is_some_and(|more| more <= 2 * slack);
        old.filesystem == measured.filesystem && (is_near || !is_exact)
    };
    old.filter(still_holds).unwrap_or(BackingRecord { limit: measured.limit - slack, ..measured })
}

fn numbered<T: DeserializeOwned>(view: &View, table: Table) -> Result<Vec<T>> {
    let prefix = Key::new(table);
    view.scan(&prefix, &prefix).map(|entry| Ok(entry?.1)).collect()
}

/// The slot whose location this is, if its disk is in use.
pub fn attached<'a>(
    slots: &'a [SlotInfo],
    entry: &DiskEntry,
    pool: &Path,
) -> Option<(Slot, &'a SlotInfo)> {
    let name = entry.name(pool);
    let info = slots
        .iter()
        .find(|info| info.device.name() == name && info.health.attachment().is_some())?;
    Some((info.slot, info))
}

impl Layout {
    pub fn read(volume: &Volume) -> Result<Self> {
        volume.read(|view| {
            Ok(Self {
                disks: numbered(view, Table::Location)?,
                spares: view.get(&Key::new(Table::Spare))?.unwrap_or_default(),
                incoming: view.get(&Key::new(Table::Incoming))?.unwrap_or_default(),
                backings: numbered(view, Table::Filesystem)?,
            })
        })
    }

    /// What single disks remember, for a pool that cannot be opened. None of it is certain.
    pub fn unconfirmed(devices: &DeviceSet) -> Self {
        let incoming =
            find_unconfirmed::<Vec<DiskEntry>>(devices, &Key::new(Table::Incoming)).concat();
        let disks = find_unconfirmed(devices, &Key::new(Table::Location));
        Self { disks, incoming, ..Self::default() }
    }

    pub fn lists(&self, entry: &DiskEntry, pool: &Path) -> bool {
        self.disks.iter().any(|known| known.place(pool) == entry.place(pool))
    }

    /// Whether any disk is still where it was. If none is, they may be copies, and the other
    /// paths then lead to their originals.
    pub fn is_in_place(&self, slots: &[SlotInfo], pool: &Path) -> bool {
        self.disks.iter().any(|known| attached(slots, known, pool).is_some())
    }

    /// Brings the journal up to date, and tells the device set.
    pub fn record(volume: &Volume, file: &PoolFile, approved: &Approvals) -> Result<()> {
        let (pool, old, slots) = (&file.pool, Self::read(volume)?, volume.devices().slots());
        let disks = old.disks_now(file, &slots, pool);
        let limits = volume.space().limits();
        let is_exact = volume.is_settled() && volume.devices().is_complete();
        let backing = |disk: &DiskEntry| {
            let measured = attached(&slots, disk, pool).and_then(|(slot, info)| {
                let filesystem = info.filesystem.as_ref().map(|filesystem| filesystem.id);
                // A disk that has not answered is still on the filesystem that it was on.
                let filesystem = filesystem.or_else(|| old.backing(disk)?.filesystem);
                let DiskLimit { size, limit } = (*limits.by_slot.get(slot.index())?)?;
                Some(BackingRecord { path: disk.path.clone()?, filesystem, size, limit })
            });
            let old = old.backing(disk).cloned();
            measured.map_or(old.clone(), |measured| Some(to_record(measured, old, is_exact)))
        };
        let of_candidate = |entry: &DiskEntry| {
            let Some(&id) = approved.get(entry) else { return old.backing(entry).cloned() };
            let (path, filesystem) = (entry.path.clone()?, Some(id));
            Some(BackingRecord { path, filesystem, size: u64::MAX, limit: u64::MAX })
        };
        let backings =
            disks.iter().map(backing).chain(file.candidates().map(of_candidate)).collect();
        let incoming = file.pending().map(|replacement| replacement.by.clone()).collect();
        let new = Self { disks, spares: file.spares.clone(), incoming, backings };
        new.publish(volume, file);
        let has_moved = (&new.disks, &new.incoming) != (&old.disks, &old.incoming);
        if !has_moved && new.spares == old.spares && new.backings == old.backings {
            return Ok(());
        }
        volume.update(|txn| {
            if has_moved {
                new.put_paths(txn);
            }
            txn.put(Key::new(Table::Spare), &new.spares);
            for (number, backing) in new.backings.iter().enumerate() {
                txn.put(Key::new(Table::Filesystem).number(number as u64), backing);
            }
            for number in new.backings.len()..old.backings.len() {
                txn.delete(Key::<()>::new(Table::Filesystem).number(number as u64));
            }
            Ok(())
        })
    }

    /// Repeats the paths in the newest record, where they can be found without a checkpoint.
    pub fn repeat_paths(volume: &Volume) -> Result<()> {
        let layout = Self::read(volume)?;
        volume.update(|txn| {
            layout.put_paths(txn);
            Ok(())
        })
    }

    fn put_paths(&self, txn: &mut Txn) {
        for (number, disk) in self.disks.iter().enumerate() {
            txn.put(Key::new(Table::Location).number(number as u64), disk);
        }
        txn.put(Key::new(Table::Incoming), &self.incoming);
    }

    /// A path that is only in the file counts once a disk has been found there.
    fn disks_now(&self, file: &PoolFile, slots: &[SlotInfo], pool: &Path) -> Vec<DiskEntry> {
        let is_in_place = self.is_in_place(slots, pool);
        let mut unlisted = self.disks.iter().filter(|known| is_in_place && !file.lists(known));
        let confirmed = |entry: &DiskEntry| {
            let is_known = entry.path.is_none() || self.lists(entry, pool) || file.is_chosen(entry);
            match is_known || attached(slots, entry, pool).is_some() {
                true => entry.clone(),
                false => unlisted.next().cloned().unwrap_or_default(),
            }
        };
        file.disks.iter().map(confirmed).collect()
    }

    fn backing(&self, entry: &DiskEntry) -> Option<&BackingRecord> {
        self.backings.iter().flatten().find(|backing| entry.path.as_ref() == Some(&backing.path))
    }

    /// Tells the device set where disks may be rebuilt, and how much those that are away can
    /// hold.
    pub fn publish(&self, volume: &Volume, file: &PoolFile) {
        let pool = &file.pool;
        let backings =
            self.disks.iter().filter_map(|disk| Some((disk, self.backing(disk)?))).collect_vec();
        // Simulated disks move with the pool's directory.
        let beside_pool = std::cell::LazyCell::new(|| FilesystemId::of(pool).ok());
        let filesystem = |disk: &DiskEntry| match disk.mount_point {
            Some(_) => self.backing(disk).and_then(|backing| backing.filesystem),
            None => *beside_pool,
        };
        let recorded = self.disks.iter().chain(file.candidates());
        let recorded = recorded.map(|disk| (disk.name(pool), filesystem(disk)));
        let chosen = file.disks.iter().filter(|disk| file.is_chosen(disk));
        let limits = backings.iter().map(|(disk, backing)| (disk.name(pool), backing.limit));
        volume.space().set_recorded_limits(limits.collect());
        volume.devices().set_places(DiskPlaces {
            chosen: recorded.chain(chosen.map(|disk| (disk.name(pool), None))).collect(),
            least_size: backings.iter().map(|(_, backing)| backing.size).min().unwrap_or(0),
            shard_bytes: volume.space().limits().shard_bytes.clone(),
        });
    }
}
