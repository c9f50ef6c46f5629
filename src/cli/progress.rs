//! Shows long work on standard error: as a bar on a terminal, and otherwise as plain lines.

use std::cell::RefCell;

use console::Term;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::text::{size, time};
use crate::prelude::*;
use crate::tasks::{Progress, TaskKind};

const LINE_INTERVAL: Duration = Duration::from_secs(1);
const REDRAWS_PER_SECOND: u8 = 10;

#[derive(Default)]
pub struct ProgressDisplay(RefCell<Option<Shown>>);

struct Shown {
    progress: Progress,
    at: Instant,
    bar: Option<ProgressBar>,
}

/// The amount, the speed and the time left.
pub fn details(progress: &Progress) -> String {
    let Progress { done, total, bytes_per_second, seconds_left, .. } = *progress;
    let mut text =
        format!("{} of {}, {}/s", size(done.bytes), size(total.bytes), size(bytes_per_second));
    if let Some(seconds) = seconds_left.filter(|&seconds| seconds > 0) {
        text += &format!(", {} left", time(seconds));
    }
    text
}

impl ProgressDisplay {
    pub fn show(&self, progress: Progress) {
        let mut shown = self.0.borrow_mut();
        shown.take_if(|last| last.progress.task != progress.task);
        let bar = shown.as_ref().map_or_else(|| new_bar(progress.task), |last| last.bar.clone());
        let is_due = |last: &Shown| {
            last.progress.done != progress.done
                && (progress.percent == 100 || last.at.elapsed() >= LINE_INTERVAL)
        };
        match &bar {
            Some(bar) => {
                bar.set_position(progress.percent.into());
                bar.set_message(details(&progress));
            }
            None if shown.as_ref().is_none_or(is_due) => {
                let Progress { task, percent, .. } = progress;
                let _ = writeln!(io::stderr(), "{task}: {percent}%, {}", details(&progress));
            }
            None => return,
        }
        if let Some(last) = &mut *shown {
            (last.progress, last.at) = (progress, Instant::now());
        } else {
            *shown = Some(Shown { progress, at: Instant::now(), bar });
        }
    }
}

impl Drop for Shown {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.abandon();
            let _ = writeln!(io::stderr());
        }
    }
}

fn new_bar(task: TaskKind) -> Option<ProgressBar> {
    let terminal = Some(Term::buffered_stderr()).filter(can_redraw)?;
    let style =
        ProgressStyle::with_template("{prefix:7} [{bar:20.cyan}] {pos:>3}% {wide_msg}").ok()?;
    let target = ProgressDrawTarget::term_like_with_hz(Box::new(terminal), REDRAWS_PER_SECOND);
    let bar = ProgressBar::with_draw_target(Some(100), target);
    Some(bar.with_style(style.progress_chars("=> ")).with_prefix(task.to_string()))
}

pub fn can_redraw(terminal: &Term) -> bool {
    terminal.is_term() && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}
