//! The next thing for a pool's owner to do.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::status::{DiskState, DiskStatus, Incoming, PoolState, Status, Upkeep};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Advice {
    pub text: String,
    /// A program and its arguments. `NEW_DIR` and a slot's number stand for the user's choice.
    pub command: Vec<String>,
}

impl Advice {
    /// `None` if there is nothing to do.
    pub fn of(status: &Status) -> Option<Self> {
        let advise = |text: &str, verb: &str, rest: &[String]| {
            let start = ["coopfs", verb, &status.pool].map(String::from);
            Some(Self { text: text.into(), command: [&start, rest].concat() })
        };
        let watch = |text: &str| advise(text, "status", &["--watch".into()]);
        let is_replaced =
            |disk: &DiskStatus| status.replacements.iter().any(|r| r.slot == disk.slot);
        let is_away =
            |disk: &&DiskStatus| matches!(disk.state, DiskState::Offline | DiskState::Faulted);
        let away = status.disks.iter().filter(is_away).filter(|d| !is_replaced(d)).collect_vec();
        let failing = status.replacements.iter().find(|incoming| incoming.by.problem.is_some());
        let has_erred = |disk: &&DiskStatus| disk.checksum_errors > 0 || disk.read_errors > 0;
        let erring = status.disks.iter().filter(has_erred).collect_vec();
        let is_idle = status.upkeep == Upkeep::OnRequest && status.progress.is_empty();

        match (status.state, status.upkeep) {
            (PoolState::Unavailable, _) => {
                watch("mount or reconnect the missing disks; nothing is deleted meanwhile")
            }
            (PoolState::Damaged, _) if !away.is_empty() => {
                advise(&format!("bring back {}, then check again", named(&away)), "scrub", &[])
            }
            (PoolState::Damaged, _) => {
                advise("restore or delete the damaged files, then check again", "scrub", &[])
            }
            (PoolState::Degraded, Upkeep::None) => Some(Self {
                text: "nothing is mended under -o ro; unmount the pool first".into(),
                command: ["coopfs", "umount"]
                    .map(String::from)
                    .into_iter()
                    .chain(status.mount_point.clone())
                    .collect(),
            }),
            _ if let Some(Incoming { slot, .. }) = failing => advise(
                &format!("mend the replacement of disk {slot}, or give it up"),
                "replace",
                &["--cancel".into(), slot.to_string()],
            ),
            _ if !away.is_empty() => {
                let text = format!("bring back {}, or replace what is broken", named(&away));
                advise(&text, "replace", &with_new_directories(&away))
            }
            _ if is_idle && !status.replacements.is_empty() => {
                let pair = |Incoming { slot, by }: &Incoming| [slot.to_string(), by.path.clone()];
                let pairs = status.replacements.iter().flat_map(pair).collect_vec();
                advise("finish the replacement", "replace", &pairs)
            }
            (PoolState::Degraded, Upkeep::OnRequest) => {
                advise("rebuild what is lacking", "repair", &[])
            }
            (PoolState::Degraded | PoolState::Repairing, _) => watch("wait for the rebuild"),
            (PoolState::Healthy, _) if !status.replacements.is_empty() => {
                watch("wait for the copy")
            }
            (PoolState::Healthy, _) if !erring.is_empty() => {
                let text =
                    format!("{} had errors, all healed; if more come, replace", named(&erring));
                advise(&text, "replace", &with_new_directories(&erring))
            }
            (PoolState::Healthy, _) => None,
        }
    }
}

fn named(disks: &[&DiskStatus]) -> String {
    let plural = if disks.len() > 1 { "s" } else { "" };
    format!("disk{plural} {}", disks.iter().map(|disk| disk.slot).join(", "))
}

fn with_new_directories(disks: &[&DiskStatus]) -> Vec<String> {
    disks.iter().flat_map(|disk| [disk.slot.to_string(), format!("NEW_DIR{}", disk.slot)]).collect()
}
