//! Adds disks to the pool, and takes those that have been removed out of its file.

use anyhow::{Context, Result, ensure};
use itertools::Either;

use super::Replacer;
use super::requests::check_distinct;
use crate::admin::Warn;
use crate::backend::STANDING_RESERVE;
use crate::devices::{MemberOrigin, SlotInfo};
use crate::format::{DiskEntry, DomainName, Location, MAX_SLOTS, Role, Slot};
use crate::prelude::*;
use crate::volume::{MembershipChange, check_may_resize};

/// With less, a disk could hold little but its reserve.
const LEAST_BYTES: u64 = 2 * STANDING_RESERVE;

impl Replacer {
    /// Checks all before it adds any. Returns once they take writes. With a `domain`, a disk that is in the pool
    /// already only gets that name.
    pub fn add_disks(
        &self,
        paths: &[Location],
        domain: Option<DomainName>,
        warn: Warn,
    ) -> Result<()> {
        let (volume, pool, _lock) = (self.fs.volume(), &self.inventory.pool, self.changing.lock());
        check_may_resize(volume)?;
        self.forget_removed()?;
        check_distinct(pool, &paths.iter().collect_vec())?;
        let member = |path: &Location| self.slot_at(path).filter(|_| domain.is_some());
        let (renamed, paths): (Vec<_>, Vec<_>) =
            paths.iter().cloned().partition_map(|path| match member(&path) {
                Some(slot) => Either::Left(slot),
                None => Either::Right(path),
            });
        let name =
            |slot| volume.devices().roster().update(slot, |record| record.named = domain.clone());
        let file = self.inventory.file();
        for known in
            file.disks.iter().chain(file.pending().map(|it| &it.by)).filter_map(|it| it.place(pool))
        {
            ensure!(!paths.contains(&known), "{known:?} is in the pool already; see its status");
        }
        ensure!(
            file.disks.len() + paths.len() <= MAX_SLOTS,
            "a pool has at most {MAX_SLOTS} slots"
        );
        let entries =
            self.make_ready(&paths.iter().map(|path| (path, LEAST_BYTES)).collect_vec())?;
        self.warnings_for(&entries, &[], &Default::default()).into_iter().for_each(warn);

        let mut change = MembershipChange::begin(volume)?;
        renamed.into_iter().for_each(name);
        let added = entries.iter().try_for_each(|entry| {
            self.add_one(&mut change, entry)
                .map(name)
                .with_context(|| format!("cannot add {:?}", entry.name(pool)))
        });
        change.finish()?;
        self.record().and(added)
    }

    /// The file names it first, so after a crash it is a member if it has got its label.
    fn add_one(&self, change: &mut MembershipChange, entry: &DiskEntry) -> Result<Slot> {
        let (slot, device) =
            (Slot(self.fs.volume().devices().slots().len() as u16), self.inventory.device(entry)?);
        self.inventory.update(|file| {
            file.spares.retain(|spare| spare.path != entry.path);
            file.disks.resize(slot.index(), DiskEntry::default());
            file.disks.push(entry.clone());
            Ok(())
        })?;
        let labelled = change.label(slot, &device, MemberOrigin::Added, None);
        if let Err(error) = labelled.and_then(|disk| change.admit(disk)) {
            device.release();
            return self.forget_removed().and(Err(error.into()));
        }
        log::info!("{:?} is now disk {slot}", device.name());
        Ok(slot)
    }

    /// Has the file list just the slots' locations, in their order, if it lists any other. The caller holds
    /// `changing`.
    pub(super) fn forget_removed(&self) -> Result<()> {
        let (slots, pool, file) =
            (self.fs.volume().devices().slots(), &self.inventory.pool, self.inventory.file());
        let names: HashSet<_> = slots.iter().map(|info| info.device.name()).collect();
        if file.disks.iter().all(|disk| disk.path.is_none() || names.contains(&*disk.name(pool))) {
            return Ok(());
        }
        self.inventory.update(|file| {
            let listed: HashMap<_, _> =
                file.disks.drain(..).map(|disk| (disk.name(pool), disk)).collect();
            let entry =
                |info: &SlotInfo| listed.get(info.device.name()).cloned().unwrap_or_default();
            file.disks = slots.iter().map(entry).collect();
            file.replacements.retain(|it| {
                slots.get(it.slot.index()).is_some_and(|info| info.record.role != Role::Removed)
            });
            Ok(())
        })
    }
}
