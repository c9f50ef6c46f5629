//! The stamp: what a disk can tell of the pool's history, even if it holds no journal record.

use serde::{Deserialize, Serialize};

use super::{Epoch, Framed, Label};

/// Drawn at random by each writer, which keeps two of them apart even if their epochs are equal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Nonce(pub [u8; 8]);

/// One writer's time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Term {
    pub epoch: Epoch,
    pub nonce: Nonce,
}

/// The latest term that a claimant knows of.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Standing {
    pub term: Term,
    /// It is the claimant's own, and no write quorum has it yet.
    pub is_bid: bool,
}

impl Standing {
    /// Two writers must not both begin one epoch, so a bid yields to its equal too.
    pub fn yields_to(self, stored: Term) -> bool {
        let is_rival = self.is_bid && stored.epoch == self.term.epoch && stored != self.term;
        stored.epoch > self.term.epoch || is_rival
    }
}

/// A journal record, as a point in history. The default is the point before the first record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Position {
    pub number: u64,
    pub writer: Nonce,
    pub hash: [u8; 8],
}

/// The part of a stamp that all disks are given alike.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    pub term: Term,
    /// A record that was acknowledged. A history without it is a rollback or a fork.
    pub floor: Position,
    /// By slot, the number of a floor that its disk has stored.
    pub floors_stored: Vec<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// A spare, for when the label itself has rotted.
    pub label: Label,
    /// Keeps an old copy known as one, under newer marks, until its shards have been checked.
    pub old_copy: bool,
    pub marks: Marks,
}

impl Framed for Stamp {
    const MAGIC: [u8; 4] = *b"CFSS";
}

impl Stamp {
    /// Whether the disk has forgotten writes that it took. One that was merely away has not.
    pub fn is_old_copy(&self, known: &Marks) -> bool {
        let stored = known.floors_stored.get(self.label.slot.index());
        self.old_copy || stored.is_some_and(|&stored| self.marks.floor.number < stored)
    }
}
