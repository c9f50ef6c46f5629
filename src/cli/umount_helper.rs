//! The program as umount(8)'s helper, which makes `umount` return only once all is durable.

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use rustix::mount::UnmountFlags;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::text::warn;
use crate::daemon::{Scope, unmount_pool, unmount_regardless};
use crate::prelude::*;

const NAME: &str = "umount.fuse.coopfs";
/// As umount(8) itself exits when it fails.
const FAILED: u8 = 32;

/// Unmounts a coopfs pool for umount(8)
#[derive(Parser)]
#[command(name = NAME)]
struct HelperArgs {
    mountpoint: PathBuf,
    /// Detach it even if it is in use
    #[arg(short = 'l')]
    lazy: bool,
    /// Unmount it even if the last changes cannot be made durable
    #[arg(short = 'f')]
    force: bool,
    /// The mount namespace that it is in
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    #[arg(short = 'n', short_aliases = ['r', 's', 'v'], action = clap::ArgAction::Count, hide = true)]
    _without_effect: u8,
    #[arg(short = 't', hide = true)]
    _kind: Option<String>,
}

pub fn is_called() -> bool {
    std::env::args_os().next().is_some_and(|name| Path::new(&name).ends_with(NAME))
}

pub fn run() -> ExitCode {
    match unmount(HelperArgs::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            warn(format_args!("{error:#}"));
            FAILED.into()
        }
    }
}

fn unmount(HelperArgs { mountpoint, lazy, force, namespace, .. }: HelperArgs) -> Result<()> {
    if let Some(namespace) = namespace {
        let enter = |file: File| {
            Ok(move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Mount))?)
        };
        File::open(&namespace)
            .and_then(enter)
            .with_context(|| format!("cannot enter {namespace:?}"))?;
    }
    let mut flags = UnmountFlags::empty();
    flags.set(UnmountFlags::DETACH, lazy);
    flags.set(UnmountFlags::FORCE, force);
    match flags.is_empty() {
        true => unmount_pool(&mountpoint, Scope::Mount),
        false => unmount_regardless(&mountpoint, flags, &warn),
    }
}
