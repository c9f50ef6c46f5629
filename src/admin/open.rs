//! Opens a pool on the disks that its journal names, wherever the pool's file points.

use anyhow::Result;

use super::INDEX;
use super::layout::Layout;
use super::pool_file::PoolFile;
use crate::backend::ProbeResult;
use crate::crypto::Passphrase;
use crate::devices::{DeviceSet, DiskSettings, Health, SlotInfo};
use crate::error::PoolError;
use crate::format::{DiskEntry, MAX_SLOTS};
use crate::fs::Fs;
use crate::journal::Access;
use crate::kv::IndexOptions;
use crate::prelude::*;
use crate::volume::{Volume, open_volume};

/// Bounds the search for disks. Each disk that is found may know of later ones.
const MAX_ROUNDS: usize = 8;
const OBSERVER_ATTEMPTS: usize = 3;

pub struct Opened {
    /// With the corrections, which are not stored yet.
    pub file: PoolFile,
    pub corrections: Vec<Correction>,
    pub devices: Arc<DeviceSet>,
    pub fs: crate::fs::Result<Arc<Fs>>,
}

/// A path in the pool's file, and the journal's that is used instead.
pub struct Correction {
    pub listed: String,
    pub recorded: String,
}

#[derive(Clone, Copy)]
pub struct Opening<'a> {
    /// The directory that has the index.
    pub home: &'a Path,
    pub disks: DiskSettings,
    pub repair_delay: Option<Duration>,
    pub passphrase: Option<&'a Passphrase>,
    pub predecessor: Option<Predecessor<'a>>,
}

/// The pool as this process has it open already. The new opening takes over its key and its index.
#[derive(Clone, Copy)]
pub struct Predecessor<'a> {
    pub volume: &'a Volume,
    /// Returns once nobody uses it any more.
    pub pause: &'a dyn Fn(),
}

impl<'a> Opening<'a> {
    pub fn new(home: &'a Path, disks: DiskSettings) -> Self {
        Self { home, disks, repair_delay: None, passphrase: None, predecessor: None }
    }

    fn open_volume(self, devices: &Arc<DeviceSet>) -> Result<Volume, PoolError> {
        let Self { home, repair_delay, passphrase, predecessor, .. } = self;
        let access =
            if devices.may_write() { Access::ReadWrite { repair_delay } } else { Access::ReadOnly };
        let old = predecessor.map(|it| it.volume.devices());
        if let Some((key, wrapped)) = old.and_then(|old| old.key().cloned().zip(old.wrapped_key()))
        {
            devices.set_key(key, wrapped);
        }
        let hand_over = || {
            predecessor.inspect(|it| (it.pause)()).and_then(|it| it.volume.kv().index().hand_over())
        };
        let directory = home.join(INDEX);
        let index = IndexOptions { inherit: Some(&hand_over), ..IndexOptions::at(&directory) };
        let open = || open_volume(devices, index, access, passphrase);
        // A writer may free records or a checkpoint while an observer is reading them.
        let is_overtaken = |opened: &Result<_, _>| {
            devices.is_observer()
                && matches!(opened, Err(PoolError::JournalGap(_) | PoolError::Unreadable(_)))
        };
        (1..OBSERVER_ATTEMPTS)
            .fold(open(), |opened, _| if is_overtaken(&opened) { open() } else { opened })
    }
}

pub fn open_pool(mut file: PoolFile, opening: Opening) -> Result<Opened> {
    let (pool, settings, mut corrections) = (&file.pool.clone(), opening.disks, Vec::new());
    for round in 1.. {
        let devices = file.open_devices(settings)?;
        let volume = opening.open_volume(&devices);
        let is_swapped = file.encrypted && !devices.is_encrypted();
        let volume = volume
            .and_then(|volume| if is_swapped { Err(PoolError::NotEncrypted) } else { Ok(volume) });
        let read = volume.and_then(|volume| Ok((Layout::read(&volume)?, volume)));
        let slots = devices.slots();
        let mut search =
            Search { pool, file: &mut file, slots: &slots, settings, made: Vec::new() };
        match &read {
            _ if round > MAX_ROUNDS => {}
            Ok((layout, _)) => search.follow(layout, true),
            Err(_) => search.follow(&Layout::unconfirmed(&devices), false),
        }
        let made = search.made;
        if made.is_empty() {
            file.disks.resize(slots.len(), DiskEntry::default());
            let fs = read.map_err(Into::into).and_then(|(layout, volume)| {
                // Another machine has been the writer, and this one's file does not know what was chosen there.
                if opening.predecessor.is_some() {
                    file.spares =
                        layout.spares.iter().filter(|spare| !file.lists(spare)).cloned().collect();
                }
                layout.publish(&volume, &file);
                // They were taken for lost before it was known where disks belong.
                if !devices.lost().is_empty() {
                    devices.probe_all(DiskSettings::SHORT_TIMEOUT);
                }
                Fs::open(volume).map(Arc::new)
            });
            return Ok(Opened { file, corrections, devices, fs });
        }
        corrections.extend(made);
        read.inspect(|(_, volume)| volume.release()).ok();
        devices.release_all();
    }
    unreachable!("the last round makes no correction")
}

/// Returns once each disk in the pool's file is there or is plainly lost, or after `limit`.
pub fn wait_for_disks(file: &PoolFile, limit: Duration) -> Result<()> {
    let started = Instant::now();
    let listed = file.disks.iter().filter(|entry| entry.path.is_some() && !limit.is_zero());
    let mut late: Vec<_> =
        listed.map(|entry| file.open_device(entry, DiskSettings::DEFAULT_TIMEOUT)).try_collect()?;
    for round in 0.. {
        let probes = late.iter().map(|device| device.submit(|disk| disk.probe())).collect_vec();
        let mut found =
            probes.into_iter().map(|probe| probe.wait_at_most(DiskSettings::SHORT_TIMEOUT));
        late.retain(|_| {
            matches!(found.next().flatten(), None | Some(Err(_) | Ok(ProbeResult::Unusable(_))))
        });
        if late.is_empty() || started.elapsed() >= limit {
            break;
        } else if round == 0 {
            let names = late.iter().map(|device| format!("{:?}", device.name())).join(", ");
            log::info!("waiting up to {} for {names}", humantime::format_duration(limit));
        }
        thread::sleep(DiskSettings::SHORT_TIMEOUT / 4);
    }
    Ok(())
}

/// One round of corrections to the pool's file.
struct Search<'a> {
    pool: &'a Path,
    file: &'a mut PoolFile,
    slots: &'a [SlotInfo],
    settings: DiskSettings,
    made: Vec<Correction>,
}

impl Search<'_> {
    /// Unless the layout `is_certain`, only paths where a disk is found are followed.
    fn follow(&mut self, layout: &Layout, is_certain: bool) {
        if !layout.is_in_place(self.slots, self.pool) {
            return;
        }
        if is_certain && self.append_added(layout) {
            return;
        }
        let mut empty = Vec::new();
        for entry in layout.disks.iter().chain(&layout.incoming).unique() {
            let is_new = entry.path.is_some() && !self.file.lists(entry);
            let device = is_new.then(|| self.file.open_device(entry, self.settings.timeout));
            let Some(Ok(device)) = device else { continue };
            let Some((label, recency)) = device.identify() else {
                empty.extend((is_certain && layout.lists(entry, self.pool)).then_some(entry));
                continue;
            };
            if (self.file.disks.len()..MAX_SLOTS).contains(&label.slot.index()) {
                self.file.disks.resize(label.slot.index() + 1, DiskEntry::default());
            }
            let Some(info) = self.slots.get(label.slot.index()) else {
                self.correct(
                    Some(label.slot.index()).filter(|&at| at < self.file.disks.len()),
                    entry,
                );
                continue;
            };
            let is_former =
                info.identity.is_some_and(|known| known.generation > label.identity.generation);
            let unknown = |info| self.unknown_position(info, layout);
            let wrong = match info.health.attachment() {
                _ if is_former => None,
                Some(_) => self.position(info).filter(|_| recency > info.recency),
                // Slots trade locations, so the wrong path may stand for another slot.
                None => {
                    [info].into_iter().chain(self.slots).find_map(unknown).or(self.position(info))
                }
            };
            self.correct(wrong, entry);
        }
        // A path that may only be unmounted is kept, since the user may have moved the disk there.
        let is_wrong = |info: &&SlotInfo| match info.health {
            Health::Lost { .. } => true,
            Health::Offline(_) => info.device.identify().is_some(),
            _ => false,
        };
        for entry in empty {
            let wrong = |info| self.unknown_position(info, layout).filter(|_| is_wrong(&info));
            self.correct(self.slots.iter().find_map(wrong), entry);
        }
    }

    /// Lists the disks that have been added since the file was written, and returns whether there are any.
    fn append_added(&mut self, layout: &Layout) -> bool {
        let listed = self.file.disks.len();
        self.file.disks.resize(listed.max(layout.disks.len()), DiskEntry::default());
        // Each goes to its own place if that is free. A line that was taken out shifts the others.
        let unlisted = layout
            .disks
            .iter()
            .enumerate()
            .filter(|(_, it)| it.path.is_some() && !self.file.lists(it));
        for (at, entry) in unlisted.rev().collect_vec() {
            let is_free = |at: &usize| *at >= listed && self.file.disks[*at].path.is_none();
            self.correct(
                [at].into_iter().chain(listed..self.file.disks.len()).find(is_free),
                entry,
            );
        }
        !self.made.is_empty()
    }

    /// Where the file lists this location, unless `recover` has put it there on purpose.
    fn position(&self, info: &SlotInfo) -> Option<usize> {
        self.file.disks.iter().position(|entry| {
            entry.path.is_some()
                && !self.file.is_chosen(entry)
                && entry.name(self.pool) == info.device.name()
        })
    }

    /// The same, for a location that has no disk in use and that the journal does not know.
    fn unknown_position(&self, info: &SlotInfo, layout: &Layout) -> Option<usize> {
        let is_unknown = |&at: &usize| !layout.lists(&self.file.disks[at], self.pool);
        self.position(info).filter(|at| info.health.attachment().is_none() && is_unknown(at))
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
