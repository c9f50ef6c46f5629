//! Checks what the disks hold besides recorded shards: superblocks, the journal, orphans, and the
//! index. Each check corrects what it can, and returns how many faults it found.

use super::Volume;
use super::stripe_table::StripeEditor;
use crate::backend::DiskError;
use crate::devices::{Member, ProbeDepth};
use crate::error::{PoolError, Result};
use crate::format::{Object, StripeId, keys};
use crate::journal::SegmentCopy;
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
    let (devices, no_checkpoint) = (volume.devices(), volume.checkpointer.hold());
    let (readable, mut faults) = (devices.available()?, 0);
    for segment in &volume.journal.live().segments {
        let is_damaged =
            |member: &&Member| match SegmentCopy::read(devices, member, segment.id, true) {
                Ok(copy) => !copy.is_whole(segment),
                Err(error) => matches!(error, PoolError::Disk(_, DiskError::Io(_))),
            };
        let replicas =
            readable.iter().filter(|member| segment.replicas.contains(&member.attachment));
        for member in replicas.filter(is_damaged) {
            log::warn!("the journal is damaged on disk {}", member.slot);
            devices.faults().report_other_files(member.slot, 1);
            volume.committer.lock_writer().drop_copy(segment.id, member.attachment);
            faults += 1;
        }
    }
    drop(no_checkpoint);
    volume.committer.replicate_journal()?;
    volume.checkpointer.replace_unreadable_records().map(|()| faults)
}

/// Compares the index with the checkpoint and the journal, and rebuilds it if they differ.
pub fn verify_index(volume: &Volume, stop: impl Fn() -> bool) -> Result<u64> {
    let (index, _no_checkpoint) = (volume.kv.index(), volume.checkpointer.hold());
    // What sled has cached may then be the only sound copy.
    if volume.checkpointer.is_journal_damaged()? {
        return Ok(0);
    }
    let version = {
        let _no_readers = volume.kv.lock();
        index.read_cold()?
    };
    // No commit is between the journal and the index while the journal is locked.
    let live = volume.committer.lock_writer().live().clone();
    match compare_index(index, &live, stop) {
        Err(PoolError::IndexDiffers) => index.discard("it differs from the journal")?,
        result => result?,
    }
    Ok(u64::from(!index.is_unchanged(version)))
}

/// Frees those of `candidates` that neither this process nor the journal and the checkpoint know
/// of. The index alone is not proof enough to delete on.
pub fn free_orphans(volume: &Volume, candidates: BTreeSet<StripeId>) -> Result<()> {
    let _no_checkpoint = volume.checkpointer.hold();
    let by_key = |id| (keys::stripe(id).as_bytes().to_vec(), id);
    let mut unknown: BTreeMap<_, _> = candidates.into_iter().map(by_key).collect();
    volume
        .live_journal()
        .for_each_key(volume.stripes(), &mut |key, _| Ok(_ = unknown.remove(key)))?;
    volume.update(|txn| {
        for id in unknown.into_values() {
            if !volume.knows_stripe(txn, id)? {
                StripeEditor::of(txn).free(id)?;
            }
        }
        Ok(())
    })
}
