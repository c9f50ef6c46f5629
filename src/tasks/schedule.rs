//! Takes and thins snapshots as the `snapshots` setting says.
//!
//! Snapshots are kept by their count and never by their age, so no clock can empty the list.

use super::runner::Stop;
use crate::format::{Period, Schedule, SnapshotKind, SnapshotLabel, SnapshotRecord};
use crate::fs::{Fs, FsError, Result, SnapshotError};
use crate::prelude::*;
use crate::sys::compact_date;
use crate::volume::settings;

#[derive(Default)]
pub struct Scheduler {
    /// The schedule and the time of the last round. The next is due once either has moved on.
    last_round: Option<(Schedule, u64)>,
}

/// The same for all times in one period, in UTC.
fn period_of(period: Period, time: u64) -> String {
    const DAY: u64 = 24 * 3600;
    let date = |len: usize| compact_date(time)[..len].to_owned();
    match period {
        Period::Minutely => (time / 60).to_string(),
        Period::Hourly => (time / 3600).to_string(),
        Period::Daily => (time / DAY).to_string(),
        // 1970 began on a Thursday, and a week begins on a Monday.
        Period::Weekly => ((time / DAY + 3) / 7).to_string(),
        Period::Monthly => date("YYYY-MM".len()),
        Period::Yearly => date("YYYY".len()),
    }
}

impl Scheduler {
    /// `now` is in seconds since 1970.
    pub fn step(&mut self, fs: &Fs, now: u64, stop: &Stop) -> Result<()> {
        let (schedule, snapshots) = (settings(fs.volume())?.snapshots, fs.snapshots());
        let is_current =
            |time| schedule.periods().all(|(it, _)| period_of(it, time) == period_of(it, now));
        let is_done =
            self.last_round.is_some_and(|(with, time)| with == schedule && is_current(time));
        if is_done
            || schedule == Schedule::default()
            || !fs.volume().is_writable()
            || snapshots.is_restoring()
        {
            return Ok(());
        }
        let scheduled = || {
            snapshots.records().map(|all| {
                all.into_iter().filter(|it| it.kind == SnapshotKind::Scheduled).collect_vec()
            })
        };
        let is_due = match scheduled()?.last() {
            Some(last) => {
                !is_current(last.label.created)
                    && snapshots.diff(&last.label.name, None)?.next().is_some()
            }
            None => true,
        };
        let take = || {
            let name = snapshots.unused_name(&format!("auto-{}", compact_date(now)))?;
            log::info!("taking snapshot {name}");
            snapshots.add(
                SnapshotLabel { name, uuid: Uuid::new_v4(), created: now },
                SnapshotKind::Scheduled,
            )
        };
        // A pool that is too full for one more is still thinned.
        let taken = if is_due { take() } else { Ok(()) };
        for record in surplus(schedule, &scheduled()?) {
            stop.check()?;
            match snapshots.delete(&record.label.name) {
                // A later round deletes it.
                Err(FsError::Snapshot(SnapshotError::InUse(_))) => {}
                deleted => {
                    deleted.map(|()| log::info!("deleted snapshot {}", record.label.name))?
                }
            }
        }
        taken.map(|()| self.last_round = Some((schedule, now)))
    }
}

/// Each period keeps the first snapshot of as many of its last turns as the schedule says.
fn surplus(
    schedule: Schedule,
    oldest_first: &[SnapshotRecord],
) -> impl Iterator<Item = &SnapshotRecord> {
    let mut kept = BTreeSet::new();
    for (period, count) in schedule.periods() {
        let firsts = oldest_first.iter().unique_by(|it| period_of(period, it.label.created));
        kept.extend(firsts.map(|it| it.snapshot.id).tail(count));
    }
    oldest_first.iter().filter(move |it| !kept.contains(&it.snapshot.id))
}
