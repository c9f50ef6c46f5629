//! The tasks that an open pool runs unasked. A new one is one more call of [`Runner::add_writer`] here.

use super::TICK;
use super::audit::Auditor;
use super::compact::CompactionTask;
use super::context::TaskContext;
use super::controls::TaskControls;
use super::progress::TaskKind;
use super::rate::Limit;
use super::repair::Repairer;
use super::resize::Resizer;
use super::runner::Runner;
use super::schedule::Scheduler;
use super::scrub::Scrubber;
use super::standby::StandbyTask;
use super::throttle::Throttle;
use crate::devices::ProbeDepth;
use crate::fs::{Fs, FsError};

use crate::prelude::*;
use crate::sys::{Buffer, unix_time};
use crate::volume::{PENDING_MEMORY, Urgency, verify_journal};

const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// The interval of work that costs a flush each time.
const FLUSH_INTERVAL: Duration = Duration::from_secs(5);
/// A pool with nothing to commit for this long is idle.
const IDLE_AFTER: Duration = Duration::from_secs(5);
/// The longest waits after a failure: for tasks that writers depend on, and for the others.
const SHORT_BACKOFF: Duration = Duration::from_secs(5);
const LONG_BACKOFF: Duration = Duration::from_secs(300);
/// Threads that seal stripes. Each spends most of its time waiting for flushes.
const SEALERS: usize = 4;
/// A program that calls `fsync` again sooner than this confirms its own records.
const CONFIRM_AFTER: Duration = Duration::from_millis(20);
/// A busy writer fills the pending changes within a [`TICK`], and would have to commit them itself.
const BUSY_COMMIT_TICK: Duration = Duration::from_millis(25);
const SCHEDULE_INTERVAL: Duration = Duration::from_secs(1);
const MERGE_INTERVAL: Duration = Duration::from_secs(1);
/// By then the disks' filesystems have made a deletion durable by themselves.
const WRITEBACK_TIME: Duration = Duration::from_secs(60);
const RECLAIM_REST_FACTOR: u32 = 7;
/// Files whose bytes pass to a snapshot give no space back, so there is no hurry with them.
const HELD_REST_FACTOR: u32 = 100;
/// An idle pool does not touch its journal, so it would not otherwise notice a lost replica.
const JOURNAL_CHECK_INTERVAL: Duration = Duration::from_secs(60);

/// What the user has chosen for background work.
#[derive(Clone)]
pub struct TaskSettings {
    /// `None` leaves lost disks, spares and unfinished replacements alone.
    pub repair_delay: Option<Duration>,
    /// The throttles follow these.
    pub controls: Arc<TaskControls>,
    /// Limits what is rebuilt or copied.
    pub repair_throttle: Throttle,
    /// With none, there is no periodic scrub.
    pub scrub_interval: Option<Duration>,
    pub scrub_throttle: Throttle,
    /// Whether the `snapshots` setting is followed, which a command that opens the pool does not.
    pub takes_snapshots: bool,
}

impl TaskSettings {
    /// With these limits, and no task that runs unasked but upkeep.
    pub fn new(repair: Limit, scrub: Limit) -> Self {
        let controls = Arc::default();
        let [repair_throttle, scrub_throttle] =
            [repair, scrub].map(|limit| Throttle::new(limit, &controls));
        Self {
            repair_delay: None,
            controls,
            repair_throttle,
            scrub_interval: None,
            scrub_throttle,
            takes_snapshots: false,
        }
    }
}

pub fn start_tasks(
    fs: &Arc<Fs>,
    repairer: &Arc<Repairer>,
    scrubber: &Arc<Scrubber>,
    resizer: &Arc<Resizer>,
    settings: TaskSettings,
) -> io::Result<Runner> {
    let mut runner = Runner::new(fs.clone());
    add_reader_tasks(&mut runner)?;
    settings.controls.load(fs.volume()).map_err(io::Error::other)?;
    add_writer_tasks(&mut runner, fs)?;
    if settings.takes_snapshots {
        let mut scheduler = Scheduler::default();
        runner.add_writer("schedule", LONG_BACKOFF, move |fs, stop| {
            scheduler.step(fs, unix_time(), stop).map(|()| SCHEDULE_INTERVAL)
        })?;
    }
    if let Some(delay) = settings.repair_delay {
        let (recreator, repairer) = (repairer.clone(), repairer.clone());
        runner.add_writer("recreate", SHORT_BACKOFF, move |_, _| {
            Ok(recreator.handle_losses(delay))
        })?;
        let (resizer, throttle) = (resizer.clone(), settings.repair_throttle.clone());
        runner.add_writer("resize", SHORT_BACKOFF, move |_, stop| {
            resizer.step(TaskContext::new(&throttle, stop))
        })?;
        let throttle = settings.repair_throttle.for_task(TaskKind::Repair);
        runner.add_writer("repair", SHORT_BACKOFF, move |_, stop| {
            repairer.step(delay, TaskContext::new(&throttle, stop))
        })?;
    }
    if let Some(interval) = settings.scrub_interval {
        let (scrubber, throttle) =
            (scrubber.clone(), settings.scrub_throttle.for_task(TaskKind::Scrub));
        runner.add_writer("scrub", LONG_BACKOFF, move |_, stop| {
            scrubber.step(interval, TaskContext::new(&throttle, stop))
        })?;
    }
    Ok(runner)
}

fn add_reader_tasks(runner: &mut Runner) -> io::Result<()> {
    let (mut test_write_is_due, mut was_slow) = (every(FLUSH_INTERVAL), false);
    runner.add("probe", SHORT_BACKOFF, move |fs, _| {
        let devices = fs.volume().devices();
        if devices.standby().is_on() {
            return Ok(PROBE_INTERVAL);
        }
        // Disks hang together, and a user should not have to wait for each in turn.
        let is_slow = devices.writable().iter().any(|member| member.is_slow());
        let turned_slow = !std::mem::replace(&mut was_slow, is_slow) && is_slow;
        let writes = (test_write_is_due() || turned_slow) && fs.volume().is_writable();
        devices.probe(if writes { ProbeDepth::Write } else { ProbeDepth::Read }, PROBE_INTERVAL);
        Ok(PROBE_INTERVAL)
    })?;
    let mut standby = StandbyTask::new();
    runner.add("standby", LONG_BACKOFF, move |fs, stop| match fs.volume().is_following() {
        true => Ok(LONG_BACKOFF),
        false => standby.step(fs.volume(), stop),
    })?;
    let mut flush_is_due = every(FLUSH_INTERVAL);
    runner.add("index", LONG_BACKOFF, move |fs, _| {
        if flush_is_due() {
            Buffer::release_spares();
            fs.volume().kv().index().flush()?;
        }
        // With the journal damaged, what sled has cached may be the only sound copy.
        if fs.volume().kv().index().holds_too_much()
            && !fs.volume().checkpointer().is_journal_damaged()?
        {
            log::debug!("reopening the index");
            fs.volume().kv().reopen_index()?;
            log::debug!("the index is open again");
        }
        Ok(fs.volume().kv().index().maintain().map(|()| TICK)?)
    })
}

fn add_writer_tasks(runner: &mut Runner, fs: &Fs) -> io::Result<()> {
    runner.add_writer("commit", SHORT_BACKOFF, move |fs, _| {
        fs.volume().try_record_faults()?;
        fs.volume().review_grace();
        let committed = fs
            .volume()
            .committer()
            .confirm(CONFIRM_AFTER)
            .and_then(|()| fs.volume().commit_if_due());
        committed.and(fs.volume().committer().replicate_journal())?;
        let is_filling = fs.volume().kv().pending().memory > *PENDING_MEMORY.start();
        Ok(if is_filling { BUSY_COMMIT_TICK } else { TICK })
    })?;
    let (mut restamp_is_due, mut check_is_due) =
        (every(FLUSH_INTERVAL), every(JOURNAL_CHECK_INTERVAL));
    runner.add_writer("stamp", SHORT_BACKOFF, move |fs, _| {
        let volume = fs.volume();
        volume.stamper().stamp_arrivals();
        volume.stamper().trim_if_due();
        if restamp_is_due() {
            volume.stamper().restamp_if_behind();
            if volume.is_writable() && volume.is_idle() && !volume.devices().standby().is_on() {
                volume.space().shrink_reserves();
                check_is_due().then(|| verify_journal(volume)).transpose()?;
            }
        }
        Ok(PROBE_INTERVAL)
    })?;
    for _ in 0..SEALERS {
        runner.add_writer("seal", SHORT_BACKOFF, |fs, stop| match fs.volume().is_writable() {
            true => Ok(fs.volume().seal_or_wait(|| stop.is_set()).map(|()| Duration::ZERO)?),
            false => Ok(TICK),
        })?;
    }
    let users = Throttle::default().begin_step(fs.load());
    runner.add_writer("reclaim", SHORT_BACKOFF, move |fs, stop| {
        fs.volume().deleter().delete_discarded();
        fs.volume().deleter().forget_deleted(WRITEBACK_TIME);
        // Each transaction locks users out, and a fragmented file takes thousands.
        let step = Throttle::default().begin_step(fs.load());
        let held = Cell::new(fs.snapshots().held_bytes()?);
        let rest = || {
            let now = fs.snapshots().held_bytes().unwrap_or(0);
            let factor =
                if now > held.replace(now) { HELD_REST_FACTOR } else { RECLAIM_REST_FACTOR };
            step.yield_to_users(factor, stop);
            while users.users_are_in_burst() && !stop.is_set() {
                stop.rest(TICK);
            }
            // That wait is no part of the next step.
            step.yield_to_users(0, stop)
        };
        fs.reclaimer().reclaim(rest).map(|()| TICK)
    })?;
    runner.add_writer("restore", SHORT_BACKOFF, |fs, stop| {
        let is_due = fs.snapshots().is_restoring() && fs.volume().is_writable();
        match is_due.then(|| fs.snapshots().finish_restoring(|| stop.is_set())) {
            // The receive is still under way.
            None | Some(Err(FsError::Restoring)) => Ok(PROBE_INTERVAL),
            Some(finished) => finished.map(|()| PROBE_INTERVAL),
        }
    })?;
    let mut idle_since = Instant::now();
    runner.add_writer("checkpoint", LONG_BACKOFF, move |fs, _| {
        if !fs.volume().is_idle() {
            idle_since = Instant::now();
        }
        let is_idle = idle_since.elapsed() >= IDLE_AFTER;
        fs.volume().checkpointer().checkpoint_if(if is_idle {
            Urgency::WhenIdle
        } else {
            Urgency::Due
        })?;
        Ok(PROBE_INTERVAL)
    })?;
    runner.add_writer("merge", LONG_BACKOFF, |fs, stop| {
        fs.volume().merger().merge_if_due(u64::MAX, || stop.is_set())?;
        Ok(MERGE_INTERVAL)
    })?;

    let (mut compaction, mut auditor) = (CompactionTask::new(fs), Auditor::default());
    runner.add_writer("compact", LONG_BACKOFF, move |fs, stop| compaction.step(fs, stop))?;
    runner.add_writer("audit", LONG_BACKOFF, move |fs, stop| {
        Ok(auditor.step(fs.volume(), stop).map(|()| PROBE_INTERVAL)?)
    })
}

/// The result returns true once in each period.
fn every(period: Duration) -> impl FnMut() -> bool {
    let mut last = Instant::now();
    move || (last.elapsed() >= period).then(|| last = Instant::now()).is_some()
}
