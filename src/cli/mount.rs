//! The `mount` command, in the foreground or as a daemon.

use anyhow::Result;

use super::args::Mount;
use super::detach;
use super::text::warn;
use crate::daemon::status::{DiskState, PoolState, Status, Upkeep};
use crate::daemon::{self, Failure, MountRequest, PoolDir, logging};

pub fn run(args: &Mount) -> Result<()> {
    if args.foreground {
        return serve(args, announce);
    }
    if !detach::is_daemon() {
        return detach::spawn_daemon().map(|status| announce(&status));
    }
    rustix::process::setsid()?;
    serve(args, |status| detach::report(Ok(status)))
        .inspect_err(|e| detach::report(Err(Failure::of(e))))
}

fn serve(args: &Mount, ready: impl FnOnce(&Status)) -> Result<()> {
    let pool = PoolDir::open(&args.pool)?;
    let _logger = logging::to_pool(&pool, args.log_level, args.foreground)?;
    let request = MountRequest {
        mount_point: args.mountpoint.clone(),
        options: args.options(),
        policy: args.policy(),
        alert: args.alert.clone(),
        metrics: args.metrics.clone(),
        is_supervised: args.foreground,
    };
    daemon::mount(&pool, request, ready).inspect_err(|error| {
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
    if status.disks.iter().any(|disk| disk.state == DiskState::Lost) {
        warn(match status.upkeep {
            Upkeep::None => "lost disks are left alone while the pool is mounted with -o ro",
            Upkeep::OnRequest => "lost disks are left alone until you run `coopfs repair`",
            Upkeep::Automatic => "lost disks are about to be recreated and rebuilt",
        });
    }
}
