//! The commands, and the text, JSON and exit codes that people and scripts see.

mod args;
mod detach;
mod etcd_args;
mod exit;
mod format;
mod fstab;
mod geometry;
mod mount;
mod mount_args;
mod picture;
mod plan;
mod progress;
mod report;
mod scan;
mod snapshot;
mod status;
mod task;
mod text;
mod theory;
mod umount_helper;
mod values;

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser};

use log::LevelFilter;

use args::{Cli, Command, KeyFile, ReplaceArgs, SpareCommand, Spares};
use exit::Exit;
use geometry::GeometryArgs;
#[cfg(any(test, fuzzing))]
pub use picture::Picture;
use plan::Plan;
use progress::ProgressDisplay;
pub use report::Report;
use text::{UsageError, print, warn, warn_of};

use crate::admin::{
    DiskState, DiskStatus, Failure, PassphraseSource, PoolDir, PoolState, Prompt, ReplaceRequest,
    Status, absolute_location, find_given_disks, new_passphrase, recover_pool, resolve_location,
};
use crate::backend::ClusterKey;
use crate::code::GeometryError;
use crate::daemon::{
    Job, JobUpdate, Scope, is_served, logging, pool_status, run_on_pool, serve_disk, unmount_pool,
};
use crate::format::{DomainName, Setting, Settings, WriteMargin};
use crate::prelude::*;
use crate::sys::environment;
use crate::tasks::Limit;

pub fn run() -> ExitCode {
    environment::prepare_process();
    if umount_helper::is_called() {
        return umount_helper::run();
    }
    let cli = Cli::parse_from(fstab::translate(std::env::args_os()));
    let exit = dispatch(cli.command).unwrap_or_else(|error| {
        let failure = Failure::of(&error);
        warn(&failure);
        match failure.unavailable {
            true => Exit::Unavailable,
            false if error.is::<GeometryError>() || error.is::<UsageError>() => Exit::Usage,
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
        Command::Plan { disks, sizes, shape, svg, json } => {
            let given = disks.or((!sizes.is_empty()).then_some(sizes.len()));
            let plan = Plan::new(given.or(shape.width).unwrap_or_default(), &sizes, shape)?;
            // Programs have used `--disks` to learn whether `format` would take a geometry.
            if let Some(refusal) = plan.refusal.clone().filter(|_| shape.width.is_none()) {
                return Err(anyhow::Error::new(refusal)
                    .context("`plan -n` tabulates it, but `format` refuses"));
            }
            svg.map(|file| plan.asked.write_svg(&file)).transpose()?;
            print(if json { serde_json::to_string(&plan)? + "\n" } else { plan.to_string() })?;
        }
        Command::Format(args) => format::run(args)?,
        Command::Mount(args) => mount::run(&args)?,
        Command::Umount { mountpoint } => unmount_pool(&mountpoint, Scope::Pool)?,
        Command::Status { pool, passphrase, json, watch } => {
            return status::run(pool.as_deref(), &passphrase, json, watch);
        }
        Command::Scan { directories, json } => {
            let found = crate::admin::scan(&directories)?;
            print(if json { serde_json::to_string(&found)? + "\n" } else { found.to_string() })?;
            found.problems.into_iter().for_each(warn_of);
        }
        Command::Clear { pool, disks } => {
            let disks = disks.iter().map(|disk| values::target(disk)).try_collect()?;
            run_job(&pool.open()?, Job::Clear(disks))?;
        }
        Command::Repair { pool, scheme, limit } => {
            let job = Job::Repair { scheme, limit };
            return Ok(run_job(&pool.open()?, job)?.state.into());
        }
        Command::Scrub { pool, limit } => {
            return Ok(run_job(&pool.open()?, Job::Scrub(limit))?.state.into());
        }
        Command::Replace(args) => return replace(&args),
        Command::Add { pool, disks, domain, key } => add(&pool.open()?, &disks, domain, &key)?,
        Command::Remove { pool, disks, rate } => {
            let disks = disks.iter().map(|disk| values::target(disk)).try_collect()?;
            let job = Job::Remove { disks, limit: rate.limit };
            return Ok(run_job(&pool.open()?, job)?.state.into());
        }
        Command::Rebalance { pool, rate } => {
            return Ok(run_job(&pool.open()?, Job::Rebalance(rate.limit))?.state.into());
        }
        Command::Reshape { pool, shape, rate } => {
            return reshape(&pool.open()?, shape, rate.limit);
        }
        Command::Task(command) => task::run(command)?,
        Command::Spare(command) => spare(command)?,
        Command::Snapshot(command) => snapshot::run(command)?,
        Command::Send { snapshot, since } => snapshot::send(snapshot, since)?,
        Command::Receive(pool) => snapshot::receive(&pool)?,
        Command::Upgrade(pool) => upgrade(&pool.open()?)?,
        Command::Set { pool, settings } => set(&pool.open()?, settings)?,
        Command::Get { pool, json } => get(&pool.open()?, json)?,
        Command::Passphrase { pool, new_passphrase_file } => {
            passphrase(&pool.open()?, new_passphrase_file.as_deref())?
        }
        Command::Recover { pool, disks, key, passphrase } => {
            return recover(&pool, &disks, key.key_file.as_deref(), passphrase.source());
        }
        Command::Keygen { file } => {
            ClusterKey::generate(&file)?;
            print(format_args!("made {file:?}; copy it to each machine, and keep it private\n"))?;
        }
        Command::Serve { directory, listen, key_file, metrics, .. } => {
            serve_disk(&directory, &listen, &key_file, metrics.as_deref())?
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

fn add(pool: &PoolDir, disks: &[PathBuf], domain: Option<DomainName>, key: &KeyFile) -> Result<()> {
    let disks = disks.iter().map(|disk| resolve_location(disk, None)).try_collect()?;
    run_job(pool, Job::Add { disks, domain, key_file: key.absolute()? }).map(drop)
}

fn reshape(pool: &PoolDir, shape: GeometryArgs, limit: Limit) -> Result<Exit> {
    let geometry = shape.instead_of(pool_status(pool, Prompt::Allowed)?.geometry)?;
    Ok(run_job(pool, Job::Reshape { geometry, limit })?.state.into())
}

fn set(pool: &PoolDir, settings: Vec<Setting>) -> Result<()> {
    let status = run_on_pool(pool, Job::Set(settings.clone()), &drop)?;
    let is_wide = status.disks.len() > status.geometry.n();
    for setting in settings {
        match setting {
            Setting::WriteMargin(WriteMargin::Zero) => warn_of(
                "what is written with only k disks has no redundancy until it is repaired, so one \
                 more failure or one bad sector loses it"
                    .into(),
            ),
            Setting::LazyRepair(time) if is_wide && !time.is_zero() => warn_of(
                "two failures seldom meet in one stripe of a pool that is wider than a stripe, so \
                 waiting saves little traffic here"
                    .into(),
            ),
            _ => {}
        }
    }
    Ok(())
}

/// Prints the status afterwards.
fn run_job(pool: &PoolDir, job: Job) -> Result<Status> {
    let display = ProgressDisplay::default();
    let status = run_on_pool(pool, job, &move |update| match update {
        JobUpdate::Progress(progress) => display.show(progress),
        JobUpdate::Warning(warning) => warn_of(warning),
    })?;
    print(Report(&status))?;
    Ok(status)
}

fn replace(args: &ReplaceArgs) -> Result<Exit> {
    if !args.cancel && !args.disks.len().is_multiple_of(2) {
        warn("each disk needs a new directory after it, as in `coopfs replace pool 3 /mnt/new`");
        return Ok(Exit::Usage);
    }
    let pool = args.pool.open()?;
    if args.cancel {
        let targets = args.disks.iter().map(|disk| values::target(disk)).try_collect()?;
        run_job(&pool, Job::CancelReplace(targets))?;
        warn("what was copied stays in the new directories; empty them, or run it again later");
        return Ok(Exit::Done);
    }
    let order = |(old, new): (&std::ffi::OsString, _)| {
        let (old, new) = (values::target(old)?, resolve_location(Path::new(new), None)?);
        anyhow::Ok(ReplaceRequest { old, new })
    };
    let orders: Vec<_> = args.disks.iter().tuples().map(order).try_collect()?;

    let (limit, force, key_file) = (args.limit, args.force, args.key.absolute()?);
    let status = run_job(&pool, Job::Replace { orders, limit, force, key_file, warns: true })?;
    Ok(status.state.into())
}

fn spare(command: SpareCommand) -> Result<()> {
    match command {
        SpareCommand::Add { spares: Spares { pool, disks }, key } => {
            let pool = pool.open()?;
            let spares: Vec<_> =
                disks.iter().map(|disk| resolve_location(disk, None)).try_collect()?;
            run_job(&pool, Job::AddSpares { spares, key_file: key.absolute()?, warns: true })?;
        }
        SpareCommand::Remove(Spares { pool, disks }) => {
            let spares = disks.iter().map(|disk| absolute_location(disk)).try_collect()?;
            run_job(&pool.open()?, Job::RemoveSpares(spares))?;
        }
    }
    Ok(())
}

fn upgrade(pool: &PoolDir) -> Result<()> {
    let status = run_on_pool(pool, Job::Upgrade, &drop)?;
    print(format_args!("{:?} has format version {}\n", status.pool, status.format_version))?;

    for DiskStatus { slot, path, .. } in status.disks.iter().filter(is_away) {
        let need = if path.contains("://") { ", if its server has been updated" } else { "" };
        warn(format_args!(
            "disk {slot} at {path:?} takes no writes; it is upgraded once it does{need}"
        ));
    }
    Ok(())
}

fn passphrase(pool: &PoolDir, new_file: Option<&Path>) -> Result<()> {
    let plain = "the pool is not encrypted; to encrypt its files, `coopfs send` them into a new pool that is";
    let old = pool.passphrase(Prompt::Allowed)?.context(plain)?.clone();
    let job = Job::Passphrase { old, new: new_passphrase(new_file, "--new-passphrase-file")? };
    let status = run_on_pool(pool, job, &drop)?;
    print(
        "the passphrase is changed; wipe any disk that was replaced or removed, since the old one opens the pool's key there\n",
    )?;
    for DiskStatus { slot, path, .. } in
        status.disks.iter().filter(|it| is_away(it) || it.state == DiskState::Lost)
    {
        warn_of(format!(
            "disk {slot} at {path:?} takes no writes; it has the key under the old passphrase until it does"
        ));
    }
    Ok(())
}

fn is_away(disk: &&DiskStatus) -> bool {
    matches!(disk.state, DiskState::Offline | DiskState::Faulted)
}

fn get(pool: &PoolDir, json: bool) -> Result<()> {
    let Status { state, problem, mut settings, .. } = pool_status(pool, Prompt::Allowed)?;
    if settings.is_empty() && state == PoolState::Unavailable {
        let message = problem.unwrap_or_else(|| "the pool is unavailable".into());
        return Err(Failure { message, unavailable: true }.into());
    }
    // A daemon of version 1 names none.
    if settings.is_empty() {
        settings = Settings::default().to_text();
    }
    let lines = || settings.iter().map(|(name, value)| format!("{name}={value}\n")).join("");
    print(if json { serde_json::to_string(&settings)? + "\n" } else { lines() })?;
    Ok(())
}

/// A pool that is degraded has still been recovered.
fn recover(
    pool: &Path,
    disks: &[PathBuf],
    key_file: Option<&Path>,
    passphrase: PassphraseSource,
) -> Result<Exit> {
    let given = find_given_disks(pool, disks, &warn)?;
    if is_served(pool) {
        let key_file = key_file.map(std::path::absolute).transpose()?;
        let job = Job::Relocate { disks: given.locations, key_file };
        return run_job(&PoolDir::open(pool, passphrase)?, job).map(|_| Exit::Done);
    }
    let display = ProgressDisplay::default();
    recover_pool(pool, given, key_file, &passphrase, &warn, move |progress| {
        display.show(progress)
    })?;
    let status = pool_status(&PoolDir::open(pool, passphrase)?, Prompt::Allowed)?;
    print(format_args!("recovered {pool:?}\n{}", Report(&status)))?;
    Ok(match status.state {
        PoolState::Healthy | PoolState::Degraded | PoolState::Repairing => Exit::Done,
        state => state.into(),
    })
}
