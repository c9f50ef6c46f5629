//! The commands, and the text, JSON and exit codes that people and scripts see.

mod args;
mod detach;
mod fstab;
mod mount;
mod picture;
mod plan;
mod progress;
mod report;
mod text;
mod umount_helper;
mod values;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser};
use console::Term;
use itertools::Itertools;
use log::LevelFilter;

use crate::code::GeometryError;
use crate::daemon::status::{PoolState, Status};
use crate::daemon::{self, Disks, Failure, Job, Location, News, Order, PoolDir, Scope, logging};
use crate::disk::Key;
use args::{Cli, Command, Spare, Spares};
#[cfg(any(test, fuzzing))]
pub use picture::Picture;
pub use report::Report;
use text::{print, warn};

const REFRESH: Duration = Duration::from_secs(1);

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
    if umount_helper::is_called() {
        return umount_helper::run();
    }
    let cli = Cli::parse_from(fstab::translate(std::env::args_os()));
    let exit = dispatch(cli.command).unwrap_or_else(|error| {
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
    let _logger = match command {
        Command::Mount(_) => None,
        Command::Serve { log_level, .. } => Some(logging::to_stderr(log_level)?),
        _ => Some(logging::to_stderr(LevelFilter::Off)?),
    };
    match command {
        Command::Plan { disks, shape, json } => {
            let plan = plan::Plan::new(disks, shape)?;
            print(if json { serde_json::to_string(&plan)? + "\n" } else { plan.to_string() })?;
        }
        Command::Format(args) => format(args)?,
        Command::Mount(args) => mount::run(&args)?,
        Command::Umount { mountpoint } => daemon::unmount(&mountpoint, Scope::Pool)?,
        Command::Status { pool, json, watch } => return status(&pool.path, json, watch),
        Command::Repair { pool, scheme, limit } => {
            let job = Job::Repair { scheme, limit };
            return Ok(run_job(&PoolDir::open(&pool.path)?, job)?.state.into());
        }
        Command::Scrub { pool, limit } => {
            return Ok(run_job(&PoolDir::open(&pool.path)?, Job::Scrub(limit))?.state.into());
        }
        Command::Replace(args) => return replace(&args),
        Command::Spare(command) => spare(command)?,
        Command::Recover { pool, disks, key } => {
            return recover(&pool, &disks, key.key_file.as_deref());
        }
        Command::Keygen { file } => {
            Key::generate(&file)?;
            print(format_args!("made {file:?}; copy it to each machine, and keep it private\n"))?;
        }
        Command::Serve { directory, listen, key_file, .. } => {
            daemon::serve(&directory, &listen, &key_file)?
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "coopfs", &mut script);
            print(String::from_utf8(script)?)?;
        }
        Command::Manpages { directory } => std::fs::create_dir_all(&directory)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &directory))
            .with_context(|| format!("cannot write into {directory:?}; choose another"))?,
    }
    Ok(Exit::Done)
}

fn format(args: args::Format) -> Result<()> {
    let (n, disks) = match args.disks {
        Some(n) => (n, Disks::Simulated),
        None => (args.paths.len(), Disks::At(args.paths)),
    };
    let geometry = args.shape.on(n)?;
    daemon::format(&args.pool, disks, geometry, args.key.key_file.as_deref(), warn_of)?;
    let (k, r) = (geometry.k(), geometry.r());
    print(format_args!(
        "formatted {:?} with {geometry}\nany {r} of its {n} disks may fail, and {}% of their space holds data\n\
         writes stop once {} away, until one is back or rebuilt\n",
        args.pool,
        100 * k / n,
        match plan::losses_that_stop_writes(geometry) {
            1 => "1 disk is".into(),
            count => format!("{count} disks are"),
        }
    ))?;
    Ok(())
}

fn warn_of(warning: String) {
    warn(format_args!("warning: {warning}"));
}

fn status(pool: &Path, json: bool, watch: bool) -> Result<Exit> {
    let pool = PoolDir::open(pool)?;
    loop {
        let status = daemon::status(&pool)?;
        let listening = match (json, watch) {
            (true, _) => print(serde_json::to_string(&status)? + "\n"),
            (false, false) => print(Report(&status)),
            (false, true) => print(picture::screen(&status, &Term::stdout())),
        }?;
        if !watch || !listening {
            return Ok(status.state.into());
        }
        std::thread::sleep(REFRESH);
    }
}

/// Prints the status afterwards.
fn run_job(pool: &PoolDir, job: Job) -> Result<Status> {
    let display = progress::Display::default();
    let status = daemon::run(pool, job, move |news| match news {
        News::Progress(progress) => display.show(progress),
        News::Warning(warning) => warn_of(warning),
    })?;
    print(Report(&status))?;
    Ok(status)
}

fn replace(args: &args::Replace) -> Result<Exit> {
    if !args.cancel && !args.disks.len().is_multiple_of(2) {
        warn("each disk needs a new directory after it, as in `coopfs replace pool 3 /mnt/new`");
        return Ok(Exit::Usage);
    }
    let pool = PoolDir::open(&args.pool.path)?;
    if args.cancel {
        let targets = args.disks.iter().map(|disk| values::target(disk)).try_collect()?;
        run_job(&pool, Job::CancelReplace(targets))?;
        warn("what was copied stays in the new directories; empty them, or run it again later");
        return Ok(Exit::Done);
    }
    let order = |(old, new): (&std::ffi::OsString, _)| {
        anyhow::Ok(Order {
            old: values::target(old)?,
            new: Location::resolve(Path::new(new), None)?,
        })
    };
    let orders: Vec<_> = args.disks.iter().tuples().map(order).try_collect()?;

    let (limit, force, key_file) = (args.limit, args.force, args.key.absolute()?);
    let status = run_job(&pool, Job::Replace { orders, limit, force, key_file, warns: true })?;
    Ok(status.state.into())
}

fn spare(command: Spare) -> Result<()> {
    match command {
        Spare::Add { spares: Spares { pool, disks }, key } => {
            let pool = PoolDir::open(&pool.path)?;
            let spares: Vec<_> =
                disks.iter().map(|disk| Location::resolve(disk, None)).try_collect()?;
            run_job(&pool, Job::AddSpares { spares, key_file: key.absolute()?, warns: true })?;
        }
        Spare::Remove(Spares { pool, disks }) => {
            let spares = disks.iter().map(|disk| Location::absolute(disk)).try_collect()?;
            run_job(&PoolDir::open(&pool.path)?, Job::RemoveSpares(spares))?;
        }
    }
    Ok(())
}

/// A pool that is degraded has still been recovered.
fn recover(pool: &Path, disks: &[PathBuf], key_file: Option<&Path>) -> Result<Exit> {
    let display = progress::Display::default();
    daemon::recover(pool, disks, key_file, warn, move |progress| display.show(progress))?;
    let status = daemon::status(&PoolDir::open(pool)?)?;
    print(format_args!("recovered {pool:?}\n{}", Report(&status)))?;
    Ok(match status.state {
        PoolState::Healthy | PoolState::Degraded | PoolState::Repairing => Exit::Done,
        state => state.into(),
    })
}
