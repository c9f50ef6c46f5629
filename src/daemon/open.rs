//! Opens a pool on the disks that its journal names, wherever the pool's file points.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;

use super::layout::Layout;
use super::pool::{INDEX, Lock, PoolDir};
use super::pool_file::{self, DiskEntry, PoolFile};
use crate::fs::Fs;
use crate::meta::{Access, Meta};
use crate::store::{Bay, Drive, Health, Settings, Store};

/// Each disk that is found may know of later ones.
const MAX_ROUNDS: usize = 8;

pub struct Opened {
    /// With the corrections, which are not stored yet.
    pub file: PoolFile,
    pub corrections: Vec<Correction>,
    pub store: Arc<Store>,
    pub fs: crate::fs::Result<Arc<Fs>>,
}

/// A path in the pool's file, and the journal's that is used instead.
pub struct Correction {
    pub listed: String,
    pub recorded: String,
}

pub fn open(pool: &PoolDir, lock: &Lock, settings: Settings, access: Access) -> Result<Opened> {
    let (mut file, pool, mut corrections) = (pool.current_file(lock)?, pool.path(), Vec::new());
    for round in 1.. {
        let store = file.open_store(pool, &pool.join(pool_file::NAME), settings)?;
        let meta = Meta::open(store.clone(), Some(&pool.join(INDEX)), access);
        let read = meta.and_then(|meta| Ok((Layout::read(&meta)?, meta)));
        let bays = store.members.bays();
        let mut search = Search { pool, file: &mut file, bays: &bays, settings, made: Vec::new() };
        match &read {
            _ if round > MAX_ROUNDS => {}
            Ok((layout, _)) => search.follow(layout, true),
            Err(_) => search.follow(&Layout::traced(&store), false),
        }
        let made = search.made;
        if made.is_empty() {
            let fs = read.map_err(Into::into).and_then(|(layout, meta)| {
                layout.publish(&store, &file, pool);
                // They were taken for lost before it was known where disks belong.
                if !store.members.lost().is_empty() {
                    store.members.survey(Settings::GLANCE);
                }
                Fs::open(meta).map(Arc::new)
            });
            return Ok(Opened { file, corrections, store, fs });
        }
        corrections.extend(made);
        read.inspect(|(_, meta)| meta.release()).ok();
        store.members.release_all();
    }
    unreachable!("the last round makes no correction")
}

/// One round of corrections to the pool's file.
struct Search<'a> {
    pool: &'a Path,
    file: &'a mut PoolFile,
    bays: &'a [Bay],
    settings: Settings,
    made: Vec<Correction>,
}

impl Search<'_> {
    /// Unless the layout `is_certain`, only paths where a disk is found are followed.
    fn follow(&mut self, layout: &Layout, is_certain: bool) {
        if !layout.is_in_place(self.bays, self.pool) {
            return;
        }
        let mut empty = Vec::new();
        for entry in layout.disks.iter().chain(&layout.incoming).unique() {
            let Some(drive) = self.drive_unless_listed(entry) else { continue };
            let Some((label, recency)) = drive.identify() else {
                empty.extend((is_certain && layout.lists(entry, self.pool)).then_some(entry));
                continue;
            };
            let Some(bay) = self.bays.get(label.slot.index()) else { continue };
            let is_former =
                bay.identity.is_some_and(|known| known.generation > label.identity.generation);
            let wrong = match bay.health.attachment() {
                _ if is_former => None,
                Some(_) => self.position(bay).filter(|_| recency > bay.recency),
                // Slots trade locations, so the wrong path may stand for another slot.
                None => [bay]
                    .into_iter()
                    .chain(self.bays)
                    .find_map(|bay| self.stray(bay, layout))
                    .or(self.position(bay)),
            };
            self.correct(wrong, entry);
        }
        // A path that may only be unmounted is kept, since the user may have moved the disk there.
        let is_wrong = |bay: &&Bay| match bay.health {
            Health::Lost { .. } => true,
            Health::Offline(_) => bay.drive.identify().is_some(),
            _ => false,
        };
        for entry in empty {
            let wrong =
                self.bays.iter().find_map(|bay| self.stray(bay, layout).filter(|_| is_wrong(&bay)));
            self.correct(wrong, entry);
        }
    }

    fn drive_unless_listed(&self, entry: &DiskEntry) -> Option<Arc<Drive>> {
        if entry.path.is_none() || self.file.lists(entry, self.pool) {
            return None;
        }
        let (witness, deadline) = (self.pool.join(pool_file::NAME), self.settings.deadline);
        let disk = self.file.open_disk(entry, self.pool, &witness, deadline).ok()?;
        Some(Drive::new(entry.name(self.pool), disk, deadline))
    }

    /// Where the file lists this location, unless `recover` has put it there on purpose.
    fn position(&self, bay: &Bay) -> Option<usize> {
        self.file.disks.iter().position(|entry| {
            entry.path.is_some()
                && !self.file.is_chosen(entry)
                && entry.name(self.pool) == bay.drive.name
        })
    }

    /// The same, for a location that has no disk in use and that the journal does not know.
    fn stray(&self, bay: &Bay, layout: &Layout) -> Option<usize> {
        let is_unknown = |&at: &usize| !layout.lists(&self.file.disks[at], self.pool);
        self.position(bay).filter(|at| bay.health.attachment().is_none() && is_unknown(at))
    }

    fn correct(&mut self, wrong: Option<usize>, recorded: &DiskEntry) {
        let Some(at) = wrong else { return };
        let listed = std::mem::replace(&mut self.file.disks[at], recorded.clone());
        self.file.spares.retain(|spare| spare.path != recorded.path);
        self.file.replacements.retain(|replacement| replacement.by.path != recorded.path);
        let [listed, recorded] = [&listed, recorded].map(|entry| entry.name(self.pool));
        self.made.push(Correction { listed, recorded });
    }
}
