//! Rewrites the stripes of other geometries as stripes of the pool's, by compacting them.

use super::context::TaskContext;
use crate::error::PoolError;
use crate::format::{Purpose, Reshaping};
use crate::fs::{Fs, FsError, Result};
use crate::prelude::*;
use crate::stripes::stripe_capacity;
use crate::volume::{advance_reshape, bound_reshape, check_reshape};

const STRIPES_PER_STEP: usize = 8;
const REST_FACTOR: u32 = 3;

/// Takes the next few stripes, and returns how long to make way for users.
pub fn reshape_step(fs: &Fs, mut state: Reshaping, task: TaskContext) -> Result<Duration> {
    let (volume, geometry, stop) =
        (fs.volume(), fs.volume().devices().geometry(), || task.stop.is_set());
    let version = volume.devices().roster().version();
    check_reshape(volume, geometry)?;
    let Some(end) = state.end else {
        let (end, total) = bound_reshape(volume)?;
        advance_reshape(volume, Some(Reshaping { end: Some(end), total, ..state }))?;
        return Ok(Duration::ZERO);
    };
    // Every file depends on the checkpoint, so it is the first to get more parity.
    if volume
        .live_journal()
        .root
        .stripes()
        .any(|it| it.id < end && it.record.code.geometry() != geometry)
    {
        volume.merger().merge(0, stop)?;
    }

    let step = task.throttle.begin_step(fs.load());
    let count = task.throttle.batch(stripe_capacity(geometry), STRIPES_PER_STEP);
    let mut page = volume.stripe_table(|table| table.page(state.next, count))?;
    page.retain(|(id, _)| *id < end);
    if page.is_empty() {
        fs.reclaimer().reclaim(stop)?;
        advance_reshape(volume, None)?;
        log::info!("the pool is reshaped to {geometry}");
        return Ok(volume.commit_and_delete().map(|()| Duration::ZERO)?);
    }

    let readable = volume.devices().readable();
    let (room, mut old, mut bytes) = (volume.space().writable_bytes(), Vec::new(), 0);
    for (id, record) in page {
        if record.purpose == Purpose::Files && record.code.geometry() != geometry {
            if readable.margin(&record.placement()).is_none() && !volume.devices().is_complete() {
                return Err(PoolError::DisksAway.into());
            }
            let usage =
                volume.stripe_table(|table| table.usage(id))?.largest_copy(record.packed_len());
            // One stripe can use what is kept back from users, if its copy is smaller.
            match (bytes + usage <= room, old.is_empty()) {
                (true, _) => {}
                (false, true) if volume.space().gains_by_compacting(id)? => {}
                (false, true) => return Err(PoolError::NoRoom(usage - room).into()),
                (false, false) => break,
            }
            old.push(id);
            bytes += usage;
        }
        state.next = id.next();
        state.done.stripes += 1;
        state.done.bytes += record.len as u64;
    }
    // With other disks at hand, copies might be less safe than what they are made of.
    let must_end = || stop() || volume.devices().roster().version() != version;
    let compact = || fs.compactor().compact(&old, must_end);
    match compact() {
        // What it has copied so far gives room back.
        Err(FsError::Pool(PoolError::Full)) => {
            volume.commit_and_delete().map_err(FsError::from).and_then(|()| compact())
        }
        result => result,
    }?;
    if !must_end() {
        advance_reshape(volume, Some(state))?;
    }
    if !old.is_empty() {
        volume.commit_and_delete()?;
    }
    step.charge(bytes);
    Ok(step.rest_for_users(REST_FACTOR))
}
