//! Work that a command waits for.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::location::Location;
use super::replace::{Order, Target};
use super::service::Shared;
use super::status::Status;
use crate::maintenance::{Limit, Manner, Progress};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Repair(Manner),
    Scrub(Limit),
    /// With `force`, also a disk that is away with shards that the pool cannot do without.
    Replace {
        orders: Vec<Order>,
        limit: Limit,
        force: bool,
        key_file: Option<PathBuf>,
    },
    CancelReplace(Vec<Target>),
    AddSpares {
        spares: Vec<Location>,
        key_file: Option<PathBuf>,
    },
    RemoveSpares(Vec<Location>),
}

type Report<'a> = &'a mut dyn FnMut(Progress);

impl Shared {
    /// Returns the pool's status afterwards.
    pub fn run(&self, job: Job, mut report: impl FnMut(Progress)) -> Result<Status> {
        let (_running, replacer) = (self.jobs.read(), &self.replacer);
        let name = match job {
            Job::Repair(_) => "repair",
            Job::Scrub(_) => "scrub",
            _ => "replacement",
        };
        let unfinished = || format!("cannot finish the {name}");
        let result = self.stop.check().map_err(Into::into).and_then(|()| match job {
            Job::Repair(manner) => self.repair(manner, &mut report).with_context(unfinished),
            Job::Scrub(limit) => self.scrub(limit, &mut report).with_context(unfinished),
            Job::Replace { orders, limit, force, key_file } => {
                replacer.use_key(key_file.as_deref())?;
                self.replace(&orders, limit, force, &mut report)
            }
            Job::CancelReplace(targets) => replacer.cancel(&targets),
            Job::AddSpares { spares, key_file } => {
                replacer.use_key(key_file.as_deref()).and_then(|()| replacer.add_spares(&spares))
            }
            Job::RemoveSpares(paths) => replacer.remove_spares(&paths),
        });
        ensure!(
            !self.stop.is_set(),
            "the {name} was interrupted; running it again goes on from here"
        );
        result?;
        replacer.inventory.look_at_spares(self.fs.meta.per_disk()?.bytes);
        self.status()
    }

    /// A lost disk that has a replacement waiting is rebuilt there.
    fn repair(&self, manner: Manner, report: Report) -> Result<()> {
        self.fs.meta.store.members.survey(self.fs.meta.store.deadline());
        let enrolled = self.replacer.enrol_for_absent(false);
        self.scrubber.repair(manner, &self.stop, report)?;
        enrolled
    }

    /// What cannot be mended does not end a scrub. The status afterwards shows it.
    fn scrub(&self, limit: Limit, report: Report) -> Result<()> {
        let (meta, stop) = (&self.fs.meta, &self.stop);
        let complain = |error| log::warn!("cannot repair all that the scrub has found: {error}");
        meta.store.members.survey(meta.store.deadline());
        // Nobody else will see to the lost disks of a pool that is not mounted.
        if self.mount_point.is_none() && !meta.store.members.lost().is_empty() {
            let manner = Manner { limit, ..Manner::default() };
            self.scrubber.repair(manner, stop, &mut *report).unwrap_or_else(complain);
        }
        Ok(self.verifier.scrub(limit, stop, report, |report| {
            if meta.is_writable() {
                self.scrubber.mend(limit, stop, report).unwrap_or_else(complain);
            }
        })?)
    }

    /// Redundancy that is lacking comes back first, and only then are working disks copied.
    fn replace(&self, orders: &[Order], limit: Limit, force: bool, report: Report) -> Result<()> {
        let (replacer, manner) = (&self.replacer, Manner { limit, ..Manner::default() });
        // Taken early, or the mount would begin the copies at its own limit.
        let turn = replacer.try_turn();
        replacer.order(orders, force)?;
        let unfinished = "cannot finish the replacement; running it again goes on from here";
        replacer.enrol_for_absent(force).context(unfinished)?;
        // If this fails, it may be for want of the very disks that are about to be copied.
        if let Err(error) = self.repair(manner, report) {
            log::warn!("cannot repair the pool before its disks are copied: {error:#}");
        }
        let turn = turn.map_or_else(|| replacer.await_turn(&self.stop, report), Ok)?;
        replacer.copy_all(turn, limit, &self.stop, report).context(unfinished)?;
        // A disk may have failed while it was being copied, or have had bad shards.
        self.repair(manner, report).context(unfinished)?;
        replacer.check_done(orders)
    }
}
