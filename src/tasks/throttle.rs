//! Slows background work down: to the rate that the user has set, and while users are busy.
//!
//! A command's limit holds only while the command waits, and then the mount's does. One from
//! `coopfs task limit` goes before both. Work is charged
//! after each step, and waits for that limit between steps, with no lock held.

use std::num::NonZeroU64;

use super::TICK;
use super::controls::TaskControls;
use super::progress::TaskKind;
use super::rate::{Limit, RateLimit};
use super::runner::Stop;
use crate::fs::Load;
use crate::prelude::*;

/// Users' load is not judged over a shorter time than this.
const LEAST_SAMPLE: Duration = Duration::from_millis(100);
/// Work that can wait does so for this long once users have become busy, since most commands are over by then.
const BURST: Duration = Duration::from_secs(5);
const MAX_REST: Duration = Duration::from_secs(2);

/// Says whether a command still waits for its work.
pub type IsWaiting = Arc<dyn Fn() -> bool + Send + Sync>;

/// Clones share the mount's limit between them.
#[derive(Clone, Default)]
pub struct Throttle {
    background: Arc<RateLimit>,
    command: Option<(Arc<RateLimit>, IsWaiting)>,
    controls: Arc<TaskControls>,
    /// Whose controls apply.
    task: Option<TaskKind>,
}

impl Throttle {
    pub fn new(limit: Limit, controls: &Arc<TaskControls>) -> Self {
        Self {
            background: RateLimit::new(limit),
            command: None,
            controls: controls.clone(),
            task: None,
        }
    }

    pub fn for_task(&self, task: TaskKind) -> Self {
        Self { task: Some(task), ..self.clone() }
    }

    pub fn is_paused(&self) -> bool {
        self.task.is_some_and(|task| self.controls.is_paused(task))
    }

    pub fn for_command(&self, limit: Limit, is_waiting: &IsWaiting) -> Self {
        Self { command: Some((RateLimit::new(limit), is_waiting.clone())), ..self.clone() }
    }

    pub fn has_command(&self) -> bool {
        self.command.as_ref().is_some_and(|(_, is_waiting)| is_waiting())
    }

    fn rate_limit(&self) -> Arc<RateLimit> {
        let waiting = || Some(self.command.as_ref().filter(|_| self.has_command())?.0.clone());
        let set = self.task.and_then(|task| self.controls.limit(task));
        set.or_else(waiting).unwrap_or_else(|| self.background.clone())
    }

    /// How many of `most` items a step may take, if it is not to come as one long burst.
    pub(super) fn batch(&self, item_bytes: usize, most: usize) -> usize {
        let fitting = |rate: NonZeroU64| (rate.get() / item_bytes as u64).clamp(1, most as u64);
        self.rate_limit().limit.0.map_or(most, |rate| fitting(rate) as usize)
    }

    pub(super) fn begin_step(&self, load: &Arc<Load>) -> Step {
        let (load, rate_limit) = (load.clone(), self.rate_limit());
        let (start, busy_since) = (Cell::new(LoadSample::of(&load)), Cell::new(None));
        Step { throttle: self.clone(), rate_limit, load, recent: start.clone(), start, busy_since }
    }

    /// How long to rest before asking again, unless the next step may begin.
    pub fn pause(&self) -> Option<Duration> {
        if self.is_paused() {
            return Some(TICK);
        }
        self.rate_limit().time_owed().map(|left| left.min(TICK))
    }

    pub(super) fn wait(&self, stop: &Stop) {
        while let Some(pause) = self.pause().filter(|_| !stop.is_set()) {
            stop.rest(pause);
        }
    }
}

/// One stretch of background work, and what users have done during it.
pub struct Step {
    throttle: Throttle,
    rate_limit: Arc<RateLimit>,
    load: Arc<Load>,
    start: Cell<LoadSample>,
    /// When [`Self::users_are_busy`] last judged, and what it found.
    recent: Cell<LoadSample>,
    /// When users were first seen to be busy, if they have been ever since.
    busy_since: Cell<Option<Instant>>,
}

#[derive(Clone, Copy)]
struct LoadSample {
    at: Instant,
    busy_time: Duration,
}

impl LoadSample {
    fn of(load: &Load) -> Self {
        Self { at: Instant::now(), busy_time: load.busy_time() }
    }

    fn busy_time_since(self, load: &Load) -> Duration {
        load.busy_time().saturating_sub(self.busy_time).min(self.at.elapsed())
    }

    /// Whether users have had more than a quarter of the time.
    fn was_busy_since(self, load: &Load) -> bool {
        self.busy_time_since(load) > self.at.elapsed().max(LEAST_SAMPLE) / 4
    }
}

impl Step {
    pub fn elapsed(&self) -> Duration {
        self.start.get().at.elapsed()
    }

    /// Whether another limit applies now, or a pause.
    pub fn has_limit_changed(&self) -> bool {
        self.throttle.is_paused() || !Arc::ptr_eq(&self.throttle.rate_limit(), &self.rate_limit)
    }

    /// Counts the step's bytes against the limit that it began under, if that still applies.
    pub fn charge(&self, bytes: u64) {
        if !self.has_limit_changed() {
            self.rate_limit.charge(bytes, self.start.get().at);
        }
    }

    /// Whether users have been busy lately.
    pub fn users_are_busy(&self) -> bool {
        if self.recent.get().at.elapsed() >= LEAST_SAMPLE {
            let last = self.recent.replace(LoadSample::of(&self.load));
            let since = self.busy_since.get().unwrap_or_else(Instant::now);
            self.busy_since.set(last.was_busy_since(&self.load).then_some(since));
        }
        self.busy_since.get().is_some()
    }

    /// Whether they are busy, and have been for less than a [`BURST`].
    pub fn users_are_in_burst(&self) -> bool {
        self.users_are_busy() && self.busy_since.get().is_some_and(|since| since.elapsed() < BURST)
    }

    /// Whether users were busy over the whole step.
    pub fn users_were_busy(&self) -> bool {
        self.start.get().was_busy_since(&self.load)
    }

    /// A rest that is `factor` times as long as users were busy during the step.
    pub fn rest_for_users(&self, factor: u32) -> Duration {
        (self.start.get().busy_time_since(&self.load) * factor).min(MAX_REST)
    }

    /// Takes that rest, begins the step anew, and returns whether to stop.
    pub fn yield_to_users(&self, factor: u32, stop: &Stop) -> bool {
        stop.rest(self.rest_for_users(factor));
        self.start.set(LoadSample::of(&self.load));
        stop.is_set()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_ends_when_users_pause_or_have_gone_on_for_long() {
        let load = Arc::<Load>::default();
        let step = Throttle::default().begin_step(&load);
        let sample = |is_busy: bool| {
            let request = is_busy.then(|| load.begin());
            thread::sleep(2 * LEAST_SAMPLE);
            drop(request);
            (step.users_are_in_burst(), step.busy_since.get().is_some())
        };
        assert_eq!(sample(true), (true, true));
        step.busy_since.set(Some(Instant::now() - BURST));
        assert_eq!(sample(true), (false, true));
        assert_eq!(sample(false), (false, false));
        assert_eq!(sample(true), (true, true));
    }

    #[test]
    fn a_limit_belongs_to_its_command_and_ends_with_it() {
        let (slow, is_there) = (Limit(NonZeroU64::new(1000)), Arc::new(AtomicBool::new(true)));
        let flag = is_there.clone();
        let is_waiting: IsWaiting = Arc::new(move || flag.load(Ordering::Relaxed));
        let throttles = [(slow, Limit(None)), (Limit(None), slow)].map(|(mount, command)| {
            let mount = Throttle::new(mount, &Arc::default());
            let command = mount.for_command(command, &is_waiting);
            [&mount, &command].iter().for_each(|it| it.begin_step(&Arc::default()).charge(1 << 30));
            command
        });
        let must_wait = || throttles.each_ref().map(|throttle| throttle.pause().is_some());
        assert_eq!(must_wait(), [false, true]);
        is_there.store(false, Ordering::Relaxed);
        assert_eq!(must_wait(), [true, false]);
    }
}
