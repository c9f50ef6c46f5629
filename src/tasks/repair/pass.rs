//! One attempt at each stripe that wants repair: the checkpoint's, and then the most endangered.

use crate::devices::Attachment;
use crate::error::PoolError;
use crate::format::{Placement, Purpose, StripeId};
use crate::fs::{Fs, FsError, Result};
use crate::prelude::*;
use crate::stripes::{Scheme, Stripe, repair_stripe, stripe_capacity};
use crate::tasks::context::TaskContext;
use crate::tasks::parallel::{Concurrency, in_parallel};
use crate::tasks::progress::{Amount, RepairSummary};
use crate::tasks::runner::Stop;
use crate::tasks::throttle::Throttle;
use crate::volume::{Scope, StripeTable, Volume, record_repair};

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
    /// For each group, the first stripe not yet tried.
    cursors: Vec<(RepairGroup, StripeId)>,
    /// Whether users left the last step alone, once there has been one.
    undisturbed: Option<bool>,
    concurrency: Concurrency,
    pub repaired: u64,
    pub failure: Option<PoolError>,
}

#[derive(PartialEq)]
enum RepairGroup {
    Checkpoint,
    Placed(Placement),
}

struct Batch {
    group: RepairGroup,
    stripes: Vec<StripeId>,
    end: StripeId,
    /// Whether one more loss would be too many for them, or every file depends on them.
    is_urgent: bool,
}

/// Stripes that were beyond repair with these members. Finding that out is slow.
#[derive(Default)]
pub struct Unrepairable {
    members: Vec<Attachment>,
    stripes: BTreeSet<StripeId>,
}

impl RepairPass {
    pub fn new(scheme: Scheme) -> Self {
        Self { scheme, ..Self::default() }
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
        let members = attachments(fs.volume());
        if unrepairable.members != members {
            *unrepairable = Unrepairable { members, stripes: BTreeSet::new() };
        }
        let volume = fs.volume();
        let Some(Batch { group, mut stripes, end, is_urgent }) =
            self.next_batch(volume, throttle)?
        else {
            return Ok(None);
        };
        let (step, before) = (throttle.begin_step(fs.load()), counters.lock().done);
        stripes.retain(|id| !unrepairable.stripes.contains(id));
        let (devices, mut results) = (volume.devices(), Vec::new());
        let must_end = || {
            step.has_limit_changed()
                || step.elapsed() > LONGEST_STEP
                || !is_urgent && step.users_are_busy()
                || attachments(volume) != unrepairable.members
        };
        let scheme = self.scheme;
        let timed = |id| (Instant::now(), id, repair_and_record(volume, id, scheme, counters));
        let (width, is_remote) = (self.concurrency.current(devices), devices.has_servers());
        let count = in_parallel(&stripes, width, timed, |(began, id, result)| {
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
        self.cursors.retain(|(seen, _)| *seen != group);
        self.cursors.push((group, stripes.get(count).copied().unwrap_or(end)));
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

    fn next_batch(&self, volume: &Volume, throttle: &Throttle) -> Result<Option<Batch>> {
        let (writable, readable) = (volume.devices().writable(), volume.devices().readable());
        let placed =
            backlog(volume)?.into_iter().map(|(placement, _)| RepairGroup::Placed(placement));
        for group in [RepairGroup::Checkpoint].into_iter().chain(placed) {
            let cursor = self.cursors.iter().find(|(seen, _)| *seen == group);
            let start = cursor.map(|(_, next)| *next).unwrap_or_default();
            let is_urgent = match &group {
                RepairGroup::Checkpoint => true,
                RepairGroup::Placed(placement) => readable.margin(placement) == Some(0),
            };
            let count = match volume.devices().has_servers() {
                true if is_urgent || self.undisturbed != Some(false) => LINKED_STRIPES_PER_STEP,
                false if is_urgent || self.undisturbed == Some(true) => STRIPES_PER_STEP,
                _ => BUSY_STRIPES_PER_STEP,
            };
            let count = throttle.batch(stripe_capacity(volume.devices().geometry()), count);
            let stripes = volume.read(|view| match &group {
                RepairGroup::Placed(placement) => {
                    StripeTable::of(view).placed(placement, start, count)
                }
                RepairGroup::Checkpoint => {
                    let later = volume
                        .live_journal()
                        .checkpoint_stripes()
                        .into_iter()
                        .filter(|&id| id >= start)
                        .sorted();
                    let lacking = later.map(|id| {
                        let record = StripeTable::of(view).get(id)?;
                        Ok(record.filter(|r| writable.wants_repair(&r.placement())).map(|_| id))
                    });
                    lacking.filter_map(Result::transpose).take(count).collect()
                }
            })?;
            if let Some(end) = stripes.last().map(|last| last.next()) {
                return Ok(Some(Batch { group, stripes, end, is_urgent }));
            }
        }
        Ok(None)
    }
}

pub fn attachments(volume: &Volume) -> Vec<Attachment> {
    volume.devices().readable().attachments()
}

/// The placements that want repair and what they lack, most endangered first. Those that seem
/// beyond repair come last.
pub fn backlog(volume: &Volume) -> Result<Vec<(Placement, Amount)>> {
    let (writable, readable) = (volume.devices().writable(), volume.devices().readable());
    let mut totals = volume.stripe_table(|table| table.placements())?;
    totals.retain(|(placement, _)| writable.wants_repair(placement));
    totals.sort_by_key(|(placement, _)| readable.margin(placement).unwrap_or(usize::MAX));
    let lacking = totals.into_iter().map(|(placement, totals)| {
        let shards =
            writable.lacking(&placement).filter(|&slot| writable.get(slot).is_some()).count();
        let bytes = placement.shard_bytes(totals.bytes) * shards as u64;
        (placement, Amount { stripes: totals.stripes, bytes })
    });
    Ok(lacking.collect())
}

/// Returns whether any shard was installed.
fn repair_and_record(
    volume: &Volume,
    id: StripeId,
    scheme: Scheme,
    counters: &Mutex<RepairSummary>,
) -> Result<bool, PoolError> {
    let _pin = volume.stripes().pins().pin(id);
    let Some(record) = volume.stripe_table(|table| table.get(id))? else { return Ok(false) };
    log::debug!("rebuilding stripe {id}");
    let stripe = Stripe { id, record: &record };
    let (rebuilt, result) = repair_stripe(volume.stripes(), stripe, scheme);
    // A helper that failed may have been rebuilt since, so its fault is recorded first.
    volume.record_faults()?;
    volume.update(|txn| record_repair(txn, stripe, &rebuilt))?;
    counters.lock().add(record.code, &rebuilt);
    result.inspect_err(|error| log::warn!("cannot repair stripe {id}: {error}"))?;
    Ok(!rebuilt.installed.is_empty())
}

/// Moves what can still be had of a stripe that is beyond repair to new ones.
pub fn rescue_stripe(fs: &Fs, id: StripeId, stop: &Stop) -> Result<()> {
    match fs.volume().stripe_table(|table| table.get(id))?.map(|record| record.purpose) {
        Some(Purpose::Checkpoint) => Ok(fs.volume().checkpointer().checkpoint(Scope::All)?),
        // Otherwise a disk that returns may still make it whole.
        Some(Purpose::Files) if fs.volume().devices().is_complete() => {
            fs.compactor().evacuate(&[id], || stop.is_set())
        }
        Some(Purpose::Files) | None => Ok(()),
    }
}
