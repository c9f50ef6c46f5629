//! Work that a command waits for.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::location::Location;
use super::replace::{Order, Target, TurnRequest};
use super::service::Shared;
use super::status::Status;
use crate::maintenance::{IsWaiting, Limit, Manner, Progress, Routine, Throttle};
use crate::store::Scheme;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Repair {
        scheme: Scheme,
        limit: Limit,
    },
    Scrub(Limit),
    /// With `force`, also a disk that is away with shards that the pool cannot do without.
    Replace {
        orders: Vec<Order>,
        limit: Limit,
        force: bool,
        key_file: Option<PathBuf>,
        /// Whether the client understands warnings, which one of version 1 does not.
        #[serde(default)]
        warns: bool,
    },
    CancelReplace(Vec<Target>),
    AddSpares {
        spares: Vec<Location>,
        key_file: Option<PathBuf>,
        #[serde(default)]
        warns: bool,
    },
    RemoveSpares(Vec<Location>),
}

/// What a job tells its command while it runs.
pub enum News {
    Progress(Progress),
    Warning(String),
}

type Report<'a> = &'a mut dyn FnMut(Progress);

impl Shared {
    /// Returns the pool's status afterwards.
    pub fn run(
        &self,
        job: Job,
        is_waiting: &IsWaiting,
        mut tell: impl FnMut(News),
    ) -> Result<Status> {
        let Routine { repair_throttle, scrub_throttle, .. } = &self.policy.routine;
        let manner = |scheme, limit| Manner {
            scheme,
            throttle: repair_throttle.for_command(limit, is_waiting),
        };
        let (_running, replacer) = (self.jobs.read(), &self.replacer);
        let name = match job {
            Job::Repair { .. } => "repair",
            Job::Scrub(_) => "scrub",
            _ => "replacement",
        };
        let unfinished = || format!("cannot finish the {name}");
        let result = self.stop.check().map_err(Into::into).and_then(|()| match job {
            Job::Repair { scheme, limit } => self
                .repair(&manner(scheme, limit), &mut |it| tell(News::Progress(it)))
                .with_context(unfinished),
            Job::Scrub(limit) => {
                let (throttle, manner) = (
                    scrub_throttle.for_command(limit, is_waiting),
                    manner(Scheme::default(), limit),
                );
                self.scrub(&throttle, &manner, &mut |it| tell(News::Progress(it)))
                    .with_context(unfinished)
            }
            Job::Replace { orders, limit, force, key_file, warns } => {
                replacer.use_key(key_file.as_deref())?;
                // Asked for early, or the mount would begin the copies at its own limit.
                let request = replacer.request_turn();
                replacer.order(&orders, force, &mut |text| warn(text, warns, &mut tell))?;
                let manner = manner(Scheme::default(), limit);
                self.replace(request, &manner, force, &mut |it| tell(News::Progress(it)))?;
                replacer.check_done(&orders)
            }
            Job::CancelReplace(targets) => replacer.cancel(&targets),
            Job::AddSpares { spares, key_file, warns } => {
                replacer.use_key(key_file.as_deref())?;
                replacer.add_spares(&spares, &mut |text| warn(text, warns, &mut tell))
            }
            Job::RemoveSpares(paths) => replacer.remove_spares(&paths),
        });
        ensure!(
            !self.stop.is_set(),
            "the {name} was interrupted; running it again goes on from here"
        );
        result?;
        if self.policy.may_write {
            replacer.update_records()?;
        }
        replacer.inventory.look_at_spares(&self.fs.meta)?;
        self.status()
    }

    /// A lost disk that has a replacement waiting is rebuilt there.
    fn repair(&self, manner: &Manner, report: Report) -> Result<()> {
        self.fs.meta.store.members.survey(self.fs.meta.store.deadline());
        let enrolled = self.replacer.enrol_for_absent(false);
        self.scrubber.repair(manner, &self.stop, report)?;
        enrolled
    }

    /// What cannot be mended does not end a scrub. The status afterwards shows it.
    fn scrub(&self, throttle: &Throttle, manner: &Manner, report: Report) -> Result<()> {
        let (meta, stop) = (&self.fs.meta, &self.stop);
        let complain = |error| log::warn!("cannot repair all that the scrub has found: {error}");
        meta.store.members.survey(meta.store.deadline());
        // Nobody else will see to the lost disks of a pool that is not mounted.
        if self.mount_point.is_none() && !meta.store.members.lost().is_empty() {
            self.scrubber.repair(manner, stop, &mut *report).unwrap_or_else(complain);
        }
        Ok(self.verifier.scrub(throttle, stop, report, |report| {
            if meta.is_writable() {
                self.scrubber.mend(manner, stop, report).unwrap_or_else(complain);
            }
        })?)
    }

    /// Redundancy that is lacking comes back first, and only then are working disks copied.
    fn replace(
        &self,
        request: TurnRequest,
        manner: &Manner,
        force: bool,
        report: Report,
    ) -> Result<()> {
        let replacer = &self.replacer;
        let unfinished = "cannot finish the replacement; running it again goes on from here";
        replacer.enrol_for_absent(force).context(unfinished)?;
        // If this fails, it may be for want of the very disks that are about to be copied.
        if let Err(error) = self.repair(manner, report) {
            log::warn!("cannot repair the pool before its disks are copied: {error:#}");
        }
        let turn = replacer.await_turn(request, &self.stop, report)?;
        replacer.copy_all(turn, &manner.throttle, &self.stop, report).context(unfinished)?;
        // A disk may have failed while it was being copied, or have had bad shards.
        self.repair(manner, report).context(unfinished)
    }
}

fn warn(text: String, is_understood: bool, tell: &mut impl FnMut(News)) {
    log::warn!("{text}");
    if is_understood {
        tell(News::Warning(text));
    }
}
