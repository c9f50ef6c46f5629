//! Checks what the disks hold besides recorded shards: superblocks, the journal, orphans, and the
//! index. Each check corrects what it can, and returns how many faults it found.

use super::Volume;
use crate::backend::DiskError;
use crate::devices::{Member, ProbeDepth};
use crate::error::{PoolError, Result};
use crate::format::{Object, Slot, StripeId, StripeRecord, decode_value, keys};
use crate::journal::{Metadata, SegmentCopy};
use crate::kv::compare_index;
use crate::prelude::*;

pub fn verify_superblocks(volume: &Volume) -> Result<u64> {
    let devices = volume.devices();
    devices.call_each(devices.available()?.iter(), |disk| {
        [Object::Label, Object::Stamp].into_iter().for_each(|object| disk.uncache(object));
        Ok(())
    });
    devices.probe(ProbeDepth::Write, devices.timeout());
    let damaged = devices.slots().iter().filter(|info| info.condition.is_damaged).count();
    volume.stamper().restamp_and_trim();
    Ok(damaged as u64)
}

pub fn verify_journal(volume: &Volume) -> Result<u64> {
    let devices = volume.devices();
    let (readable, mut faults) = (devices.available()?, 0);
    for segment in &volume.journal.live().segments {
        let is_damaged =
            |member: &&Member| match SegmentCopy::read(devices, member, segment.id, true) {
                Ok(copy) => !copy.is_whole(segment),
                Err(error) => matches!(error, PoolError::Disk(_, DiskError::Io(_))),
            };
        let replicas =
            readable.iter().filter(|member| segment.replicas.contains(&member.attachment));
        // A checkpoint may have ended the segment's life meanwhile, and had it deleted.
        let is_live = || volume.journal.live().segments.iter().any(|live| live.id == segment.id);
        for member in replicas.filter(|member| is_damaged(member) && is_live()) {
            log::warn!("the journal is damaged on disk {}", member.slot);
            devices.faults().report_other_files(member.slot, 1);
            volume.committer.lock_writer().drop_copy(segment.id, member.attachment);
            faults += 1;
        }
    }

    volume.committer.replicate_journal()?;
    volume.checkpointer.replace_unreadable_records().map(|()| faults)
}

/// An index of up to this much metadata may lie in sled's cache, and takes only a moment to reopen.
/// A scan of a larger one pushes out what is cached.
const MAX_REOPENED_BYTES: u64 = 16 << 20;

/// Compares the index with the checkpoint and the journal, and rebuilds it if they differ.
pub fn verify_index(volume: &Volume, stop: impl Fn() -> bool) -> Result<u64> {
    let index = volume.kv.index();
    let changed = index.watch_changes();
    // With the journal damaged, what sled has cached may be the only sound copy.
    let Some(truth) = volume.stored_metadata()? else { return Ok(0) };
    // The last of those records may still be on its way to the index.
    drop(volume.committer.lock_writer());
    let rebuilds = index.rebuilds();
    index.uncache()?;
    if truth.live.checkpoint_bytes() + truth.live.journal_bytes() <= MAX_REOPENED_BYTES {
        volume.kv.reopen_index()?;
    }
    match compare_index(index, &truth, &changed, stop) {
        Err(PoolError::IndexDiffers) => index.discard("it differs from the journal")?,
        result => result?,
    }
    Ok(u64::from(index.rebuilds() != rebuilds))
}

/// Discards these slots' shards of each stripe, unless the journal and the checkpoint have a record that
/// names them. The index alone is not proof enough to delete on.
pub fn discard_orphans(volume: &Volume, candidates: BTreeMap<StripeId, Vec<Slot>>) -> Result<()> {
    let by_key = |(id, slots)| (keys::stripe(id).as_bytes().to_vec(), (id, slots));
    let mut orphans: BTreeMap<_, _> = candidates.into_iter().map(by_key).collect();
    Metadata::latest(&volume.journal)?.look_up(&mut orphans, |(_, slots), value| {
        let record: StripeRecord = decode_value(value)?;
        slots.retain(|slot| !record.slots().contains(slot));
        Ok(())
    })?;
    volume.update(|txn| orphans.into_values().try_for_each(|(id, slots)| txn.discard(id, slots)))
}
