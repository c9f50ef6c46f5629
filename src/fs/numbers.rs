//! Hands out inode numbers. Programs see a number before its file is durable, so numbers are taken
//! ahead in durable runs, and a crash skips the rest of the run.

use super::admission::Admission;
use super::error::Result;
use crate::format::{FormatError, Ino, keys};
use crate::prelude::*;
use crate::volume::{Growth, Volume};

/// How many numbers are taken at once. Each run costs one commit.
const RUN: u64 = 1 << 16;

/// What is left of the current run.
#[derive(Default)]
pub struct InodeNumbers(Mutex<Range<u64>>);

impl InodeNumbers {
    pub fn take(&self, admission: &Admission, volume: &Volume) -> Result<Ino> {
        let mut run = self.0.lock();
        loop {
            if let Some(number) = run.next() {
                return Ok(Ino(number));
            }
            let next = admission.change(Growth::Adds, |txn| {
                let bad = || FormatError::Damaged("a bad inode counter");
                let Ino(start) = txn.get(&keys::next_inode())?.ok_or_else(bad)?;
                let end =
                    start.checked_add(RUN).filter(|&end| end <= Ino::LIMIT.0).ok_or_else(bad)?;
                txn.put(keys::next_inode(), &Ino(end));
                Ok(start..end)
            })?;
            volume.sync_own_changes()?;
            *run = next;
        }
    }

    /// Keeps numbers small over many mounts, since old 32-bit programs cannot take large ones.
    pub fn give_back(&self, volume: &Volume) -> Result<()> {
        let run = std::mem::take(&mut *self.0.lock());
        if run.is_empty() {
            return Ok(());
        }
        volume.update(|txn| {
            // A receive may have raised it.
            if txn.get(&keys::next_inode())? == Some(Ino(run.end)) {
                txn.put(keys::next_inode(), &Ino(run.start));
            }
            Ok(())
        })
    }
}
