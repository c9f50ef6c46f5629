//! Pairs of servers that cannot reach each other, whose messages pass through this process.

use crate::format::Slot;
use crate::prelude::*;

/// After this, the direct way is tried again.
const RETRY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Relay {
    pub from: Slot,
    pub to: Slot,
    pub bytes: u64,
}

/// By sender and receiver: when the direct way last failed, and the bytes carried.
#[derive(Default)]
pub struct Relays(Mutex<BTreeMap<(Slot, Slot), (Instant, u64)>>);

impl Relays {
    pub(super) fn is_needed(&self, pair: (Slot, Slot)) -> bool {
        self.0.lock().get(&pair).is_some_and(|(failed, _)| failed.elapsed() < RETRY)
    }

    pub(super) fn note_carried(&self, pair: (Slot, Slot), bytes: u64, has_just_failed: bool) {
        let mut pairs = self.0.lock();
        let (failed, carried) = pairs.entry(pair).or_insert((Instant::now(), 0));
        *carried += bytes;
        if has_just_failed {
            *failed = Instant::now();
        }
    }

    pub(super) fn note_direct(&self, pair: (Slot, Slot)) {
        self.0.lock().remove(&pair);
    }

    pub fn list(&self) -> Vec<Relay> {
        self.0.lock().iter().map(|(&(from, to), &(_, bytes))| Relay { from, to, bytes }).collect()
    }
}
