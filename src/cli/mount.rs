//! The `mount` command, in the foreground or as a daemon.

use anyhow::Result;

use super::detach;
use super::mount_args::MountArgs;
use super::text::{UsageError, warn};
use crate::admin::{
    DiskState, Failure, MountRole, PassphraseSource, PoolDir, PoolState, Prompt, RepairMode,
    Status, resolve_mount_point,
};
use crate::crypto::Passphrase;
use crate::daemon::{MountRequest, logging, mount_pool, remount_pool};
use crate::sys::as_self;

pub fn run(args: &MountArgs) -> Result<()> {
    if args.options().is_remount {
        let pool = PoolDir::open(&args.pool, PassphraseSource::default())?;
        let status = remount_pool(&pool, &args.mountpoint, &args.options())?;
        (!args.options().is_read_only()).then(|| announce(&status));
        return Ok(());
    }
    if args.etcd.is_given() && args.options().is_read_only() {
        return Err(UsageError(
            "a mount that may be elected must be writable; for a read-only one, give --follow"
                .into(),
        )
        .into());
    }
    let passphrase = || {
        let pool = PoolDir::open(&args.pool, args.passphrase.source())?;
        anyhow::Ok(pool.passphrase(Prompt::Allowed)?.cloned())
    };
    if args.foreground {
        return serve(args, passphrase()?, announce);
    }
    if !detach::is_daemon() {
        let passphrase = passphrase()?;
        return as_self(|| detach::spawn_daemon(passphrase.as_ref()))
            .map(|status| announce(&status));
    }
    rustix::process::setsid()?;
    serve(args, detach::passphrase()?, |status| detach::report(Ok(status)))
        .inspect_err(|e| detach::report(Err(Failure::of(e))))
}

fn serve(args: &MountArgs, passphrase: Option<Passphrase>, ready: impl Fn(&Status)) -> Result<()> {
    let pool = PoolDir::open(&args.pool, PassphraseSource::default())?;
    let pool = if args.follow {
        pool.for_follower_at(&as_self(|| resolve_mount_point(&args.mountpoint))?)?
    } else {
        pool
    };
    let _logger = logging::to_pool(&pool, args.log_level, args.foreground)?;
    let request = MountRequest {
        mount_point: args.mountpoint.clone(),
        options: args.options(),
        settings: args.settings(),
        passphrase,
        alert: args.alert.clone(),
        metrics: args.metrics.clone(),
        wait: args.wait,
        is_supervised: args.foreground,
        poll_interval: args.poll_interval,
        etcd: args.etcd.cluster()?,
    };
    mount_pool(&pool, request, ready).inspect_err(|error| {
        if !args.foreground {
            log::error!("{error:#}");
        }
    })
}

/// A mount that is not all well says so.
fn announce(status: &Status) {
    if status.state != PoolState::Healthy {
        warn(format_args!("the pool is {}; see `coopfs status`", status.verdict()));
    }
    if let Some(problem) = &status.problem {
        warn(problem);
    }
    status.warnings.iter().for_each(|warning| super::warn_of(warning.text.clone()));
    if status.role != Some(MountRole::Follower)
        && status.disks.iter().any(|disk| disk.state == DiskState::Lost)
    {
        warn(match status.upkeep {
            RepairMode::None => "lost disks are left alone while the pool is mounted with -o ro",
            RepairMode::OnRequest => "lost disks are left alone until you run `coopfs repair`",
            RepairMode::Automatic => "lost disks are about to be recreated and rebuilt",
        });
    }
}
