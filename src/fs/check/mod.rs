//! Checks that the metadata agrees with itself: counts, back-references, links and reachability.
//!
//! It reads the checkpoint and the journal, which hold one moment, so the pool stays in use.

mod balance;
mod facts;
mod history;

use balance::Balance;
pub use facts::{Fact, FactCounter};

use super::error::{FsError, Result};
use super::{directory, inode, references};
use crate::error::PoolError;
use crate::format::{Ino, SnapshotState, Usage, decode_value, keys};
use crate::kv::{Txn, View};
use crate::prelude::*;
use crate::volume::{StripeEditor, StripeTable, Volume};

const MAX_LOGGED: usize = 100;

/// How many disagreements the last check has left.
pub fn inconsistencies(view: &View) -> Result<u64> {
    Ok(view.get(&keys::inconsistencies())?.unwrap_or(0))
}

/// Corrects what follows from the extents and the inodes, and records how much else is wrong.
/// Returns how many faults it found in all.
pub fn check_metadata(volume: &Volume, stop: impl Fn() -> bool) -> Result<u64> {
    // A check that cannot run leaves the last one's finding as it is.
    if volume.checkpointer().is_journal_damaged()?
        || volume.read(View::snapshots).restoring.is_some()
    {
        return Ok(0);
    }
    let mut wrong = wrong_facts(volume, &stop)?;
    let found = wrong.len() as u64;
    for fact in wrong.keys().take(MAX_LOGGED) {
        log::error!("the metadata disagrees with itself about {fact}");
    }
    // One round names only so many, so rounds go on for as long as they correct anything.
    while volume.is_writable() && correct_all(volume, &wrong)? {
        let before = std::mem::replace(&mut wrong, wrong_facts(volume, &stop)?);
        if wrong == before {
            break;
        }
    }
    volume.update(|txn| {
        if inconsistencies(txn)? != wrong.len() as u64 {
            txn.put(keys::inconsistencies(), &(wrong.len() as u64));
        }
        Ok(found)
    })
}

/// The wrong facts as of the last commit, each with how much more of it is stated than confirmed.
pub fn wrong_facts(volume: &Volume, stop: impl Fn() -> bool) -> Result<BTreeMap<Fact, i128>> {
    let Some(metadata) = volume.stored_metadata()? else { return Ok(BTreeMap::new()) };
    // The live keys need not agree while they are being rewritten.
    let mut state =
        BTreeMap::from([(keys::snapshot_state().as_bytes().to_vec(), SnapshotState::default())]);
    metadata.look_up(&mut state, |state, value| {
        Ok(decode_value(value).map(|stored| *state = stored)?)
    })?;
    if state.values().any(|state| state.restoring.is_some()) {
        return Ok(BTreeMap::new());
    }
    // A directory that is cut off cannot be moved, so it does no harm that this looks later.
    let is_reachable = |ino: Ino| match volume
        .read(|view| directory::ancestry(view.as_of(view.snapshots().restoring), ino))
    {
        Err(FsError::Pool(error)) => Err(error),
        walked => Ok(walked.is_ok()),
    };
    Balance::find_wrong(|balance| {
        let mut counter = FactCounter::new(
            balance,
            volume.kv().index(),
            metadata.open_stripes.clone(),
            is_reachable,
        );
        metadata.for_each_key(|key, value| {
            if stop() { Err(PoolError::Interrupted) } else { counter.count(key, value) }
        })?;
        Ok(history::count_snapshots(balance, volume.kv().index(), &metadata, &stop)?)
    })
}

/// Returns whether there was anything that it can correct.
fn correct_all(volume: &Volume, wrong: &BTreeMap<Fact, i128>) -> Result<bool> {
    let mut has_corrected = false;
    for (fact, &excess) in wrong {
        has_corrected |= volume.update(|txn| correct(txn, fact, excess))?;
    }
    Ok(volume.commit().map(|()| has_corrected)?)
}

fn correct(txn: &mut Txn, fact: &Fact, excess: i128) -> Result<bool> {
    let change = (-excess).clamp(i64::MIN.into(), i64::MAX.into()) as i64;
    match *fact {
        Fact::BackReference(stripe, extent) => {
            let key = keys::back_reference(stripe, extent);
            match txn.get(&keys::extent(extent))? {
                Some(record) if record.location.stripe == stripe => txn.put(key, &()),
                _ => txn.delete(key),
            }
        }
        Fact::DeadBytes => StripeEditor::of(txn).correct_dead_bytes(change)?,
        Fact::Usage(stripe) | Fact::Shared(stripe) | Fact::Held(stripe) => {
            // Either may be stale or incomplete. Too much is safe, and the next round finds it.
            let (before, counted) =
                (StripeTable::of(txn).usage(stripe)?, references::recount(txn, stripe)?);
            let corrected = before.bytes.saturating_add_signed(if *fact == Fact::Usage(stripe) {
                change
            } else {
                0
            });
            let usage = Usage { bytes: corrected.max(counted.bytes), ..counted };
            let record = StripeTable::of(txn).get(stripe)?;
            StripeEditor::of(txn).set_usage(stripe, record.as_ref(), before, usage)?;
        }
        Fact::SnapshotBytes => StripeEditor::of(txn).add_to(keys::snapshot_bytes(), change)?,
        Fact::CompressionSaving => {
            StripeEditor::of(txn).add_to(keys::compression_saving(), change)?
        }
        Fact::PreallocatedBytes => {
            StripeEditor::of(txn).add_to(keys::preallocated_bytes(), change)?
        }
        Fact::Inodes => inode::count(txn, change)?,
        _ => return Ok(false),
    }
    Ok(true)
}
