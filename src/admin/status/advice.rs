//! The next thing for a pool's owner to do.

use super::warnings::{self, WarningCode};
use super::{DiskState, DiskStatus, IncomingDisk, MountRole, PoolState, RepairMode, Status};
use crate::backend::DiskError;
use crate::format::Role;
use crate::prelude::*;
use crate::tasks::{Resize, TaskKind, UnfinishedResize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Advice {
    pub text: String,
    /// A program and its arguments. `NEW_DIR` and a slot's number stand for the user's choice.
    pub command: Vec<String>,
}

/// In a pool that holds this part of its capacity, a disk with nothing is worth a rebalance.
const LOPSIDED_FROM_PART: u64 = 5;

impl Advice {
    /// `None` if there is nothing to do.
    pub fn of(status: &Status) -> Option<Self> {
        let advise = |text: &str, verb: &str, rest: &[String]| {
            let start = ["coopfs", verb, &status.pool].map(String::from);
            Some(Self { text: text.into(), command: [&start, rest].concat() })
        };
        let watch = |text: &str| advise(text, "status", &["--watch".into()]);
        let unmount = |text: &str| {
            let command = ["coopfs", "umount", status.mount_point.as_deref()?].map(String::from);
            Some(Self { text: text.into(), command: command.into() })
        };
        let disks = |wanted: &dyn Fn(&DiskStatus) -> bool| {
            status.disks.iter().filter(|&disk| wanted(disk)).collect_vec()
        };
        let is_replaced =
            |disk: &DiskStatus| status.replacements.iter().any(|r| r.slot == disk.slot);
        let is_unavailable = status.state == PoolState::Unavailable;
        let away = disks(&|disk| {
            matches!(disk.state, DiskState::Offline | DiskState::Faulted)
                && !is_replaced(disk)
                && (disk.role == Role::Active
                    || status.state == PoolState::Damaged && disk.used_bytes > 0)
        });
        let is_unused = |disk: &DiskStatus| disk.state == DiskState::Online && disk.used_bytes == 0;
        let is_lopsided = status.disks.iter().any(is_unused)
            && status
                .capacity
                .is_some_and(|it| it.used_bytes > it.total_bytes / LOPSIDED_FROM_PART);
        let (out, draining) =
            (disks(&DiskStatus::is_done_without), disks(&|disk| disk.role == Role::Draining));
        let slots =
            |disks: &[&DiskStatus]| disks.iter().map(|disk| disk.slot.to_string()).collect_vec();
        // What is found of a disk that is about to be rebuilt may be only a copy.
        let moved = disks(&|disk| {
            disk.found_at.is_some() && (is_unavailable || disk.state != DiskState::Lost)
        });
        let outdated = disks(&|disk| disk.reason == Some(DiskError::OldServer.to_string()));
        let failing = status.replacements.iter().find(|incoming| incoming.by.problem.is_some());
        let erring = disks(&|disk| disk.checksum_errors > 0 || disk.read_errors > 0);
        let is_idle = status.upkeep == RepairMode::OnRequest && status.progress.is_empty();

        match (status.state, status.upkeep) {
            _ if status.locked => advise(
                "mount the pool, or give the passphrase to see its state",
                "status",
                &["--passphrase-file".into(), "FILE".into()],
            ),
            _ if status.warns_of(WarningCode::Fenced) && status.mount_point.is_some() => {
                unmount("another mount has the pool now; unmount this one")
            }
            (PoolState::Degraded | PoolState::Repairing | PoolState::Damaged, _)
                if let Some(writer) =
                    status.writer.as_ref().filter(|it| Some(it.pid) != status.pid) =>
            {
                advise(
                    &format!(
                        "process {} on {} looks after the pool; ask there",
                        writer.pid, writer.host
                    ),
                    "status",
                    &[],
                )
            }
            (PoolState::Degraded, _) if status.role == Some(MountRole::Follower) => {
                watch("a follower repairs nothing; wait for a writer, or mount one")
            }
            (_, RepairMode::None) if !moved.is_empty() => unmount(&format!(
                "{} only moved; nothing is recorded under -o ro, so unmount the pool first",
                named(&moved)
            )),
            _ if !moved.is_empty() => {
                let mut text = format!("{} only moved; record where to", named(&moved));
                let absent = disks(&|disk| whereabouts(disk).is_none());
                if !absent.is_empty() {
                    text += &format!(", and give it {} too, now or in a later run", named(&absent));
                }
                advise(&text, "recover", &status.disks.iter().filter_map(whereabouts).collect_vec())
            }
            _ if !outdated.is_empty() => {
                watch(&format!("update and restart coopfs at the server of {}", named(&outdated)))
            }
            (PoolState::Unavailable, _) => watch(
                "mount or reconnect the missing disks, or give `coopfs recover` their paths if \
                 those have changed; nothing is deleted meanwhile",
            ),
            (PoolState::Damaged, _) if status.damaged_stripes == 0 => advise(
                "copy the files elsewhere, and see the log for what disagrees; then check again",
                "scrub",
                &[],
            ),
            (PoolState::Damaged, _) if !away.is_empty() => {
                advise(&format!("bring back {}, then check again", named(&away)), "scrub", &[])
            }
            (PoolState::Damaged, _) => advise(
                "restore or delete the damaged files, and delete any snapshot that has one; then check again",
                "scrub",
                &[],
            ),
            (PoolState::Degraded, RepairMode::None) => {
                unmount("nothing is repaired under -o ro; unmount the pool first")
            }
            _ if let Some(IncomingDisk { slot, .. }) = failing => advise(
                &format!("fix the replacement of disk {slot}, or give it up"),
                "replace",
                &["--cancel".into(), slot.to_string()],
            ),
            _ if !away.is_empty() => {
                let text = format!(
                    "bring back {} (`coopfs recover` takes new paths), or replace what is broken",
                    named(&away)
                );
                advise(&text, "replace", &with_new_directories(&away))
            }
            _ if is_idle && !status.replacements.is_empty() => {
                let pair =
                    |IncomingDisk { slot, by }: &IncomingDisk| [slot.to_string(), by.path.clone()];
                let pairs = status.replacements.iter().flat_map(pair).collect_vec();
                advise("finish the replacement", "replace", &pairs)
            }
            _ if status.warns_of(WarningCode::NoRoomToRebuild)
                && status.warns_of(WarningCode::MixedGeometry) =>
            {
                advise(
                    "the rebuild lacks disks or room; first give all stripes the pool's geometry",
                    "reshape",
                    &[],
                )
            }
            _ if status.warns_of(WarningCode::NoRoomToRebuild) => advise(
                "the rebuild has no room; delete files, in the pool or beside its disks, add a disk, or move it",
                "replace",
                &with_new_directories(&disks(&|disk| {
                    matches!(disk.state, DiskState::Lost | DiskState::Rebuilding)
                        || disk.role == Role::Out
                })),
            ),
            _ if let Some(paused) = status.tasks.iter().find(|it| it.paused.is_some()) => {
                let command = ["coopfs", "task", "cancel", &status.pool, &paused.task.to_string()]
                    .map(String::from);
                let text = format!(
                    "see to the warning, and a mount goes on with the task; or give up the {}",
                    paused.task.noun()
                );
                Some(Self { text, command: command.into() })
            }
            (state, _)
                if let Some(task) = status
                    .paused_tasks()
                    .find(|&it| state == PoolState::Healthy || it == TaskKind::Repair) =>
            {
                let command = ["coopfs", "task", "resume", &status.pool, task.into()]
                    .map(String::from)
                    .into();
                Some(Self { text: format!("let the {} go on", task.noun()), command })
            }
            (PoolState::Degraded, _) if let Some(seconds) = status.lazy_repair_seconds_left => {
                let left = humantime::format_duration(Duration::from_secs(seconds));
                advise(
                    &format!("the lazy repair waits {left} for more losses; or rebuild now"),
                    "repair",
                    &[],
                )
            }
            (PoolState::Degraded, RepairMode::OnRequest) => {
                advise("rebuild what is lacking", "repair", &[])
            }
            (PoolState::Degraded | PoolState::Repairing, _) => watch("wait for the rebuild"),
            (PoolState::Healthy, _) if !status.replacements.is_empty() => {
                watch("wait for the copy")
            }
            (PoolState::Healthy, _)
                if let Some(UnfinishedResize { task, .. }) = status.tasks.first() =>
            {
                match task {
                    _ if !is_idle => watch(&format!("wait for the {}", task.noun())),
                    Resize::Remove => advise("finish the removal", "remove", &slots(&draining)),
                    _ => advise(&format!("finish the {task}"), &task.to_string(), &[]),
                }
            }
            (PoolState::Healthy, _) if status.warns_of(WarningCode::MixedGeometry) => {
                advise("give all stripes the pool's geometry", "reshape", &[])
            }
            (PoolState::Healthy, _) if !out.is_empty() => advise(
                &format!("bring back or replace {}, or remove what is broken", named(&out)),
                "remove",
                &slots(&out),
            ),
            (PoolState::Healthy, _) if is_lopsided => {
                advise("a disk holds nothing; spread the data", "rebalance", &[])
            }
            (PoolState::Healthy, _) if !erring.is_empty() => {
                let text = format!(
                    "{} had errors, all healed; replace a disk that keeps having them, or reset the counts",
                    named(&erring)
                );
                advise(&text, "clear", &slots(&erring))
            }
            (PoolState::Healthy, _)
                if status.warns_of(WarningCode::NearlyFull)
                    && status.capacity.is_some_and(|it| it.snapshot_bytes > 0) =>
            {
                let command = ["coopfs", "snapshot", "list", &status.pool].map(String::from).into();
                Some(Self { text: "deleted files keep their space while a snapshot has them; delete some of these".into(), command })
            }
            (PoolState::Healthy, _) if status.warns_of(WarningCode::NearlyFull) => {
                advise("delete files, or make room on what is full; then look again", "status", &[])
            }
            (PoolState::Healthy, _) => None,
        }
    }
}

fn named(disks: &[&DiskStatus]) -> String {
    warnings::disks(&disks.iter().map(|disk| disk.slot).collect_vec())
}

fn whereabouts(disk: &DiskStatus) -> Option<String> {
    let is_in_use = matches!(disk.state, DiskState::Online | DiskState::Rebuilding);
    disk.found_at.clone().or_else(|| is_in_use.then(|| disk.path.clone()))
}

fn with_new_directories(disks: &[&DiskStatus]) -> Vec<String> {
    disks.iter().flat_map(|disk| [disk.slot.to_string(), format!("NEW_DIR{}", disk.slot)]).collect()
}
