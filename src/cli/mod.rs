//! The commands, and the text, JSON and exit codes that people and scripts see.

mod args;
mod detach;
mod report;

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Parser;

use crate::code::{Geometry, GeometryError};
use crate::daemon::status::{DiskState, PoolState, Status};
use crate::daemon::{self, Disks, Failure, Job, MountRequest, PoolDir, logging};
use crate::maintenance::{Progress, Task};
use args::{Cli, Command};
pub use report::Report;

const REFRESH: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Clone, Copy)]
enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Degraded = 3,
    DataLost = 4,
    Unavailable = 5,
}

impl From<PoolState> for Exit {
    fn from(state: PoolState) -> Self {
        match state {
            PoolState::Healthy => Self::Done,
            PoolState::Degraded | PoolState::Repairing => Self::Degraded,
            PoolState::Damaged => Self::DataLost,
            PoolState::Unavailable => Self::Unavailable,
        }
    }
}

pub fn run() -> ExitCode {
    daemon::prepare_process();
    let exit = dispatch(Cli::parse().command).unwrap_or_else(|error| {
        let failure = Failure::of(&error);
        warn(&failure);
        match failure.unavailable {
            true => Exit::Unavailable,
            false if error.is::<GeometryError>() => Exit::Usage,
            false => Exit::Failed,
        }
    });
    ExitCode::from(exit as u8)
}

fn dispatch(command: Command) -> Result<Exit> {
    let _logger = (!matches!(command, Command::Mount(_))).then(logging::to_stderr).transpose()?;
    match command {
        Command::Format(args) => format(args),
        Command::Mount(args) => mount(&args).map(|()| Exit::Done),
        Command::Umount { mountpoint } => daemon::unmount(&mountpoint).map(|()| Exit::Done),
        Command::Status { pool, json, watch } => status(&pool, json, watch),
        Command::Repair { pool, scheme } => run_job(&pool, Job::Repair { scheme }),
        Command::Scrub { pool } => run_job(&pool, Job::Scrub),
        Command::Recover { pool, disks } => recover(&pool, &disks),
    }
}

fn format(args: args::Format) -> Result<Exit> {
    let (n, disks) = match args.disks {
        Some(n) => (n, Disks::Simulated),
        None => (args.paths.len(), Disks::At(args.paths)),
    };
    let geometry = Geometry::with_defaults(n, args.data, args.helpers, args.repair_group)?;
    daemon::format(&args.pool, disks, geometry)?;
    let (k, r) = (geometry.k(), geometry.r());
    print(format_args!(
        "formatted {:?} with {geometry}\nany {r} of its {n} disks may fail, and {}% of their space holds data\n",
        args.pool,
        100 * k / n
    ))?;
    Ok(Exit::Done)
}

fn mount(args: &args::Mount) -> Result<()> {
    if args.foreground {
        return serve(args, |status| announce(args, status));
    }
    if !detach::is_daemon() {
        return detach::spawn_daemon().map(|status| announce(args, &status));
    }
    rustix::process::setsid()?;
    serve(args, |status| detach::report(Ok(status)))
        .inspect_err(|e| detach::report(Err(Failure::of(e))))
}

fn serve(args: &args::Mount, ready: impl FnOnce(&Status)) -> Result<()> {
    let pool = PoolDir::open(&args.pool)?;
    let _logger = logging::to_pool(&pool, args.foreground)?;
    let request = MountRequest {
        mount_point: args.mountpoint.clone(),
        options: args.options(),
        timing: args.timing(),
    };
    daemon::mount(&pool, request, ready).inspect_err(|error| {
        if !args.foreground {
            log::error!("{error:#}");
        }
    })
}

/// A mount that is not all well says so.
fn announce(args: &args::Mount, status: &Status) {
    if status.state != PoolState::Healthy {
        warn(format_args!("the pool is {}", report::verdict(status)));
    }
    if let Some(problem) = &status.problem {
        warn(problem);
    }
    if status.disks.iter().any(|disk| disk.state == DiskState::Lost) {
        warn(match (args.options().is_read_only(), args.no_repair) {
            (true, _) => "lost disks are left alone while the pool is mounted with -o ro",
            (false, true) => "lost disks are left alone until you run `coopfs repair`",
            (false, false) => "lost disks are about to be recreated and rebuilt",
        });
    }
}

fn status(pool: &Path, json: bool, watch: bool) -> Result<Exit> {
    let pool = PoolDir::open(pool)?;
    loop {
        let status = daemon::status(&pool)?;
        let listening = match (json, watch) {
            (true, _) => print(serde_json::to_string(&status)? + "\n"),
            (false, false) => print(Report(&status)),
            (false, true) => {
                let start = if io::stdout().is_terminal() { CLEAR_SCREEN } else { "\n" };
                print(format_args!("{start}{}", Report(&status)))
            }
        }?;
        if !watch || !listening {
            return Ok(status.state.into());
        }
        std::thread::sleep(REFRESH);
    }
}

fn run_job(pool: &Path, job: Job) -> Result<Exit> {
    let mut shown: Option<(Progress, Instant)> = None;
    let status = daemon::run(&PoolDir::open(pool)?, job, |progress| {
        let Progress { task, done, total } = progress;
        let is_due = |(last, at): (Progress, Instant)| {
            last != progress && (done == total || at.elapsed() >= REFRESH)
        };
        if shown.is_none_or(is_due) {
            shown = Some((progress, Instant::now()));
            let verb = if task == Task::Scrub { "checked" } else { "repaired" };
            let _ = writeln!(io::stderr(), "{verb} {done} of {total} stripes");
        }
    })?;
    print(Report(&status))?;
    Ok(status.state.into())
}

/// A pool that is degraded has still been recovered.
fn recover(pool: &Path, disks: &[PathBuf]) -> Result<Exit> {
    daemon::recover(pool, disks, warn)?;
    let status = daemon::status(&PoolDir::open(pool)?)?;
    print(format_args!("recovered {pool:?}\n{}", Report(&status)))?;
    Ok(match status.state {
        PoolState::Healthy | PoolState::Degraded | PoolState::Repairing => Exit::Done,
        state => state.into(),
    })
}

/// Returns whether anyone is still reading: a closed pipe is no error.
fn print(text: impl Display) -> io::Result<bool> {
    match io::stdout().write_all(text.to_string().as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        result => result.map(|()| true),
    }
}

fn warn(message: impl Display) {
    let _ = writeln!(io::stderr(), "coopfs: {message}");
}
