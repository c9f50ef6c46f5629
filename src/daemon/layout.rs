//! What the journal knows of where the disks are. The pool's file is only a hint at that.

use std::collections::HashMap;
use std::path::Path;

use itertools::Itertools;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::location::Location;
use super::pool_file::{DiskEntry, PoolFile};
use crate::disk::Slot;
use crate::meta::{self, Key, Meta, Result, Table, Txn, View};
use crate::store::{Allowance, Bay, Places, Store};
use crate::sys::filesystem::FilesystemId;

/// A limit is recorded this part too low, so that it is not rewritten for every small change.
const LIMIT_SLACK_PART: u64 = 128;

#[derive(Default)]
pub struct Layout {
    /// In no particular order.
    pub disks: Vec<DiskEntry>,
    pub spares: Vec<DiskEntry>,
    /// Replacements that are under way. They lead from a disk that has retired to its successor.
    pub incoming: Vec<DiskEntry>,
    backings: Vec<Option<Backing>>,
}

/// The filesystem that a disk was last seen on.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Backing {
    /// Version 1 moves disks and leaves this record as it is.
    path: Location,
    filesystem: Option<FilesystemId>,
    size: u64,
    /// The bytes of shards that the disk can hold in all.
    limit: u64,
}

impl Backing {
    /// What to record of this measurement. One that is not exact only fills a gap.
    fn unless_like(self, old: Option<Self>, is_exact: bool) -> Self {
        let slack = self.limit / LIMIT_SLACK_PART;
        let still_holds = |old: &Self| {
            let is_near = self.limit.checked_sub(old.limit).is_some_and(|more| more <= 2 * slack);
            old.filesystem == self.filesystem && (is_near || !is_exact)
        };
        old.filter(still_holds).unwrap_or(Self { limit: self.limit - slack, ..self })
    }
}

fn numbered<T: DeserializeOwned>(view: &View, table: Table) -> Result<Vec<T>> {
    let prefix = Key::new(table);
    view.scan(&prefix, &prefix).map(|entry| Ok(entry?.1)).collect()
}

/// The slot whose location this is, if its disk is in use.
pub fn attached<'a>(bays: &'a [Bay], entry: &DiskEntry, pool: &Path) -> Option<(Slot, &'a Bay)> {
    let name = entry.name(pool);
    let mut all = Slot::first(bays.len()).zip(bays);
    all.find(|(_, bay)| bay.drive.name == name && bay.health.attachment().is_some())
}

impl Layout {
    pub fn read(meta: &Meta) -> Result<Self> {
        meta.read(|view| {
            Ok(Self {
                disks: numbered(view, Table::Location)?,
                spares: view.get(&Key::new(Table::Spare))?.unwrap_or_default(),
                incoming: view.get(&Key::new(Table::Incoming))?.unwrap_or_default(),
                backings: numbered(view, Table::Filesystem)?,
            })
        })
    }

    /// What single disks remember, for a pool that cannot be opened. None of it is certain.
    pub fn traced(store: &Store) -> Self {
        let incoming = meta::traces::<Vec<DiskEntry>>(store, &Key::new(Table::Incoming)).concat();
        let disks = meta::traces(store, &Key::new(Table::Location));
        Self { disks, incoming, ..Self::default() }
    }

    pub fn lists(&self, entry: &DiskEntry, pool: &Path) -> bool {
        self.disks.iter().any(|known| known.place(pool) == entry.place(pool))
    }

    /// Whether any disk is still where it was. If none is, they may be copies, and the other
    /// paths then lead to their originals.
    pub fn is_in_place(&self, bays: &[Bay], pool: &Path) -> bool {
        self.disks.iter().any(|known| attached(bays, known, pool).is_some())
    }

    /// Brings the journal up to date, and tells the disks' table. `approved` has the filesystems that
    /// spares and replacements were last found fit on.
    pub fn record(
        meta: &Meta,
        file: &PoolFile,
        pool: &Path,
        approved: &HashMap<DiskEntry, FilesystemId>,
    ) -> Result<()> {
        let (old, bays) = (Self::read(meta)?, meta.store.members.bays());
        let disks = old.disks_now(file, &bays, pool);
        let allowances = meta.store.members.allowances();
        let is_exact = meta.is_settled() && meta.store.is_complete();
        let backing = |disk: &DiskEntry| {
            let measured = attached(&bays, disk, pool).and_then(|(slot, bay)| {
                let filesystem = bay.filesystem.as_ref().map(|filesystem| filesystem.id);
                // A disk that has not answered is still on the filesystem that it was on.
                let filesystem = filesystem.or_else(|| old.backing(disk)?.filesystem);
                let Allowance { size, limit } = allowances[slot.index()]?;
                Some(Backing { path: disk.path.clone()?, filesystem, size, limit })
            });
            let old = old.backing(disk).cloned();
            measured.map_or(old.clone(), |measured| Some(measured.unless_like(old, is_exact)))
        };
        let of_outsider = |entry: &DiskEntry| match approved.get(entry) {
            Some(&id) => Some(Backing {
                path: entry.path.clone()?,
                filesystem: Some(id),
                size: u64::MAX,
                limit: u64::MAX,
            }),
            None => old.backing(entry).cloned(),
        };
        let backings = disks.iter().map(backing).chain(file.outsiders().map(of_outsider)).collect();
        let incoming = file.pending().map(|replacement| replacement.by.clone()).collect();
        let new = Self { disks, spares: file.spares.clone(), incoming, backings };
        new.publish(&meta.store, file, pool);
        let has_moved = (&new.disks, &new.incoming) != (&old.disks, &old.incoming);
        if !has_moved && new.spares == old.spares && new.backings == old.backings {
            return Ok(());
        }
        meta.maintain(|txn| {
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
    pub fn repeat_paths(meta: &Meta) -> Result<()> {
        let layout = Self::read(meta)?;
        meta.maintain(|txn| {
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
    fn disks_now(&self, file: &PoolFile, bays: &[Bay], pool: &Path) -> Vec<DiskEntry> {
        let is_in_place = self.is_in_place(bays, pool);
        let mut unlisted =
            self.disks.iter().filter(|known| is_in_place && !file.lists(known, pool));
        let vouched = |entry: &DiskEntry| {
            let is_known = entry.path.is_none() || self.lists(entry, pool) || file.is_chosen(entry);
            match is_known || attached(bays, entry, pool).is_some() {
                true => entry.clone(),
                false => unlisted.next().cloned().unwrap_or_default(),
            }
        };
        file.disks.iter().map(vouched).collect()
    }

    fn backing(&self, entry: &DiskEntry) -> Option<&Backing> {
        self.backings.iter().flatten().find(|backing| entry.path.as_ref() == Some(&backing.path))
    }

    /// Tells the disks' table where disks may be rebuilt, and how much those that are away can hold.
    pub fn publish(&self, store: &Store, file: &PoolFile, pool: &Path) {
        let backings =
            self.disks.iter().filter_map(|disk| Some((disk, self.backing(disk)?))).collect_vec();
        // Simulated disks move with the pool's directory.
        let beside_pool = std::cell::LazyCell::new(|| FilesystemId::of(pool).ok());
        let recorded =
            self.disks.iter().chain(file.outsiders()).map(|disk| match disk.mount_point {
                Some(_) => {
                    (disk.name(pool), self.backing(disk).and_then(|backing| backing.filesystem))
                }
                None => (disk.name(pool), *beside_pool),
            });
        let chosen = file.disks.iter().filter(|disk| file.is_chosen(disk));
        store.members.set_places(Places {
            chosen: recorded.chain(chosen.map(|disk| (disk.name(pool), None))).collect(),
            least_size: backings.iter().map(|(_, backing)| backing.size).min().unwrap_or(0),
            limits: backings
                .iter()
                .map(|(disk, backing)| (disk.name(pool), backing.limit))
                .collect(),
        });
    }
}
