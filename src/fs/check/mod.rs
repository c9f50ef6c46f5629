//! Checks that the metadata agrees with itself: counts, back-references, links and reachability.
//!
//! It reads the checkpoint and the journal, which hold one moment, so the pool stays in use.

mod balance;
mod facts;

use std::collections::BTreeMap;

use super::{Fs, FsError, Ino, Result, directory, extents, inode, keys};
use crate::meta::{Key, MetaError, Table, Txn, View};
use balance::Balance;
pub use facts::Fact;

const MAX_LOGGED: usize = 100;

fn unmended_key() -> Key<u64> {
    Key::new(Table::Inconsistencies)
}

/// How many disagreements the last check has left.
pub fn inconsistencies(view: &View) -> Result<u64> {
    Ok(view.get(&unmended_key())?.unwrap_or(0))
}

impl Fs {
    /// Mends what follows from the extents and the inodes, and records how much else is wrong.
    /// Returns how much it found in all.
    pub fn check(&self, stop: impl Fn() -> bool) -> Result<u64> {
        // A check that cannot run leaves the last one's finding as it is.
        if self.meta.committed()?.is_none() {
            return Ok(0);
        }
        let mut wrong = self.wrong_facts(&stop)?;
        let found = wrong.len() as u64;
        for fact in wrong.keys().take(MAX_LOGGED) {
            log::error!("the metadata disagrees with itself about {fact}");
        }
        // One round names only so many, so rounds go on for as long as they mend anything.
        while self.meta.is_writable() && self.mend(&wrong)? {
            let before = std::mem::replace(&mut wrong, self.wrong_facts(&stop)?);
            if wrong == before {
                break;
            }
        }
        self.meta.maintain(|txn| {
            if inconsistencies(txn)? != wrong.len() as u64 {
                txn.put(unmended_key(), &(wrong.len() as u64));
            }
            Ok(found)
        })
    }

    /// As of the last commit, each with how much more of it is stated than is borne out.
    pub fn wrong_facts(&self, stop: impl Fn() -> bool) -> Result<BTreeMap<Fact, i128>> {
        let Some(committed) = self.meta.committed()? else { return Ok(BTreeMap::new()) };
        // A directory that is cut off cannot be moved, so it does no harm that this looks later.
        let is_reachable = |ino: Ino| match self.meta.read(|view| directory::ancestry(view, ino)) {
            Err(FsError::Meta(error)) => Err(error),
            walked => Ok(walked.is_ok()),
        };
        Balance::find_wrong(|balance| {
            let mut counter = facts::Counter::new(balance, committed.open_stripes()?, is_reachable);
            Ok(committed.for_each(|stored| match stop() {
                true => Err(MetaError::Interrupted),
                false => counter.count(stored),
            })?)
        })
    }

    /// Returns whether there was anything that it can mend.
    fn mend(&self, wrong: &BTreeMap<Fact, i128>) -> Result<bool> {
        let mut has_mended = false;
        for (fact, &excess) in wrong {
            has_mended |= self.meta.maintain(|txn| mend(txn, fact, excess))?;
        }
        Ok(self.meta.commit().map(|()| has_mended)?)
    }
}

fn mend(txn: &mut Txn, fact: &Fact, excess: i128) -> Result<bool> {
    let change = (-excess).clamp(i64::MIN.into(), i64::MAX.into()) as i64;
    match *fact {
        Fact::BackReference { stripe, ino, start } => {
            let key = keys::back_reference(stripe, ino, start);
            match txn.get(&keys::extents(ino).number(start))? {
                Some(location) if location.stripe == stripe => txn.put(key, &()),
                _ => txn.delete(key),
            }
        }
        Fact::DeadBytes => txn.correct_dead_bytes(change)?,
        Fact::Usage(stripe) => {
            // Either may be stale or incomplete. Too much is safe, and the next round finds it.
            let corrected = txn.usage(stripe)?.saturating_add_signed(change);
            txn.set_usage(stripe, corrected.max(extents::count_usage(txn, stripe)?))?;
        }
        Fact::Inodes => inode::count(txn, change)?,
        _ => return Ok(false),
    }
    Ok(true)
}
