//! Background work, which [`Runner`] runs and [`Throttle`] slows down. `background.rs` adds every
//! task that does not need `admin/`.

mod audit;
mod background;
mod compact;
mod context;
mod controls;
mod copy;
mod mover;
mod parallel;
mod progress;
mod rate;
mod repair;
mod reshape;
mod resize;
mod runner;
mod schedule;
mod scrub;
mod standby;
mod throttle;

#[cfg(test)]
pub use audit::Auditor;
pub use background::{TaskSettings, start_tasks};
pub use context::TaskContext;
pub use controls::task_controls;
pub use copy::DiskCopy;
pub use progress::{Amount, Meter, Progress, RepairSummary, TaskKind};
pub use rate::Limit;
pub use repair::{RepairScope, Repairer, lazy_wait};
pub use resize::{Resize, Resizer, UnfinishedResize, unfinished_resizes};
pub use runner::{Runner, Stop};
#[cfg(test)]
pub use schedule::Scheduler;
pub use scrub::Scrubber;
pub use throttle::{IsWaiting, Throttle};

use crate::prelude::*;

/// How often a task with nothing to do looks for work.
const TICK: Duration = Duration::from_millis(250);
