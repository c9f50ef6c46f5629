//! A pool's status in words, on one screen.

use std::fmt::Display;

use console::{StyledObject, style};

use super::progress::details;
use super::text::{command_line, per_byte, size, table};
use crate::admin::{Candidate, DiskState, MountRole, PoolState, ScrubStatus, Status};
use crate::format::{FormatVersion, Role, ScrubTotals, Writer};
use crate::prelude::*;
use crate::sys::{date, printable};
use crate::tasks::{RepairSummary, TaskKind};

const MAX_FILES: usize = 20;
const MAX_RELAYS: usize = 8;

pub struct Report<'a>(pub &'a Status);

/// A report without its tables.
pub struct Summary<'a>(pub &'a Status);

pub fn painted(state: DiskState, text: String) -> StyledObject<String> {
    match state {
        DiskState::Online => style(text).green(),
        DiskState::Rebuilding => style(text).yellow(),
        DiskState::Lost | DiskState::Offline | DiskState::Faulted => style(text).red(),
    }
}

fn line(f: &mut fmt::Formatter, label: impl Display, text: impl Display) -> fmt::Result {
    let label = label.to_string();
    writeln!(f, "{:<9} {text}", if label.is_empty() { label } else { label + ":" })
}

/// Domains say nothing new if each disk has its own, or all have the same.
fn has_shared_domains(status: &Status) -> bool {
    (2..status.disks.len()).contains(&status.disks.iter().map(|disk| &disk.domain).unique().count())
}

impl Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        Summary(self.0).fmt(f)?;
        self.disks(f)?;
        // The rebuild that is under way has its own figures, and needs the space.
        if self.0.rebuild.is_none() {
            self.repairs(f)?;
        }
        self.damage(f)
    }
}

impl Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.verdict(f)?;
        self.facts(f)?;
        self.scrubs(f)?;
        self.work(f)?;
        self.relays(f)
    }
}

impl Summary<'_> {
    fn verdict(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (status, verdict) = (self.0, style(self.0.verdict()).bold());
        let verdict = match status.state {
            PoolState::Healthy => verdict.green(),
            PoolState::Degraded | PoolState::Repairing => verdict.yellow(),
            PoolState::Damaged | PoolState::Unavailable => verdict.red(),
        };
        line(f, "state", verdict)?;
        if has_shared_domains(status) && status.state != PoolState::Unavailable {
            line(
                f,
                "",
                format_args!("failure domains that may fail whole: {}", status.domain_tolerance),
            )?;
        }
        if let Some(problem) = &status.problem {
            line(f, "", printable(problem))?;
        }
        if status.stripes_to_repair > 0 {
            line(f, "", format_args!("stripes left to repair: {}", status.stripes_to_repair))?;
        }
        for warning in &status.warnings {
            line(f, "warning", style(printable(&warning.text)).yellow())?;
        }
        let Some(next) = &status.next else { return line(f, "next", "nothing to do") };
        line(f, "next", format_args!("{}:", printable(&next.text)))?;
        line(f, "", style(command_line(&next.command)).bold())
    }

    fn facts(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let status = self.0;
        line(f, "pool", format_args!("{} ({})", printable(&status.pool), status.geometry))?;
        if status.format_version < FormatVersion::NEWEST && status.state != PoolState::Unavailable {
            line(
                f,
                "format",
                format_args!("version {}, until `coopfs upgrade`", status.format_version),
            )?;
        }
        match (&status.mount_point, status.pid) {
            (Some(at), Some(pid)) => {
                line(f, "mounted", format_args!("at {}, by process {pid}", printable(at)))?;
            }
            _ => line(f, "mounted", "no")?,
        }
        match (&status.writer, status.role) {
            (_, Some(MountRole::Writer)) => line(f, "writer", "this mount")?,
            (Some(Writer { host, pid }), _) if Some(*pid) != status.pid => {
                line(f, "writer", format_args!("process {pid} on {}", printable(host)))?;
            }
            (None, Some(MountRole::Follower)) => line(f, "writer", "none")?,
            _ => {}
        }
        if status.role == Some(MountRole::Follower) {
            let lag = status.lag_seconds.map_or("has not caught up yet".into(), |it| {
                format!("is at most {it:.1} s behind")
            });
            line(f, "", format_args!("this mount follows, and {lag}"))?;
        }
        let Some(capacity) = status.capacity else { return Ok(()) };
        let [total, used, free] =
            [capacity.total_bytes, capacity.used_bytes, capacity.available_bytes].map(size);
        let held = match capacity.snapshot_bytes {
            0 => String::new(),
            bytes => format!(" ({} of it only by snapshots)", size(bytes)),
        };
        line(f, "space", format_args!("{total} usable: {used} used{held}, {free} free"))?;
        let codec = status.settings.get("compress").map_or("none", String::as_str);
        let ratio = capacity.uncompressed_bytes.max(capacity.used_bytes).max(1) as f64
            / capacity.used_bytes.max(1) as f64;
        let encrypted = if status.encrypted { "; encrypted" } else { "" };
        line(
            f,
            "stored",
            format_args!(
                "compression ratio {ratio:.2}, with {} for new data{encrypted}",
                printable(codec)
            ),
        )
    }

    fn scrubs(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let ScrubStatus { current, last, last_ended } = self.0.scrub;
        let found = |ScrubTotals { stripes, bytes, errors }| {
            format!("{stripes} stripes, {} sound, errors: {errors}", size(bytes))
        };
        match last.zip(last_ended) {
            Some((totals, ended)) => {
                line(f, "scrubbed", format_args!("{}; {}", date(ended), found(totals)))?;
            }
            None if self.0.state == PoolState::Unavailable => {}
            None => line(f, "scrubbed", "never")?,
        }
        current.map_or(Ok(()), |so_far| line(f, "", format_args!("under way; {}", found(so_far))))
    }

    fn relays(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let relays = &self.0.relays;
        if relays.is_empty() {
            return Ok(());
        }
        let pairs =
            relays.iter().take(MAX_RELAYS).map(|relay| format!("{} to {}", relay.from, relay.to));
        let more = (relays.len() > MAX_RELAYS).then(|| "and more".into());
        let bytes = size(relays.iter().fold(0, |sum, relay| relay.bytes.saturating_add(sum)));
        let text = format!("{bytes} through this machine, as servers cannot reach each other:");
        line(f, "relayed", text)?;
        line(f, "", format_args!("disk {}", pairs.chain(more).join(", ")))
    }

    fn work(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for progress in &self.0.progress {
            line(f, progress.task, format_args!("{}%, {}", progress.percent, details(progress)))?;
            let rebuild = self.0.rebuild.as_ref().filter(|_| progress.task == TaskKind::Repair);
            let Some(RepairSummary { traffic, reed_solomon, .. }) = rebuild else { continue };
            if traffic.rebuilt_bytes > 0 {
                let cost = |bytes| per_byte(bytes, traffic.rebuilt_bytes);
                let [moved, read] = [traffic.moved_bytes(), traffic.disk_read_bytes].map(cost);
                let forwards = cost(reed_solomon.one_forwards_bytes);
                let decodes = cost(reed_solomon.each_decodes_bytes);
                line(f, "traffic", format_args!("{moved} moved and {read} read per byte rebuilt"))?;
                let baselines = format!("{forwards} (one forwards) or {decodes} (each decodes)");
                line(f, "", format_args!("Reed-Solomon would move {baselines}"))?;
            }
        }
        Ok(())
    }
}

impl Report<'_> {
    fn disks(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let place = |path: &str, note: &Option<String>| {
            let note = note.as_ref().map_or(String::new(), |why| format!(" ({why})"));
            printable(format!("{path}{note}").trim_start())
        };
        let (is_wide, has_domains) =
            (self.0.disks.len() > self.0.geometry.n(), has_shared_domains(self.0));
        let extra = |used: String, domain: String| {
            is_wide.then_some(used).into_iter().chain(has_domains.then_some(domain))
        };
        let members = self.0.disks.iter().map(|disk| {
            let [total, free] =
                [disk.total_bytes, disk.free_bytes].map(|b| b.map_or("-".into(), size));
            let [corrupt, unreadable] =
                [disk.checksum_errors, disk.read_errors].map(|n| n.to_string());
            let (slot, state) = (disk.slot.to_string(), disk.state.to_string());
            let found = disk.found_at.as_ref().map(|path| format!("found at {path:?}"));
            let role = match disk.role {
                Role::Draining => Some("being removed".into()),
                Role::Out if disk.is_done_without() => Some("rebuilt in free space".into()),
                Role::Out => Some("still to be rebuilt in free space".into()),
                Role::Active | Role::Removed => (is_wide && disk.voter).then(|| "voter".into()),
            };
            let notes = disk.reason.clone().into_iter().chain(found).chain(role);
            let note = notes.reduce(|a, b| format!("{a}; {b}"));
            let extra =
                extra(size(disk.used_bytes), printable(disk.domain.as_deref().unwrap_or("-")));
            [slot, state, total, free, corrupt, unreadable]
                .into_iter()
                .chain(extra)
                .chain([place(&disk.path, &note)])
                .collect()
        });
        let candidate = |slot: String, role: &str, Candidate { path, problem }: &Candidate| {
            let blanks = vec![String::new(); 4 + usize::from(is_wide) + usize::from(has_domains)];
            [vec![slot, role.into()], blanks, vec![place(path, problem)]].concat()
        };
        let incoming =
            self.0.replacements.iter().map(|r| candidate(r.slot.to_string(), "incoming", &r.by));
        let spares = self.0.spares.iter().map(|spare| candidate("-".into(), "spare", spare));
        let extra = extra(">shards".into(), "domain".into()).collect_vec();
        let mut headings = vec![">slot", "state", ">size", ">free", ">corrupt", ">unreadable"];
        headings.extend(extra.iter().map(String::as_str).chain(["path"]));
        writeln!(f, "\n{}", table(&headings, members.chain(incoming).chain(spares)))
    }

    fn repairs(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Status { repair, reed_solomon, .. } = self.0;
        let cost = |bytes, rebuilt| vec![size(bytes), per_byte(bytes, rebuilt)];
        let mut rows = Vec::new();
        for (name, traffic) in repair.by_method().into_iter().filter(|(_, all)| all.stripes > 0) {
            let rebuilt = traffic.rebuilt_bytes;
            let [moved, read] =
                [traffic.moved_bytes(), traffic.disk_read_bytes].map(|b| cost(b, rebuilt));
            rows.push([vec![name.into(), size(rebuilt)], moved, read].concat());
        }
        if repair.cooperative.stripes > 0 {
            let baselines = [
                ("  RS, one forwards", reed_solomon.one_forwards_bytes),
                ("  RS, each decodes", reed_solomon.each_decodes_bytes),
            ];
            let row = |(how, bytes): (&str, u64)| {
                [vec![how.into(), String::new()], cost(bytes, repair.cooperative.rebuilt_bytes)]
                    .concat()
            };
            rows.splice(1..1, baselines.map(row));
        }
        if rows.is_empty() {
            return Ok(());
        }
        let headings =
            ["past repairs", ">rebuilt", ">moved", ">per byte", ">disk reads", ">per byte"];
        writeln!(f, "\n{}", table(&headings, rows))?;
        if repair.cooperative.stripes > 0 {
            writeln!(
                f,
                "RS is what Reed-Solomon would have moved. The saving is traffic, not disk reads."
            )?;
        }
        Ok(())
    }

    fn damage(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let files = &self.0.damaged_files;
        if !files.is_empty() {
            writeln!(f, "\ndamaged files:")?;
        }
        files.iter().take(MAX_FILES).try_for_each(|path| writeln!(f, "  {}", printable(path)))?;
        match files.len().saturating_sub(MAX_FILES) {
            0 => Ok(()),
            more => writeln!(f, "  and {more} more, which `status --json` lists"),
        }
    }
}
