//! Decides when a large write is stored before it becomes visible.
//!
//! An `fsync` covers every earlier change, so it waits for the seal of each large write before it. If a
//! commit falls between consecutive large writes, each gets its own stripe anyway. Then the writer stores
//! that stripe, and `fsync` need not wait. Writes that come back to back are never held up so, whether
//! they are to one file or to several.

/// Large writes in a row that show the pattern.
const IN_A_ROW: u32 = 2;

#[derive(Default)]
pub struct Pace {
    has_committed: bool,
    writes_after_commits: u32,
}

impl Pace {
    pub fn note_commit(&mut self) {
        self.has_committed = true;
    }

    /// Returns whether the write should be stored first.
    pub fn note_large_write(&mut self) -> bool {
        let follows_commit = std::mem::take(&mut self.has_committed);
        self.writes_after_commits =
            if follows_commit { IN_A_ROW.min(self.writes_after_commits + 1) } else { 0 };
        self.writes_after_commits == IN_A_ROW
    }

    /// Commits that came while a write was being stored do not show that its writer has time to spare.
    pub fn note_stored(&mut self) {
        self.has_committed = false;
    }
}
