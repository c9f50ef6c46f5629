//! Recreates lost disks and rebuilds the shards that disks lack, most endangered stripes first.
//!
//! There is no queue. The stripes' records say what is lacking, so progress survives a restart.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::audit::Auditor;
use super::{Stop, TICK};
use crate::disk::StripeId;
use crate::fs::{self, Fs};
use crate::meta::{Meta, MetaError, Result};
use crate::store::{Attachment, DEADLINE, Placement, Scheme, StoreError, stripe_capacity};

const STRIPES_PER_STEP: usize = 16;
/// Stripes in flight hold about this much data, and take about three times that in memory.
const BYTES_IN_FLIGHT: usize = 32 << 20;
const MAX_IN_FLIGHT: usize = 4;
/// The rest after work that failed and would fail the same way now.
const RETRY: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub repaired_stripes: u64,
    pub remaining_stripes: u64,
}

pub struct Scrubber {
    fs: Arc<Fs>,
    /// Held while working, so that a requested repair and the background one take turns.
    state: Mutex<State>,
    repairing: AtomicBool,
    recreation_failed: Mutex<Option<Instant>>,
}

enum Losses {
    NothingToDo,
    Settling,
    Recreated,
}

#[derive(Default)]
enum State {
    #[default]
    Idle,
    /// Shards found missing may be the start of a deleted disk, so they get the repair delay too.
    Noticed(Instant),
    Working(Pass),
    /// The last pass achieved nothing in these circumstances.
    Stuck {
        since: Instant,
        circumstances: Circumstances,
    },
}

/// The members, and the number of stripes to repair.
type Circumstances = (Vec<Attachment>, u64);

/// One attempt at each stripe that wants repair.
#[derive(Default)]
struct Pass {
    /// For each placement, the first stripe not yet tried.
    cursors: Vec<(Placement, StripeId)>,
    repaired: u64,
    failure: Option<StoreError>,
}

impl Scrubber {
    pub fn new(fs: Arc<Fs>) -> Self {
        let (state, repairing, recreation_failed) = Default::default();
        Self { fs, state, repairing, recreation_failed }
    }

    pub fn is_repairing(&self) -> bool {
        self.repairing.load(Ordering::Relaxed)
    }

    /// One step of the background repair. Returns how long to rest.
    pub fn step(&self, delay: Duration, stop: &Stop) -> fs::Result<Duration> {
        let losses = self.handle_losses(delay);
        let Some(mut state) = self.state.try_lock() else { return Ok(TICK) };
        let mut result = Ok(());
        match losses {
            Losses::Settling => *state = State::Idle,
            Losses::Recreated => *state = State::Working(Pass::default()),
            Losses::NothingToDo => result = self.advance(&mut state, delay, stop),
        }
        let working = matches!(*state, State::Working(_));
        self.repairing.store(working, Ordering::Relaxed);
        result?;
        Ok(if working { Duration::ZERO } else { TICK })
    }

    /// Writers may be waiting for this, so it does not wait for a repair that is under way.
    fn handle_losses(&self, delay: Duration) -> Losses {
        let (meta, mut failed) = (&self.fs.meta, self.recreation_failed.lock());
        let members = &meta.store.members;
        let resting = failed.is_some_and(|at| at.elapsed() < RETRY);
        if resting || members.lost().is_empty() || !meta.may_recreate() {
            return Losses::NothingToDo;
        }
        // Disks deleted together are to be repaired together, and after `rm -rf` is done.
        if members.losses_steady_for() < delay {
            return Losses::Settling;
        }
        if let Err(error) = meta.recreate_lost() {
            log::error!("cannot recreate a lost disk: {error}");
            *failed = Some(Instant::now());
        }
        Losses::Recreated
    }

    fn advance(&self, state: &mut State, delay: Duration, stop: &Stop) -> Result<()> {
        let meta = &self.fs.meta;
        let has_work = meta.is_writable() && !backlog(meta)?.is_empty();
        match state {
            State::Working(pass) => {
                if !has_work || !self.work(pass, Scheme::Cooperative, stop)? {
                    *state = self.conclude(pass)?;
                }
            }
            State::Stuck { .. } if self.is_stuck(state)? => {}
            _ if !has_work => *state = State::Idle,
            State::Idle | State::Stuck { .. } => *state = State::Noticed(Instant::now()),
            State::Noticed(since) if since.elapsed() < delay => {}
            State::Noticed(_) => *state = State::Working(Pass::default()),
        }
        Ok(())
    }

    fn conclude(&self, pass: &Pass) -> Result<State> {
        let meta = &self.fs.meta;
        if pass.repaired > 0 {
            // Otherwise a crash now would have all that work done again.
            meta.commit()?;
            log::info!("repaired {} stripes", pass.repaired);
        }
        let circumstances = self.circumstances()?;
        Ok(match circumstances.1 == 0 || pass.repaired > 0 {
            true => State::Idle,
            false => State::Stuck { since: Instant::now(), circumstances },
        })
    }

    fn is_stuck(&self, state: &State) -> Result<bool> {
        let State::Stuck { since, circumstances } = state else { return Ok(false) };
        Ok(since.elapsed() < RETRY && *circumstances == self.circumstances()?)
    }

    fn circumstances(&self) -> Result<Circumstances> {
        let members = self.fs.meta.store.members.roster().iter().map(|m| m.attachment).collect();
        Ok((members, self.remaining()?))
    }

    /// Stripes that a disk which is online lacks its shard of.
    fn remaining(&self) -> Result<u64> {
        Ok(backlog(&self.fs.meta)?.iter().map(|(_, stripes)| stripes).sum())
    }

    /// Repairs all that can be repaired, with no delay. Stripes beyond repair are no error here:
    /// the pool's status names their files.
    pub fn repair(
        &self,
        scheme: Scheme,
        stop: &Stop,
        mut report: impl FnMut(Progress),
    ) -> Result<()> {
        let mut state = self.state.lock();
        self.repairing.store(true, Ordering::Relaxed);
        let result = self.repair_locked(scheme, stop, &mut report);
        self.repairing.store(false, Ordering::Relaxed);
        *state = State::Idle;
        result
    }

    fn repair_locked(
        &self,
        scheme: Scheme,
        stop: &Stop,
        report: &mut impl FnMut(Progress),
    ) -> Result<()> {
        let meta = &self.fs.meta;
        meta.store.members.survey(DEADLINE);
        meta.store.available()?;
        let recreated = meta.recreate_lost();
        if let Err(error) = meta.check_quorum() {
            return recreated.and(Err(error));
        }
        Auditor::default().audit_arrivals(meta, stop)?;
        let mut repaired = 0;
        let failure = loop {
            let mut pass = Pass::default();
            while !stop.is_set() && self.work(&mut pass, scheme, stop)? {
                let remaining_stripes = self.remaining()?;
                report(Progress { repaired_stripes: repaired + pass.repaired, remaining_stripes });
            }
            repaired += pass.repaired;
            if pass.repaired == 0 {
                break pass.failure;
            }
        };
        meta.commit().and_then(|()| meta.heal()).and(recreated)?;
        failure.map_or(Ok(()), |error| Err(error.into()))
    }

    /// Tries the next few stripes of `pass`, and returns whether there were any.
    fn work(&self, pass: &mut Pass, scheme: Scheme, stop: &Stop) -> Result<bool> {
        let meta = &self.fs.meta;
        let stripes = pass.next_stripes(meta)?;
        let queue = Mutex::new(stripes.iter());
        let next = || queue.lock().next().filter(|_| !stop.is_set());
        let run =
            || std::iter::from_fn(next).map(|&id| rebuild(meta, id, scheme)).collect::<Vec<_>>();
        let in_flight =
            (BYTES_IN_FLIGHT / stripe_capacity(meta.store.geometry)).clamp(1, MAX_IN_FLIGHT);
        let results: Vec<_> = thread::scope(|scope| {
            let spawn =
                |_| thread::Builder::new().name("scrubber".into()).spawn_scoped(scope, run).ok();
            let others: Vec<_> = (1..in_flight.min(stripes.len())).filter_map(spawn).collect();
            let mine = run();
            others
                .into_iter()
                .flat_map(|other| other.join().unwrap_or_default())
                .chain(mine)
                .collect()
        });
        for result in results {
            match result {
                Ok(repaired) => pass.repaired += u64::from(repaired),
                Err(MetaError::Store(StoreError::Unreadable(_))) => {}
                Err(MetaError::Store(error)) => pass.failure = Some(error),
                Err(error) => return Err(error),
            }
        }
        Ok(!stripes.is_empty())
    }
}

impl Pass {
    fn next_stripes(&mut self, meta: &Meta) -> Result<Vec<StripeId>> {
        for (placement, _) in backlog(meta)? {
            let cursor = self.cursors.iter().position(|(seen, _)| *seen == placement);
            let start = cursor.map(|at| self.cursors[at].1).unwrap_or_default();
            let stripes = meta.read(|view| view.placed(&placement, start, STRIPES_PER_STEP))?;
            if let Some(last) = stripes.last() {
                self.cursors.retain(|(seen, _)| *seen != placement);
                self.cursors.push((placement, last.next()));
                return Ok(stripes);
            }
        }
        Ok(Vec::new())
    }
}

/// The placements that want repair and their stripe counts, most endangered first. Those that seem
/// beyond repair come last.
fn backlog(meta: &Meta) -> Result<Vec<(Placement, u64)>> {
    let roster = meta.store.members.roster();
    let mut census = meta.read(|view| view.census())?;
    census.retain(|(placement, _)| placement.wants_repair(&roster));
    census.sort_by_key(|(placement, _)| placement.margin(&roster).unwrap_or(usize::MAX));
    Ok(census.into_iter().map(|(placement, census)| (placement, census.stripes)).collect())
}

/// Returns whether any shard was installed.
fn rebuild(meta: &Meta, id: StripeId, scheme: Scheme) -> Result<bool> {
    let _pin = meta.store.pins.pin(id);
    let Some(record) = meta.read(|view| view.stripe(id))? else { return Ok(false) };
    let (rebuilt, result) = meta.store.rebuild(id, &record, scheme);
    meta.note_rebuilt(id, &record, &rebuilt)?;
    result.inspect_err(|error| log::warn!("cannot repair stripe {id}: {error}"))?;
    Ok(!rebuilt.installed.is_empty())
}
