//! One attempt at each stripe that wants repair: the checkpoint's, and then the most endangered.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::pace::{Gauge, Watch};
use super::progress::Tally;
use super::window::Window;
use super::worker::in_parallel;
use super::{Amount, Stop, Throttle};
use crate::disk::StripeId;
use crate::fs::{Fs, FsError, Result};
use crate::meta::{Meta, MetaError};
use crate::store::{Attachment, Placement, Purpose, Scheme, StoreError, stripe_capacity};

const STRIPES_PER_STEP: usize = 16;
/// While users are busy, a repair takes short steps, and rests this many times as long as they
/// were busy during each. It never rests for a stripe that has no redundancy left.
const BUSY_STRIPES_PER_STEP: usize = 2;
/// Links fall idle between two steps, so behind them a step is long, and ends early if need be.
const LINKED_STRIPES_PER_STEP: usize = 1024;
const LONGEST_STEP: Duration = Duration::from_secs(20);
const REST_FACTOR: u32 = 3;
/// Stripes in flight hold about this much data, and take about three times that in memory.
const BYTES_IN_FLIGHT: usize = 64 << 20;
const MAX_IN_FLIGHT: usize = 4;
const MAX_HOPELESS: usize = 65_536;

#[derive(Clone, Default)]
pub struct Manner {
    pub scheme: Scheme,
    /// On the bytes rebuilt.
    pub throttle: Throttle,
}

#[derive(Default)]
pub struct Pass {
    /// For each group, the first stripe not yet tried.
    cursors: Vec<(Group, StripeId)>,
    /// Whether users left the last step alone, once there has been one.
    undisturbed: Option<bool>,
    window: Window,
    pub repaired: u64,
    pub failure: Option<StoreError>,
}

#[derive(PartialEq)]
enum Group {
    Checkpoint,
    Placed(Placement),
}

struct Step {
    group: Group,
    stripes: Vec<StripeId>,
    end: StripeId,
    /// Whether one more loss would be too many for them, or every file depends on them.
    is_urgent: bool,
}

/// Stripes that were beyond repair with these members. Finding that out is slow.
#[derive(Default)]
pub struct Hopeless {
    members: Vec<Attachment>,
    stripes: BTreeSet<StripeId>,
}

impl Pass {
    /// Tries the next few stripes, and returns how long to make way for users, unless there were
    /// none. A long step calls `tick`.
    pub fn work(
        &mut self,
        fs: &Fs,
        Manner { scheme, throttle }: &Manner,
        hopeless: &mut Hopeless,
        tally: &Mutex<Tally>,
        stop: &Stop,
        mut tick: impl FnMut(),
    ) -> Result<Option<Duration>> {
        let members = attachments(&fs.meta);
        if hopeless.members != members {
            *hopeless = Hopeless { members, stripes: BTreeSet::new() };
        }
        let meta = &fs.meta;
        let Some(Step { group, mut stripes, end, is_urgent }) = self.next_step(meta, throttle)?
        else {
            return Ok(None);
        };
        let (watch, started, before) = (Watch::start(fs), Instant::now(), tally.lock().done);
        stripes.retain(|id| !hopeless.stripes.contains(id));
        let (users, is_linked, mut results) =
            (Gauge::new(fs), meta.store.members.has_servers(), Vec::new());
        let has_command = throttle.has_command();
        let must_end = || {
            throttle.has_command() != has_command
                || started.elapsed() > LONGEST_STEP
                || !is_urgent && users.is_busy(fs)
                || attachments(meta) != hopeless.members
        };
        let width = if is_linked { self.window.width(&meta.store) } else { in_flight(meta) };
        let timed = |id| (Instant::now(), id, rebuild(meta, id, *scheme, tally));
        let count = in_parallel(&stripes, width, timed, |(began, id, result)| {
            results.push((id, result));
            if !is_linked {
                return if stop.is_set() { 0 } else { width };
            }
            tick();
            self.window.adjust(&meta.store, began.elapsed());
            if stop.is_set() || must_end() { 0 } else { self.window.width(&meta.store) }
        });
        self.cursors.retain(|(seen, _)| *seen != group);
        self.cursors.push((group, stripes.get(count).copied().unwrap_or(end)));
        for (id, result) in results {
            let result = match result {
                Err(MetaError::Store(StoreError::Unreadable(_))) => {
                    rescue(fs, id, stop).map(|()| {
                        if hopeless.stripes.len() < MAX_HOPELESS {
                            hopeless.stripes.insert(id);
                        }
                        false
                    })
                }
                result => result.map_err(FsError::from),
            };
            match result {
                Ok(repaired) => self.repaired += u64::from(repaired),
                Err(FsError::Meta(MetaError::Store(error))) => self.failure = Some(error),
                Err(error) => return Err(error),
            }
        }
        self.undisturbed = Some(!watch.was_busy(fs));
        // A step that a command has begun is not the mount's to pay for.
        if throttle.has_command() == has_command {
            throttle.charge(started, tally.lock().done.bytes.saturating_sub(before.bytes));
        }
        Ok(Some(if is_urgent { Duration::ZERO } else { watch.rest_owed(fs, REST_FACTOR) }))
    }

    fn next_step(&self, meta: &Meta, throttle: &Throttle) -> Result<Option<Step>> {
        let (roster, readers) = (meta.store.members.roster(), meta.store.members.readers());
        let placed = backlog(meta)?.into_iter().map(|(placement, _)| Group::Placed(placement));
        for group in [Group::Checkpoint].into_iter().chain(placed) {
            let cursor = self.cursors.iter().find(|(seen, _)| *seen == group);
            let start = cursor.map(|(_, next)| *next).unwrap_or_default();
            let is_urgent = match &group {
                Group::Checkpoint => true,
                Group::Placed(placement) => placement.margin(&readers) == Some(0),
            };
            let count = match meta.store.members.has_servers() {
                true if is_urgent || self.undisturbed != Some(false) => LINKED_STRIPES_PER_STEP,
                false if is_urgent || self.undisturbed == Some(true) => STRIPES_PER_STEP,
                _ => BUSY_STRIPES_PER_STEP,
            };
            let count = throttle.batch(stripe_capacity(meta.store.geometry), count);
            let stripes = meta.read(|view| match &group {
                Group::Placed(placement) => view.placed(placement, start, count),
                Group::Checkpoint => {
                    let later = meta.checkpoint_stripes().into_iter().filter(|&id| id >= start);
                    let lacking = later.map(|id| {
                        let record = view.stripe(id)?;
                        Ok(record.filter(|r| r.placement().wants_repair(&roster)).map(|_| id))
                    });
                    lacking.filter_map(Result::transpose).take(count).collect()
                }
            })?;
            if let Some(end) = stripes.last().map(|last| last.next()) {
                return Ok(Some(Step { group, stripes, end, is_urgent }));
            }
        }
        Ok(None)
    }
}

pub fn attachments(meta: &Meta) -> Vec<Attachment> {
    meta.store.members.readers().iter().map(|member| member.attachment).collect()
}

/// The placements that want repair and what they lack, most endangered first. Those that seem
/// beyond repair come last.
pub fn backlog(meta: &Meta) -> Result<Vec<(Placement, Amount)>> {
    let (roster, readers) = (meta.store.members.roster(), meta.store.members.readers());
    let mut census = meta.read(|view| view.census())?;
    census.retain(|(placement, _)| placement.wants_repair(&roster));
    census.sort_by_key(|(placement, _)| placement.margin(&readers).unwrap_or(usize::MAX));
    let lacking = census.into_iter().map(|(placement, census)| {
        let shards = placement.lacking(&roster).filter(|&slot| roster.get(slot).is_some()).count();
        let bytes = placement.shard_bytes(census.bytes) * shards as u64;
        (placement, Amount { stripes: census.stripes, bytes })
    });
    Ok(lacking.collect())
}

/// How many stripes to work on at once.
pub fn in_flight(meta: &Meta) -> usize {
    match meta.store.members.may_block() {
        true => (BYTES_IN_FLIGHT / stripe_capacity(meta.store.geometry)).clamp(1, MAX_IN_FLIGHT),
        false => 1,
    }
}

/// Returns whether any shard was installed.
fn rebuild(
    meta: &Meta,
    id: StripeId,
    scheme: Scheme,
    tally: &Mutex<Tally>,
) -> Result<bool, MetaError> {
    let _pin = meta.store.pins.pin(id);
    let Some(record) = meta.read(|view| view.stripe(id))? else { return Ok(false) };
    log::debug!("rebuilding stripe {id}");
    let (rebuilt, result) = meta.store.rebuild(id, &record, scheme);
    meta.note_rebuilt(id, &record, &rebuilt)?;
    tally.lock().add(record.code, &rebuilt);
    result.inspect_err(|error| log::warn!("cannot repair stripe {id}: {error}"))?;
    Ok(!rebuilt.installed.is_empty())
}

/// Moves what can still be had of a stripe that repair cannot mend to new ones.
pub fn rescue(fs: &Fs, id: StripeId, stop: &Stop) -> Result<()> {
    match fs.meta.read(|view| view.stripe(id))?.map(|record| record.purpose) {
        Some(Purpose::Checkpoint) => Ok(fs.meta.checkpoint()?),
        // Otherwise a disk that returns may still make it whole.
        Some(Purpose::Files) if fs.meta.store.is_complete() => fs.evacuate(&[id], || stop.is_set()),
        Some(Purpose::Files) | None => Ok(()),
    }
}
