//! Keeps the checkpoint's runs few, by merging them beside commits and checkpoints.

use super::checkpointer::{Checkpointer, copy_changes};
use crate::devices::Attachment;
use crate::error::Result;
use crate::format::{CheckpointRoot, Run};
use crate::journal::{LiveJournal, Metadata, RunWriter};
use crate::prelude::*;

/// With this many runs, a merge no longer waits for disks that are away.
const MAX_RUNS_WHILE_DEGRADED: usize = 32;

pub struct Merger {
    checkpointer: Arc<Checkpointer>,
    running: Mutex<()>,
    /// The members with which a merge came out narrow, since one of them took no shard.
    narrow_with: Mutex<Vec<Attachment>>,
}

impl Merger {
    pub(super) fn new(checkpointer: Arc<Checkpointer>) -> Self {
        Self { checkpointer, running: Mutex::default(), narrow_with: Mutex::default() }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.running.is_locked()
    }

    /// Returns once a merge that is under way has ended.
    pub(super) fn wait(&self) {
        drop(self.running.lock());
    }

    /// Merges those of the newest runs that are due and have at most `max_bytes`.
    pub fn merge_if_due(&self, max_bytes: u64, stop: impl Fn() -> bool) -> Result<()> {
        let Checkpointer { journal, space, .. } = &*self.checkpointer;
        let (runs, devices) = (&journal.live().root.runs, journal.devices());
        // While disks are away the result is narrow, and would have to be merged again.
        let may_wait = !devices.is_complete() && runs.len() < MAX_RUNS_WHILE_DEGRADED;
        if may_wait || !journal.quorum().is_writable() {
            return Ok(());
        }
        // It leaves the space that is kept for a checkpoint, and half of the users'.
        let max_bytes = max_bytes.min(space.writable_bytes() / 2);
        let sizes = runs.iter().map(|run| (run.bytes(), run.garbage)).collect_vec();
        let least =
            (0..runs.len()).find(|&at| total(&sizes[at..]) <= max_bytes).unwrap_or(runs.len());

        let members = devices.writable().attachments();
        let may_widen = devices.is_complete() && *self.narrow_with.lock() != members;
        let is_narrow = |run: &Run| {
            run.stripes.iter().any(|it| it.record.shards.len() < devices.geometry().n())
        };
        let narrow = (least..runs.len()).find(|&at| may_widen && is_narrow(&runs[at]));
        let Some(first) = first_to_merge(&sizes, least).into_iter().chain(narrow).min() else {
            return Ok(());
        };
        self.merge(first, stop)?;
        if journal.live().root.runs.get(first).is_some_and(is_narrow) {
            *self.narrow_with.lock() = members;
        }
        Ok(())
    }

    /// Makes one run of that at `first` and all newer ones.
    pub fn merge(&self, first: usize, stop: impl Fn() -> bool) -> Result<()> {
        let (_merging, checkpointer) = (self.running.lock(), &*self.checkpointer);
        let Checkpointer { journal, committer, .. } = checkpointer;
        let runs = {
            let _root_stays = checkpointer.running.lock();
            let root = journal.live().root.clone();
            Metadata::at(journal, Arc::new(LiveJournal { root, segments: Vec::new() }))?
        };
        let Some(old) = runs.live.root.runs.get(first..).filter(|old| !old.is_empty()) else {
            return Ok(());
        };
        log::debug!("merging {} runs of the checkpoint", old.len());
        let (replaced, mut writer) = (first..first + old.len(), RunWriter::new(journal));
        let ids = |runs: &[Run]| runs.iter().flat_map(Run::ids).collect_vec();
        // Gives the lock on the root, unless a checkpoint has rewritten these runs meanwhile.
        let mut write = || {
            copy_changes(&runs, replaced.clone(), &mut writer, &stop)?;
            let garbage = old.iter().fold(0, |sum, run| run.garbage.saturating_add(sum));
            let (run, running) =
                (Run { stripes: writer.finish()?, garbage }, checkpointer.running.lock());
            // A checkpoint whose commit failed has yet to replace the root.
            committer.commit()?;
            let root = CheckpointRoot::clone(&journal.live().root);
            if root.runs.get(replaced.clone()).map(ids) != Some(ids(old)) {
                return Ok(None);
            }
            checkpointer.replace_runs(root, replaced.clone(), run, 0).map(|()| Some(running))
        };
        let written = write();
        let Ok(Some(running)) = written else {
            writer.abandon();
            return written.map(drop).or_else(|error| {
                let _running = checkpointer.running.lock();
                checkpointer.salvage(error)
            });
        };
        committer.commit()?;
        // Their pins would keep the old runs from being deleted.
        drop((running, writer, runs));
        committer.deleter.delete_discarded();
        log::debug!("the merge is done");
        Ok(())
    }
}

fn total(runs: &[(u64, u64)]) -> u64 {
    runs.iter().map(|(bytes, _)| bytes).sum()
}

/// The oldest run from `least` on that is due to be merged with all newer ones, given each one's
/// bytes and garbage.
///
/// A run is due once the newer ones together are as large. Each merge so at least doubles the run
/// that a change is in, and both its rewrites and the runs are logarithmic in the pool's size.
fn first_to_merge(runs: &[(u64, u64)], least: usize) -> Option<usize> {
    let garbage = runs.iter().fold(0, |sum: u64, (_, garbage)| sum.saturating_add(*garbage));
    if least == 0 && runs.len() > 1 && garbage >= total(runs) / 3 {
        return Some(0);
    }
    (least..runs.len().saturating_sub(1)).find(|&at| runs[at].0 <= total(&runs[at + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_rewritten_a_logarithmic_number_of_times() {
        for sizes in [&[1000][..], &[1000, 999, 998], &[1, 64_000, 3, 70]] {
            let (mut runs, mut added, mut rewritten) = (Vec::new(), 0, 0);
            for &bytes in sizes.iter().cycle().take(1 << 14) {
                runs.push((bytes, 0));
                added += bytes;
                if let Some(first) = first_to_merge(&runs, 0) {
                    let merged = runs.drain(first..).map(|(bytes, _)| bytes).sum();
                    runs.push((merged, 0));
                    rewritten += merged;
                }
                assert!(runs.len() <= 18 && first_to_merge(&runs, 0).is_none(), "{runs:?}");
            }
            assert!(rewritten <= 14 * added, "{sizes:?}: {}", rewritten / added);
        }
    }
}
