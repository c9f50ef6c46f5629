//! The `task` commands.

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use strum::IntoEnumIterator;

use super::progress::details;
use super::text::{print, size, table, warn_of};
use super::values::{PoolArg, limit};
use crate::admin::{Failure, PoolState, Prompt, Status};
use crate::daemon::{Job, JobUpdate, TaskChange, pool_status, run_on_pool};
use crate::prelude::*;
use crate::sys::printable;
use crate::tasks::{Limit, Progress, TaskKind};

#[derive(Subcommand)]
pub enum TaskCommand {
    /// Show the tasks that are unfinished, paused or limited
    #[command(after_help = "Example:\n  coopfs task list pool --json")]
    List {
        #[command(flatten)]
        pool: PoolArg,
        /// Print one line of JSON
        #[arg(long)]
        json: bool,
    },
    /// Hold a task, now and in later mounts, until it is resumed or its own command is run
    #[command(after_help = "Example:\n  coopfs task pause pool scrub")]
    Pause(NamedTask),
    /// Let a paused task go on
    #[command(after_help = "Example:\n  coopfs task resume pool scrub")]
    Resume(NamedTask),
    /// Set a task's speed, now and in later mounts, in place of the mount's limit or a command's
    #[command(
        after_help = "Examples:\n  coopfs task limit pool repair 50M\n  coopfs task limit pool repair default"
    )]
    Limit {
        #[command(flatten)]
        named: NamedTask,
        /// So much a second, such as 50M; 0 for no limit, or `default` to take this limit back
        #[arg(value_parser = rate)]
        rate: Rate,
    },
    /// Give up a task; what it has done so far stays, and a repair is paused
    #[command(after_help = "Example:\n  coopfs task cancel pool rebalance")]
    Cancel(NamedTask),
}

#[derive(Args)]
pub struct NamedTask {
    #[command(flatten)]
    pool: PoolArg,
    /// The task, as `task list` names it
    #[arg(ignore_case = true, value_parser = PossibleValuesParser::new(controllable().map(<&str>::from)).try_map(|it| it.parse::<TaskKind>()))]
    task: TaskKind,
}

#[derive(Clone, Copy)]
pub struct Rate(Option<Limit>);

fn rate(text: &str) -> Result<Rate, &'static str> {
    (!text.trim().eq_ignore_ascii_case("default")).then(|| limit(text)).transpose().map(Rate)
}

/// A recovery has no pool yet that could keep its controls.
fn controllable() -> impl Iterator<Item = TaskKind> {
    TaskKind::iter().filter(|&task| task != TaskKind::Recover)
}

/// Fields may be added, but never changed.
#[derive(Serialize)]
struct Listed {
    task: TaskKind,
    state: TaskState,
    /// Why it is paused, if nobody has asked for that.
    reason: Option<String>,
    limit_bytes_per_second: Option<u64>,
    progress: Option<Progress>,
}

#[derive(Clone, Copy, PartialEq, Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
enum TaskState {
    Running,
    Paused,
    /// It is unfinished, and waits for a mount or for its turn.
    Waiting,
    Idle,
}

pub fn run(command: TaskCommand) -> Result<()> {
    let (NamedTask { pool, task }, change) = match command {
        TaskCommand::List { pool, json } => {
            return list(pool_status(&pool.open()?, Prompt::Allowed)?, json);
        }
        TaskCommand::Pause(named) => (named, TaskChange::Pause),
        TaskCommand::Resume(named) => (named, TaskChange::Resume),
        TaskCommand::Limit { named, rate } => (named, TaskChange::Limit(rate.0.map(u64::from))),
        TaskCommand::Cancel(named) => (named, TaskChange::Cancel),
    };
    let status = run_on_pool(&pool.open()?, Job::Control { task, change }, &|update| {
        if let JobUpdate::Warning(text) = update {
            warn_of(text);
        }
    })?;
    // A task that has been cancelled may not have ended its last step yet.
    if change == TaskChange::Cancel { Ok(()) } else { list(status, false) }
}

fn describe(status: &Status, task: TaskKind) -> Listed {
    let control = status.task_controls.get(&task).copied().unwrap_or_default();
    let progress = status.progress.iter().find(|it| it.task == task).copied();
    let resize = status.tasks.iter().find(|it| it.task.kind() == task);
    let reason = resize.and_then(|it| it.paused.clone());
    let is_unfinished = match task {
        TaskKind::Repair => status.stripes_to_repair > 0,
        TaskKind::Copy => !status.replacements.is_empty(),
        TaskKind::Scrub => status.scrub.current.is_some(),
        _ => resize.is_some(),
    };
    let state = match progress {
        _ if control.paused || reason.is_some() => TaskState::Paused,
        Some(_) => TaskState::Running,
        None if is_unfinished => TaskState::Waiting,
        None => TaskState::Idle,
    };
    Listed { task, state, reason, limit_bytes_per_second: control.limit, progress }
}

fn list(status: Status, json: bool) -> Result<()> {
    if status.state == PoolState::Unavailable {
        let message = status.problem.unwrap_or_else(|| "the pool is unavailable".into());
        return Err(Failure { message, unavailable: true }.into());
    }
    let all = controllable().map(|task| describe(&status, task));
    let all = all
        .filter(|it| it.state != TaskState::Idle || it.limit_bytes_per_second.is_some())
        .collect_vec();
    let row = |listed: &Listed| {
        let limit = match listed.limit_bytes_per_second {
            None => "its own".into(),
            Some(0) => "none".into(),
            Some(rate) => size(rate) + "/s",
        };
        let progress = listed.progress.map(|it| format!("{}%, {}", it.percent, details(&it)));
        let note = progress.into_iter().chain(listed.reason.as_deref().map(printable)).join("; ");
        vec![listed.task.to_string(), listed.state.to_string(), limit, note]
    };
    print(
        match json {
            true => serde_json::to_string(&all)?,
            false if all.is_empty() => "no task is under way".into(),
            false => table(&["task", "state", "limit", "progress"], all.iter().map(row)),
        } + "\n",
    )?;
    Ok(())
}
