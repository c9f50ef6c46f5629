//! A small picture of the disks, and of who sends how much to whom.

use std::fmt::Display;

use console::Term;

use super::progress::can_redraw;
use super::report::{Report, Summary, painted};
use super::text::{size, table};
use crate::admin::{DiskState, Status};
use crate::prelude::*;
use crate::stripes::Flow;

const DISKS_PER_LINE: usize = 12;
const MAX_SENDERS: usize = 16;
const MAX_RECEIVERS: usize = 3;
const LONGEST_ARROW: u64 = 10;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

pub struct Picture<'a>(pub &'a Status);

/// One frame of `status --watch`. On a short terminal the tables give way, and never the verdict.
pub fn screen(status: &Status, terminal: &Term) -> String {
    let whole = format!("{}{}", Report(status), Picture(status));
    if !can_redraw(terminal) {
        return whole + "\n";
    }
    let rows = terminal.size_checked().map_or(usize::MAX, |(rows, _)| rows.into());
    let fits = whole.lines().count() <= rows;
    let text = if fits { whole } else { format!("{}{}", Summary(status), Picture(status)) };
    format!("{CLEAR_SCREEN}{}", text.lines().take(rows).join("\n"))
}

impl Display for Picture<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f)?;
        for line in self.0.disks.chunks(DISKS_PER_LINE) {
            let mut boxes = line.iter().map(|disk| {
                let mark = match disk.state {
                    DiskState::Online => '#',
                    DiskState::Rebuilding => '+',
                    DiskState::Lost => '_',
                    DiskState::Offline => '?',
                    DiskState::Faulted => '!',
                };
                painted(disk.state, format!("[{} {mark}]", disk.slot))
            });
            writeln!(f, "{}", boxes.join(" "))?;
        }
        writeln!(f, "# online  + rebuilding  _ lost  ? offline  ! faulted")?;
        match &self.0.rebuild {
            Some(rebuild) if !rebuild.flows.is_empty() => arrows(f, &rebuild.flows),
            _ => Ok(()),
        }
    }
}

/// A row for each sender, and a column for each of the disks that have been sent most.
fn arrows(f: &mut fmt::Formatter, flows: &[Flow]) -> fmt::Result {
    let largest_first = flows.iter().sorted_by_key(|flow| std::cmp::Reverse(flow.bytes));
    let receivers: BTreeSet<_> =
        largest_first.map(|flow| flow.to).unique().take(MAX_RECEIVERS).collect();
    let most = flows.iter().map(|flow| flow.bytes).max().unwrap_or_default();
    let arrow = |flow: &Flow| {
        let shaft = "=".repeat(flow.bytes.div_ceil(most.div_ceil(LONGEST_ARROW).max(1)) as usize);
        format!("{shaft}> {}", size(flow.bytes))
    };
    let rows = flows.iter().map(|flow| flow.from).unique().take(MAX_SENDERS).map(|from| {
        let cell = |&to| flows.iter().find(|flow| (flow.from, flow.to) == (from, to)).map(arrow);
        let cells = receivers.iter().map(|to| cell(to).unwrap_or_default());
        [format!("disk {from}")].into_iter().chain(cells).collect()
    });
    let columns = receivers.iter().map(|to| format!("to disk {to}")).collect_vec();
    let headings = ["from"].into_iter().chain(columns.iter().map(String::as_str)).collect_vec();
    writeln!(f, "{}", table(&headings, rows))
}
