//! Which disks keep the journal, and decide who may write.

use super::ids::{Epoch, Slot};
use super::label::stored_geometry;
use crate::code::Geometry;
use crate::prelude::*;

/// `n` disks, to which the quorums of that geometry apply.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seats {
    #[serde(with = "stored_geometry")]
    pub geometry: Geometry,
    pub slots: BTreeSet<Slot>,
}

/// Orders what writers have said of the voters. No two writers share an epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ballot {
    pub epoch: Epoch,
    pub counter: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Voters {
    pub ballot: Ballot,
    pub seats: Seats,
    /// Set during a change. Each quorum is then needed among both sets, and nothing is committed.
    pub former: Option<Seats>,
}

/// Too few of one set of seats.
#[derive(Clone, Copy, Debug)]
pub struct Shortage {
    pub have: usize,
    pub need: usize,
}

impl Ballot {
    pub fn next(self, epoch: Epoch) -> Self {
        let counter = if epoch == self.epoch { self.counter.saturating_add(1) } else { 0 };
        Self { epoch, counter }
    }
}

impl Voters {
    /// Those of a pool whose stamps name none, as in version 1: the first `n` slots.
    pub fn first(geometry: Geometry) -> Self {
        let seats = Seats { geometry, slots: Slot::first(geometry.n()).collect() };
        Self { ballot: Ballot::default(), seats, former: None }
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.sets().any(|seats| seats.slots.contains(&slot))
    }

    /// Fails unless each set has as many slots that `count` as its geometry `needs`.
    pub fn check(
        &self,
        counts: impl Fn(Slot) -> bool,
        needs: impl Fn(Geometry) -> usize,
    ) -> Result<(), Shortage> {
        self.sets().try_for_each(|Seats { geometry, slots }| {
            let (have, need) = (slots.iter().filter(|&&it| counts(it)).count(), needs(*geometry));
            if have < need { Err(Shortage { have, need }) } else { Ok(()) }
        })
    }

    pub fn sets(&self) -> impl Iterator<Item = &Seats> {
        [&self.seats].into_iter().chain(&self.former)
    }
}
