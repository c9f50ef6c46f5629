//! Shards that should be good and were not, until their records say so.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use parking_lot::Mutex;

use super::Member;
use crate::disk::{DiskError, Generation, Slot, StripeId};

/// Past this, reports are dropped. The next read of the shard makes them again.
const MAX_SUSPECTS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Suspect {
    pub stripe: StripeId,
    pub slot: Slot,
    pub holder: Generation,
    /// There but wrong, as opposed to missing or unreadable.
    pub corrupt: bool,
}

#[derive(Default)]
pub struct Reports {
    pub shards: BTreeSet<Suspect>,
    /// Damaged labels, stamps and copies of the journal, which their finders mend.
    pub other_files: BTreeMap<Slot, u64>,
}

#[derive(Default)]
pub struct Suspects(Mutex<Reports>);

impl Suspects {
    /// Returns whether `error` speaks against the shard, and not just against its disk.
    pub fn report(&self, stripe: StripeId, member: &Member, error: &DiskError) -> bool {
        let corrupt = matches!(error, DiskError::Corrupt(_));
        let blamed = corrupt || matches!(error, DiskError::Missing | DiskError::Io(_));
        let suspects = &mut self.0.lock().shards;
        if blamed && suspects.len() < MAX_SUSPECTS {
            let holder = member.identity.holder;
            suspects.insert(Suspect { stripe, slot: member.slot, holder, corrupt });
        }
        blamed
    }

    pub fn report_other_files(&self, slot: Slot, count: u64) {
        if count > 0 {
            *self.0.lock().other_files.entry(slot).or_default() += count;
        }
    }

    pub fn is_empty(&self) -> bool {
        let reports = self.0.lock();
        reports.shards.is_empty() && reports.other_files.is_empty()
    }

    pub fn take(&self) -> Reports {
        mem::take(&mut self.0.lock())
    }
}
