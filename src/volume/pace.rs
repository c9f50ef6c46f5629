//! Decides when a large write is stored before it becomes visible.
//!
//! An `fsync` covers every earlier change, so it waits for the seal of each large write before it. Where
//! a commit comes between each such write and the next, each gets a stripe of its own anyway. The writer
//! then does that waiting instead. One that leaves no time for a commit never does, and keeps its speed.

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
    pub fn note_end_of_write(&mut self) {
        self.has_committed = false;
    }
}
