//! Says who keeps a mount busy, from links in `/proc`, so that the mount itself is not asked.

use std::fs;

use crate::admin::is_coopfs;
use crate::prelude::*;
use crate::sys::{AllMounts, Mount, SeenMount, mounts, process_name};

const MAX_NAMED: usize = 10;

pub fn explain(mount_point: &Path) -> String {
    let inner = mounts::here().unwrap_or_default().into_iter().map(|mount| mount.target);
    let inner = inner.filter(|target| target.starts_with(mount_point) && target != mount_point);
    let processes = entries(Path::new("/proc")).filter_map(|process| user(&process, mount_point));
    let mut users =
        inner.map(|target| format!("something is mounted at {target:?}")).chain(processes);
    let mut named = users.by_ref().take(MAX_NAMED).collect_vec();
    match users.count() {
        0 if named.is_empty() => named.push("no process of yours; try again as root".into()),
        0 => {}
        more => named.push(format!("and {more} more")),
    }
    format!("{mount_point:?} is busy; stop what uses it, and try again:\n  {}", named.join("\n  "))
}

/// The mounts that would keep the daemon going without this one, a line each.
pub fn other_mounts(ours: &Mount) -> Option<String> {
    list(AllMounts::read().outliving(ours))
}

/// Wherever the pool in this directory is mounted, a line each.
pub fn mounts_of(pool: &Path) -> Option<String> {
    let is_of_pool = |seen: &&SeenMount| is_coopfs(&seen.mount) && seen.mount.source == pool;
    list(AllMounts::read().iter().filter(is_of_pool))
}

/// For a daemon whose mount is in no table.
pub fn explain_detached(pid: u32) -> String {
    format!(
        "process {pid} goes on serving files that are still open, or a namespace that cannot be \
         seen from here; it ends with the last of them, or with `kill {pid}`"
    )
}

fn list<'a>(mounts: impl Iterator<Item = &'a SeenMount>) -> Option<String> {
    let describe = |SeenMount { mount, pid }: &SeenMount| match pid {
        None => format!("at {:?}", mount.target),
        Some(pid) => format!("at {:?} in the mount namespace of {}", mount.target, name(*pid)),
    };
    Some(mounts.map(describe).sorted().take(MAX_NAMED).join("\n  ")).filter(|text| !text.is_empty())
}

fn name(pid: u32) -> String {
    format!("process {pid} {:?}", process_name(pid))
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn user(process: &Path, mount_point: &Path) -> Option<String> {
    let pid: u32 = process.file_name()?.to_str()?.parse().ok()?;
    let own = [("cwd", "is in"), ("root", "has its root in"), ("exe", "runs")];
    let own = own.into_iter().map(|(link, how)| (process.join(link), how));
    let open = entries(&process.join("fd")).map(|link| (link, "has open"));
    let mapped = entries(&process.join("map_files")).map(|link| (link, "has mapped"));
    let (path, how) = own.chain(open).chain(mapped).find_map(|(link, how)| {
        Some((fs::read_link(link).ok().filter(|path| path.starts_with(mount_point))?, how))
    })?;
    Some(format!("{} {how} {path:?}", name(pid)))
}
