//! A pool's status in words.

use std::fmt::{self, Display};
use std::time::{Duration, UNIX_EPOCH};

use bytesize::ByteSize;

use crate::daemon::status::{DiskState, PoolState, Scrub, Status};
use crate::maintenance::Findings;
use crate::store::Traffic;

/// The end of the year 9999, after which no date can be printed.
const LAST_DATE: u64 = 253_402_300_799;

pub struct Report<'a>(pub &'a Status);

/// The first line of a report.
pub fn verdict(status: &Status) -> String {
    let state = match status.state {
        PoolState::Healthy => "healthy",
        PoolState::Degraded => "degraded",
        PoolState::Repairing => "repairing",
        PoolState::Damaged => return "damaged: some data cannot be read".into(),
        PoolState::Unavailable => return "unavailable: bring back the missing disks".into(),
    };
    match status.tolerance {
        0 => format!("{state}: no more disks may fail"),
        1 => format!("{state}: 1 more disk may fail"),
        count => format!("{state}: {count} more disks may fail"),
    }
}

impl Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let status = self.0;
        writeln!(f, "state:    {}", verdict(status))?;
        if let Some(problem) = &status.problem {
            writeln!(f, "          {problem}")?;
        }
        if status.stripes_to_repair > 0 {
            writeln!(f, "          stripes left to repair: {}", status.stripes_to_repair)?;
        }
        writeln!(f, "geometry: {}", status.geometry)?;
        match (&status.mount_point, status.pid) {
            (Some(at), Some(pid)) => {
                writeln!(f, "mounted:  at {}, by process {pid}", printable(at))?
            }
            _ => writeln!(f, "mounted:  no")?,
        }
        self.scrubs(f)?;
        self.disks(f)?;
        self.repairs(f)?;
        if !status.damaged_files.is_empty() {
            writeln!(f, "\ndamaged files:")?;
        }
        status.damaged_files.iter().try_for_each(|path| writeln!(f, "  {}", printable(path)))
    }
}

impl Report<'_> {
    fn scrubs(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Scrub { current, last, last_ended } = self.0.scrub;
        let found = |Findings { stripes, bytes, errors }| {
            format!("{stripes} stripes, {} sound, errors: {errors}", size(bytes))
        };
        if let Some(findings) = current {
            writeln!(f, "scrub:    under way; {}", found(findings))?;
        }
        match last.zip(last_ended) {
            Some((findings, ended)) => {
                let ended = UNIX_EPOCH + Duration::from_secs(ended.min(LAST_DATE));
                writeln!(f, "scrubbed: {}; {}", humantime::format_rfc3339(ended), found(findings))
            }
            None if self.0.state == PoolState::Unavailable => Ok(()),
            None => writeln!(f, "scrubbed: never"),
        }
    }

    fn disks(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "\nslot  state       corrupt  unreadable  path")?;
        for disk in &self.0.disks {
            let state = match disk.state {
                DiskState::Online => "online",
                DiskState::Offline => "offline",
                DiskState::Lost => "lost",
                DiskState::Rebuilding => "rebuilding",
                DiskState::Faulted => "faulted",
            };
            let reason = disk.reason.as_ref().map_or(String::new(), |why| format!(" ({why})"));
            let place = printable(&(disk.path.clone() + &reason));
            let (slot, corrupt, unreadable) = (disk.slot, disk.checksum_errors, disk.read_errors);
            writeln!(
                f,
                "{slot:>4}  {state:<10}  {corrupt:>7}  {unreadable:>10}  {}",
                place.trim_start()
            )?;
        }
        Ok(())
    }

    fn repairs(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Status { repair, reed_solomon, .. } = self.0;
        let methods = [
            ("cooperative", repair.cooperative),
            ("single", repair.single),
            ("decode", repair.decode),
        ];
        let used: Vec<_> = methods.iter().filter(|(_, traffic)| traffic.stripes > 0).collect();
        if !used.is_empty() {
            writeln!(
                f,
                "\nrepairs      stripes     rebuilt       moved  per byte   disk reads  per byte"
            )?;
        }
        for (name, traffic) in used {
            let Traffic { stripes, rebuilt_bytes, disk_read_bytes, .. } = *traffic;
            let [moved, read] =
                [traffic.moved_bytes(), disk_read_bytes].map(|b| cost(b, rebuilt_bytes));
            writeln!(f, "{name:<11}  {stripes:>7}  {:>10}  {moved}   {read}", size(rebuilt_bytes))?;
        }
        let rebuilt = repair.cooperative.rebuilt_bytes;
        if rebuilt > 0 {
            writeln!(f, "for the cooperative stripes, Reed-Solomon would have moved")?;
            for (how, bytes) in [
                ("if one decodes and forwards", reed_solomon.one_forwards_bytes),
                ("if each new disk decodes", reed_solomon.each_decodes_bytes),
            ] {
                writeln!(f, "  {how:<30}  {}", cost(bytes, rebuilt))?;
            }
            writeln!(f, "cooperative repair saves traffic between disks, not reads from them")?;
        }
        Ok(())
    }
}

fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

fn cost(bytes: u64, rebuilt: u64) -> String {
    format!("{:>10}  {:>8.2}", size(bytes), bytes as f64 / rebuilt as f64)
}

/// Users' text cannot move the cursor, start a line of its own or reorder what is shown.
fn printable(text: &str) -> String {
    let steers = |c: char| {
        let breaks_or_reorders = matches!(
            c,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        );
        c.is_control() || breaks_or_reorders
    };
    let escaped = |c: char| if steers(c) { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escaped).collect()
}
