//! Which stripes lack shards that can be rebuilt now.

use crate::devices::Members;
use crate::error::{PoolError, Result};
use crate::format::{Placement, Role, Slot, keys};
use crate::prelude::*;
use crate::sys::unix_time;
use crate::tasks::progress::Amount;
use crate::volume::{Volume, settings};

/// A stripe waits for a lazy repair only while it can lose this many more shards.
const LAZY_MARGIN: usize = 2;

/// The disks at one moment.
pub struct RepairScope {
    pub readable: Members,
    pub writable: Members,
    /// Their shards are rebuilt on other disks.
    given_up: BTreeSet<Slot>,
    /// How many shards of a stripe are repaired together.
    group: usize,
}

impl RepairScope {
    pub fn of(volume: &Volume) -> Self {
        let devices = volume.devices();
        let given_up =
            [Role::Out, Role::Draining, Role::Removed].map(|it| devices.roster().with_role(it));
        let (readable, writable) = (devices.readable(), devices.writable());
        Self {
            readable,
            writable,
            given_up: given_up.concat().into_iter().collect(),
            group: devices.geometry().h(),
        }
    }

    /// How many shards of such a stripe are to be rebuilt.
    pub fn to_rebuild(&self, placement: &Placement) -> usize {
        let is_wanted = |slot: &Slot| self.writable.contains(*slot) || self.given_up.contains(slot);
        self.writable.lacking(placement).filter(is_wanted).count()
    }

    /// Whether some of those stay in their slots.
    pub fn is_repaired_in_place(&self, placement: &Placement) -> bool {
        self.writable.lacking(placement).any(|slot| self.writable.contains(slot))
    }

    fn may_wait(&self, placement: &Placement) -> bool {
        self.writable.lacking(placement).count() < self.group
            && self.writable.margin(placement) >= Some(LAZY_MARGIN)
    }
}

/// Whether stripes with margin to spare are left for later.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Patience {
    #[default]
    Eager,
    Lazy,
}

/// The placements that want repair and what they lack, most endangered first. Those that seem
/// beyond repair come last.
pub fn backlog(volume: &Volume, patience: Patience) -> Result<Vec<(Placement, Amount)>> {
    let (scope, mut totals) =
        (RepairScope::of(volume), volume.stripe_table(|table| table.placements())?);
    totals.retain(|(it, _)| {
        scope.to_rebuild(it) > 0 && (patience == Patience::Eager || !scope.may_wait(it))
    });
    totals.sort_by_key(|(placement, _)| scope.readable.margin(placement).unwrap_or(usize::MAX));
    let lacking = totals.into_iter().map(|(placement, totals)| {
        let bytes = placement.shard_bytes(totals.bytes) * scope.to_rebuild(&placement) as u64;
        (placement, Amount { stripes: totals.stripes, bytes })
    });
    Ok(lacking.collect())
}

/// How much longer stripes wait for a lazy repair, if any do.
pub fn lazy_wait(volume: &Volume) -> Result<Option<Duration>> {
    let Some(since) = volume.get(&keys::lazy_since())? else { return Ok(None) };
    // A clock that was once far ahead must not put it off for years.
    let waited = Duration::from_secs(unix_time().abs_diff(since));
    Ok(settings(volume)?.lazy_repair.checked_sub(waited).filter(|left| !left.is_zero()))
}

/// Keeps the time at which stripes began to wait in the journal, so that a restart does not prolong it.
pub fn background_patience(volume: &Volume) -> Result<Patience> {
    let is_wanted =
        !settings(volume)?.lazy_repair.is_zero() && !backlog(volume, Patience::Eager)?.is_empty();
    if is_wanted != volume.get(&keys::lazy_since())?.is_some() {
        volume.update(|txn| {
            if is_wanted {
                txn.put(keys::lazy_since(), &unix_time())
            } else {
                txn.delete(keys::lazy_since())
            }
            Ok::<_, PoolError>(())
        })?;
    }
    Ok(if lazy_wait(volume)?.is_some() { Patience::Lazy } else { Patience::Eager })
}
