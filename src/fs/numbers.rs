//! Hands out inode numbers. Programs see a number before its file is durable, so numbers are taken
//! ahead in durable runs, and a crash skips the rest of the run.

use std::ops::Range;

use parking_lot::Mutex;

use super::{Cost, Fs, Ino, Result, keys};
use crate::meta::MetaError;

/// Each run costs one commit.
const RUN: u64 = 1 << 16;

/// What is left of the current run.
#[derive(Default)]
pub struct Numbers(Mutex<Range<u64>>);

impl Fs {
    pub(super) fn take_number(&self) -> Result<Ino> {
        let mut run = self.numbers.0.lock();
        loop {
            if let Some(number) = run.next() {
                return Ok(Ino(number));
            }
            let next = self.change(Cost::Adds, |txn| {
                let bad = || MetaError::Damaged("a bad inode counter");
                let Ino(start) = txn.get(&keys::next_inode())?.ok_or_else(bad)?;
                let end = start.checked_add(RUN).ok_or_else(bad)?;
                txn.put(keys::next_inode(), &Ino(end));
                Ok(start..end)
            })?;
            self.meta.sync()?;
            *run = next;
        }
    }

    /// Keeps numbers small over many mounts, since old 32-bit programs cannot take large ones.
    pub(super) fn return_numbers(&self) -> Result<()> {
        let run = std::mem::take(&mut *self.numbers.0.lock());
        if run.is_empty() {
            return Ok(());
        }
        self.meta.maintain(|txn| {
            txn.put(keys::next_inode(), &Ino(run.start));
            Ok(())
        })
    }
}
