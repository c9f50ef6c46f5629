//! Shards that should be good and were not, until their records say so.

use super::members::Member;
use crate::backend::DiskError;
use crate::format::{Generation, Slot, StripeId};
use crate::prelude::*;

/// When this many shards wait to be recorded, new reports are dropped. The next read of the shard
/// makes them again.
const MAX_BAD_SHARDS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BadShard {
    pub stripe: StripeId,
    pub slot: Slot,
    pub holder: Generation,
    /// There but wrong, as opposed to missing or unreadable.
    pub corrupt: bool,
}

#[derive(Default)]
pub struct Reports {
    pub shards: BTreeSet<BadShard>,
    /// Damaged labels, stamps and copies of the journal, by slot. Whoever finds one also rewrites
    /// it.
    pub other_files: BTreeMap<Slot, u64>,
}

#[derive(Default)]
pub struct FaultReports(Mutex<Reports>);

impl FaultReports {
    /// Returns whether `error` speaks against the shard, and not just against its disk.
    pub fn report(&self, stripe: StripeId, member: &Member, error: &DiskError) -> bool {
        let corrupt = matches!(error, DiskError::Corrupt(_));
        let blamed = corrupt || matches!(error, DiskError::Missing | DiskError::Io(_));
        let faults = &mut self.0.lock().shards;
        if blamed && faults.len() < MAX_BAD_SHARDS {
            let holder = member.identity.holder;
            faults.insert(BadShard { stripe, slot: member.slot, holder, corrupt });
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
