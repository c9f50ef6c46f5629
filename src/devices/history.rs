//! What the disks' stamps should say, which tells this pool's disks from old copies and forks.
//!
//! A stamp says which commit each disk has stored, so a disk that shows an earlier one is an old
//! copy. A commit that another writer made comes from a copy of the pool that went its own way.

use crate::format::{KnownTerm, Lineage, Stamp, Watermarks, Writer};

#[derive(Clone, Default)]
pub struct History {
    pub watermarks: Watermarks,
    pub lineage: Lineage,
    /// No stamp that this history has written names a record with a higher number.
    pub head: u64,
    /// The term in `watermarks` is ours, and no write quorum has it yet.
    pub is_proposed: bool,
    pub writer: Option<Writer>,
}

impl History {
    pub fn known_term(&self) -> KnownTerm {
        KnownTerm { term: self.watermarks.term, is_proposed: self.is_proposed }
    }

    /// Whether the stamp names a record that is not part of this history.
    pub fn contradicts(&self, stamp: &Stamp) -> bool {
        let commit = stamp.watermarks.commit_lsn;
        commit.number > self.head || self.lineage.contradicts(commit)
    }
}
