//! One attempt at each stripe that has shards to be rebuilt or moved.

use super::backlog::Patience;
use super::queue::{Job, JobQueue};
use crate::devices::Attachment;
use crate::devices::placement::Goal;
use crate::error::PoolError;
use crate::format::{Purpose, StripeId};
use crate::fs::{Fs, FsError, Result};
use crate::kv::Txn;
use crate::prelude::*;
use crate::stripes::{Pin, Scheme, Stripe, repair_stripe, stripe_capacity};
use crate::tasks::context::TaskContext;
use crate::tasks::parallel::{Concurrency, in_parallel};
use crate::tasks::progress::RepairSummary;
use crate::tasks::runner::Stop;
use crate::tasks::throttle::Throttle;
use crate::volume::{Scope, Volume, record_repair};

const STRIPES_PER_STEP: usize = 16;
/// While users are busy, a repair takes short steps, and rests this many times as long as they
/// were busy during each. It never rests for a stripe that has no redundancy left.
const BUSY_STRIPES_PER_STEP: usize = 2;
/// Links fall idle between two steps, so behind them a step is long, and ends early if need be.
const LINKED_STRIPES_PER_STEP: usize = 1024;
const LONGEST_STEP: Duration = Duration::from_secs(20);
const REST_FACTOR: u32 = 3;
const MAX_UNREPAIRABLE: usize = 65_536;

#[derive(Default)]
pub struct RepairPass {
    scheme: Scheme,
    queue: JobQueue,
    /// Whether users left the last step alone, once there has been one.
    undisturbed: Option<bool>,
    concurrency: Concurrency,
    pub repaired: u64,
    pub failure: Option<PoolError>,
}

/// Stripes that were beyond repair with these members. Finding that out is slow.
#[derive(Default)]
pub struct Unrepairable {
    members: Vec<Attachment>,
    stripes: BTreeSet<StripeId>,
}

impl RepairPass {
    pub fn new(goal: Goal, scheme: Scheme) -> Self {
        Self { scheme, queue: JobQueue::new(goal), ..Self::default() }
    }

    pub fn set_patience(&mut self, patience: Patience) {
        self.queue.patience = patience;
    }

    /// Tries the next few stripes, and returns how long to make way for users, unless there were
    /// none. A long step calls `tick`.
    pub fn work(
        &mut self,
        fs: &Fs,
        TaskContext { throttle, stop, .. }: TaskContext,
        unrepairable: &mut Unrepairable,
        counters: &Mutex<RepairSummary>,
        tick: impl Fn(),
    ) -> Result<Option<Duration>> {
        let (volume, members) = (fs.volume(), attachments(fs.volume()));
        if unrepairable.members != members {
            *unrepairable = Unrepairable { members, stripes: BTreeSet::new() };
        }
        let Some(is_urgent) = self.queue.peek(volume, self.step_len(volume, throttle, true))?
        else {
            return Ok(None);
        };
        let mut jobs = self.queue.take(self.step_len(volume, throttle, is_urgent));
        jobs.retain(|job| !unrepairable.stripes.contains(&job.id));
        let (step, before) = (throttle.begin_step(fs.load()), counters.lock().done);
        let (devices, mut results) = (volume.devices(), Vec::new());
        let (version, pins) = (devices.roster().version(), prepare_moves(volume, &jobs)?);
        let must_end = || {
            step.has_limit_changed()
                || step.elapsed() > LONGEST_STEP
                || !is_urgent && step.users_are_busy()
                || devices.roster().version() != version
        };
        let scheme = self.scheme;
        let timed =
            |job: &Job| (Instant::now(), job.id, repair_and_record(volume, job, scheme, counters));
        let (width, is_remote) = (self.concurrency.current(devices), devices.has_remote_disks());
        let count = in_parallel(&jobs.iter().collect_vec(), width, timed, |(began, id, result)| {
            results.push((id, result));
            if is_remote {
                tick();
                self.concurrency.adjust(devices, began.elapsed());
            }
            if stop.is_set() || is_remote && must_end() {
                0
            } else {
                self.concurrency.current(devices)
            }
        });
        drop(pins);
        self.queue.put_back(jobs.split_off(count));

        for (id, result) in results {
            let result = match result {
                Err(PoolError::Unreadable(_)) => rescue_stripe(fs, id, stop).map(|()| {
                    if unrepairable.stripes.len() < MAX_UNREPAIRABLE {
                        unrepairable.stripes.insert(id);
                    }
                    false
                }),
                result => result.map_err(FsError::from),
            };
            match result {
                Ok(repaired) => self.repaired += u64::from(repaired),
                Err(FsError::Pool(error)) if error.is_from_disks() => self.failure = Some(error),
                Err(error) => return Err(error),
            }
        }
        self.undisturbed = Some(!step.users_were_busy());
        let done = counters.lock().done;
        step.charge(done.bytes.saturating_sub(before.bytes));
        Ok(Some(if is_urgent { Duration::ZERO } else { step.rest_for_users(REST_FACTOR) }))
    }

    fn step_len(&self, volume: &Volume, throttle: &Throttle, is_urgent: bool) -> usize {
        let count = match volume.devices().has_remote_disks() {
            true if is_urgent || self.undisturbed != Some(false) => LINKED_STRIPES_PER_STEP,
            false if is_urgent || self.undisturbed == Some(true) => STRIPES_PER_STEP,
            _ => BUSY_STRIPES_PER_STEP,
        };
        throttle.batch(stripe_capacity(volume.devices().geometry()), count)
    }
}

pub fn attachments(volume: &Volume) -> Vec<Attachment> {
    volume.devices().readable().attachments()
}

/// Discards each shard's copy before it is made, so that it is deleted unless a record comes to name it,
/// also after a crash. The pins hold that off.
fn prepare_moves(volume: &Volume, jobs: &[Job]) -> Result<Vec<Pin>, PoolError> {
    let moving = || jobs.iter().filter(|job| !job.moves.is_empty());
    if moving().next().is_none() {
        return Ok(Vec::new());
    }
    let pins = volume.deleter().pin_for_moving(moving().map(|job| job.id));
    volume.update(|txn| {
        moving().try_for_each(|job| txn.discard(job.id, job.moves.iter().map(|(_, to)| *to)))
    })?;
    // This also gives back the room of the shards that the last step moved.
    volume.commit_and_delete().map(|()| pins)
}

/// Returns whether any shard was installed.
fn repair_and_record(
    volume: &Volume,
    job: &Job,
    scheme: Scheme,
    counters: &Mutex<RepairSummary>,
) -> Result<bool, PoolError> {
    let (id, _pin) = (job.id, volume.stripes().pins().pin(job.id));
    let Some(record) = volume.stripe_table(|table| table.get(id))? else { return Ok(false) };
    let verb = if job.moves.is_empty() { "rebuilding" } else { "moving shards of" };
    log::debug!("{verb} stripe {id}");
    let (stripe, mut moves) = (Stripe { id, record: &record }, job.moves.clone());
    if !moves.is_empty() {
        // Users may have taken the room since the plan was made.
        let limits = volume.space().limits();
        moves.retain(|(_, to)| limits.rooms.get(to.index()).is_some_and(|room| room.free > 0));
    }
    let (rebuilt, result) = repair_stripe(volume.stripes(), stripe, &moves, scheme);
    // A helper that failed may have been rebuilt since, so its fault is recorded first.
    volume.record_faults()?;
    let note = |txn: &mut Txn| record_repair(txn, volume.devices(), stripe, &rebuilt);
    if record.purpose == Purpose::Checkpoint && !moves.is_empty() {
        volume.checkpointer().update_with_root(note)?;
    } else {
        volume.update(note)?;
    }
    counters.lock().add(record.code, &rebuilt);
    result.inspect_err(|error| log::warn!("{verb} stripe {id} has failed: {error}"))?;
    Ok(!rebuilt.installed.is_empty())
}

/// Moves what can still be had of a stripe that is beyond repair to new ones.
pub fn rescue_stripe(fs: &Fs, id: StripeId, stop: &Stop) -> Result<()> {
    let Some(record) = fs.volume().stripe_table(|table| table.get(id))? else { return Ok(()) };
    let writable = fs.volume().devices().writable();
    match record.purpose {
        Purpose::Checkpoint => Ok(fs.volume().checkpointer().checkpoint(Scope::All)?),
        // Otherwise a disk that returns may still make it whole.
        Purpose::Files
            if fs.volume().devices().is_complete()
                && record.slots().all(|it| writable.contains(it)) =>
        {
            fs.compactor().evacuate(&[id], || stop.is_set())
        }
        Purpose::Files => Ok(()),
    }
}
