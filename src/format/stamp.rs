//! The stamp: what a disk can tell of the pool's history, even if it holds no journal record.

use super::encryption::WrappedKey;
use super::extend::added;
use super::frame::Framed;
use super::ids::Epoch;
use super::label::Label;
use super::voters::Voters;
use crate::prelude::*;

/// Drawn at random by each writer, which keeps two of them apart even if their epochs are equal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Nonce(pub [u8; 8]);

/// Names one writer: a process that has opened the pool for writing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Term {
    pub epoch: Epoch,
    pub nonce: Nonce,
}

/// The latest term that a claimant knows of.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct KnownTerm {
    pub term: Term,
    /// It is the claimant's own, and no write quorum has it yet.
    pub is_proposed: bool,
}

impl KnownTerm {
    /// Two writers must not both begin one epoch, so a proposed term also yields to a rival's term
    /// of the same epoch.
    pub fn yields_to(self, stored: Term) -> bool {
        let is_rival = self.is_proposed && stored.epoch == self.term.epoch && stored != self.term;
        stored.epoch > self.term.epoch || is_rival
    }
}

/// A journal record, as a point in history. The default is the point before the first record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Lsn {
    pub number: u64,
    pub writer: Nonce,
    pub hash: [u8; 8],
}

/// The part of a stamp that all disks are given alike.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watermarks {
    pub term: Term,
    /// A record that was acknowledged. A history without it is a rollback or a fork.
    pub commit_lsn: Lsn,
    /// By slot, the highest `commit_lsn` that its disk is known to have stored.
    pub stored_commits: Vec<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// A copy of the label, in case the label's own file is damaged.
    pub label: Label,
    /// Keeps an old copy known as one, under newer watermarks, until its shards have been checked.
    pub old_copy: bool,
    pub watermarks: Watermarks,
}

/// The process that has the pool open for writing. It is a hint, and no fence depends on it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Writer {
    pub host: String,
    pub pid: u32,
}

impl Writer {
    pub fn this_process() -> Self {
        Self { host: crate::sys::host_name(), pid: std::process::id() }
    }
}

/// A probe's answer has the stamp alone, which therefore cannot gain fields.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StampFile {
    pub stamp: Stamp,
    /// `None` stands for [`Voters::first`].
    #[serde(with = "added")]
    pub voters: Option<Voters>,
    #[serde(with = "added")]
    pub key: Option<WrappedKey>,
    /// `None` once it has closed the pool.
    #[serde(with = "added")]
    pub writer: Option<Writer>,
}

impl Framed for StampFile {
    const MAGIC: [u8; 4] = *b"CFSS";
}

impl Stamp {
    /// Whether the disk has forgotten writes that it took. One that was merely away has not.
    pub fn is_old_copy(&self, known: &Watermarks) -> bool {
        let stored = known.stored_commits.get(self.label.slot.index());
        self.old_copy || stored.is_some_and(|&stored| self.watermarks.commit_lsn.number < stored)
    }
}
