//! Gives slots new disks, and has the journal say so.

use super::{Meta, MetaError, Result};
use crate::disk::Slot;
use crate::store::{Health, Place};

impl Meta {
    pub fn may_recreate(&self) -> bool {
        self.check_may_enrol().is_ok()
    }

    pub fn check_may_enrol(&self) -> Result<()> {
        self.check_access()?;
        Ok(self.store.available().map(drop)?)
    }

    /// Fails if the disk in `slot` is away with shards that the pool cannot do without. Once it has
    /// been replaced, it is never read again.
    pub fn check_dispensable(&self, slot: Slot) -> Result<()> {
        let (readers, bays) = (self.store.members.readers(), self.store.members.bays());
        let bay = &bays[slot.index()];
        let may_return = !matches!(bay.health, Health::Lost { .. });
        let Some(identity) = bay.identity.filter(|_| may_return) else { return Ok(()) };
        let is_needed = self.read(|view| view.census())?.iter().any(|(placement, _)| {
            placement.names(slot, identity.holder) && placement.margin(&readers).is_none()
        });
        if is_needed { Err(MetaError::StillNeeded(slot)) } else { Ok(()) }
    }

    /// Commits, and gives those of these disks that take writes the journal up to there.
    pub fn commit_to(&self, slots: &[Slot]) -> Result<()> {
        self.commit()?;
        let (mut committer, roster) = (self.committer.lock(), self.store.members.roster());
        let mut members = slots.iter().filter_map(|&slot| roster.get(slot));
        members.try_for_each(|member| committer.journal.catch_up(&self.store, member))
    }

    /// Makes a new, empty member of each lost disk, provided `k` members are here.
    pub fn recreate_lost(&self) -> Result<()> {
        self.enrol(|| self.store.members.lost().into_iter().map(|s| (s, Place::Same)).collect())
    }

    /// Asks for the `places` once no other enrolment is under way. One that fails stops no other.
    pub fn enrol<'a>(&self, places: impl FnOnce() -> Vec<(Slot, Place<'a>)>) -> Result<()> {
        self.check_access()?;
        // A blank disk has no stamp to fence by, so the others must show that we may still write.
        if self.store.members.has_servers() {
            self.store.members.survey(self.store.deadline());
        }
        let mut committer = self.committer.lock();
        let mut result = Ok(());
        for (slot, place) in places() {
            self.store.available()?;
            let enrolled = committer.journal.enrol(&self.store, slot, place);
            result = result.and(enrolled.inspect(|()| match place {
                Place::Same => log::info!("disk {slot} is recreated"),
                Place::Other { drive, .. } => log::info!("{:?} is now disk {slot}", drive.name),
            }));
        }
        drop(committer);
        self.heal()?;
        // Not `commit`, which would wait for this very caller if more disks had just been lost.
        if self.is_writable() {
            self.state.write().mark_changed();
            self.commit_now()?;
        }
        result
    }
}
