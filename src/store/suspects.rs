//! Shards that should be good and were not, until their records say so.

use std::collections::BTreeSet;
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
pub struct Suspects(Mutex<BTreeSet<Suspect>>);

impl Suspects {
    /// Returns whether `error` speaks against the shard, and not just against its disk.
    pub fn report(&self, stripe: StripeId, member: &Member, error: &DiskError) -> bool {
        let corrupt = matches!(error, DiskError::Corrupt(_));
        let blamed = corrupt || matches!(error, DiskError::Missing | DiskError::Io(_));
        let mut suspects = self.0.lock();
        if blamed && suspects.len() < MAX_SUSPECTS {
            let holder = member.identity.generation;
            suspects.insert(Suspect { stripe, slot: member.slot, holder, corrupt });
        }
        blamed
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub fn take(&self) -> BTreeSet<Suspect> {
        mem::take(&mut self.0.lock())
    }
}
