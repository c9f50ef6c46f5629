//! Keeps a volume up to date with the commits of another process.

use super::Volume;
use super::open::restore_roster;
use super::settings::apply_settings;
use crate::error::Result;
use crate::format::{PackedChanges, Table};
use crate::prelude::*;

impl Volume {
    /// Makes it a follower for good, which claims no disk. Returns the changes that had not been
    /// committed, if an `fsync` would have covered any of them. No task may be writing.
    pub fn begin_following(&self) -> Result<Option<PackedChanges>> {
        self.devices().only_observe();
        let had_changes = !self.committer.has_committed_user_changes();
        self.kv.begin_following().map(|dropped| had_changes.then_some(dropped))
    }

    pub fn assume_replicas(&self) {
        self.journal.assume_replicas();
    }

    pub fn is_following(&self) -> bool {
        self.kv.is_following()
    }

    /// Applies the commits that have been acknowledged since the last call, one by one, and tells of each
    /// afterwards. It waits for the disks for at most `patience`.
    pub fn follow(
        &self,
        patience: Duration,
        mut applied: impl FnMut(&PackedChanges),
    ) -> Result<()> {
        let (before, mut changes_roster) = (self.live_journal().head(), false);
        self.journal.follow(patience, |entry| {
            let changes = &entry.record.changes;
            entry.record.tails.iter().for_each(|tail| _ = self.data.followed.add(tail, entry.lsn));
            self.kv.follow(changes, entry.lsn)?;
            changes_roster |=
                changes.touches(&[Table::Disk, Table::Member, Table::Shape, Table::Settings]);
            applied(changes);
            Ok(())
        })?;
        if changes_roster {
            self.read(|view| restore_roster(view, self.devices()))
                .and_then(|()| apply_settings(self))?;
        }
        let live = self.live_journal();
        if live.head() != before {
            self.read(|view| self.data.followed.drop_closed(view, live.root.base))?;
        }
        Ok(())
    }

    /// [`Self::follow`] has applied all that was acknowledged by then.
    pub fn current_as_of(&self) -> Option<Instant> {
        self.journal.current_as_of()
    }
}
