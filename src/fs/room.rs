//! Decides when the pool is too full for a change, and gives back the space of dead bytes.

use std::time::Instant;

use super::{Fs, FsError, Result};
use crate::disk::StripeId;
use crate::meta::{MetaError, Urgency, View};
use crate::store::StoreError;

/// Live bytes that are moved in one sweep through the files. The more, the longer their runs.
const BATCH_BYTES: u64 = 256 << 20;
/// Stripes looked at for one that is worth compacting, by a writer who has found no room.
const CANDIDATES: usize = 256;

/// What a change does to the space in use.
#[derive(Clone, Copy)]
pub enum Cost {
    Adds,
    /// It takes room in the journal only.
    Alters,
    /// It is never refused, since it is the way out of a full pool.
    Frees,
}

/// A change that failed for want of room or of disks.
#[derive(Clone)]
pub struct Refusal {
    pub at: Instant,
    pub why: String,
}

fn is_full<T>(result: &Result<T>) -> bool {
    matches!(result, Err(FsError::Meta(MetaError::Store(StoreError::Full))))
}

impl Fs {
    pub(super) fn check_room(&self, view: &View, cost: Cost) -> Result<()> {
        let fits = match cost {
            Cost::Adds => self.meta.room(view) > 0,
            Cost::Alters => self.meta.has_journal_room(view),
            Cost::Frees => true,
        };
        if fits { Ok(()) } else { Err(MetaError::from(StoreError::Full).into()) }
    }

    /// Runs `change`, which fails for lack of space only once no more can be given back.
    pub(super) fn with_room<T>(&self, change: impl Fn() -> Result<T>) -> Result<T> {
        self.noting_refusal(self.making_room(change))
    }

    fn noting_refusal<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| {
            if let FsError::Meta(MetaError::Store(
                cause @ (StoreError::Full
                | StoreError::NoQuorum { .. }
                | StoreError::Unavailable { .. }),
            )) = error
            {
                *self.refusal.lock() = Some(Refusal { at: Instant::now(), why: cause.to_string() });
            }
        })
    }

    pub fn last_refusal(&self) -> Option<Refusal> {
        self.refusal.lock().clone()
    }

    fn making_room<T>(&self, change: impl Fn() -> Result<T>) -> Result<T> {
        let mut result = change();
        if !is_full(&result) {
            return result;
        }
        let meta = &self.meta;
        self.free_deleted()?;
        result = change();
        for stripe in meta.read(|view| view.most_dead(CANDIDATES))? {
            if !is_full(&result) || !meta.index_has_room() {
                break;
            }
            if self.compacting_gains(stripe)? {
                self.compact(&[stripe], || false).and_then(|()| self.settle())?;
                result = change();
            }
        }
        // Each takes an inode of every disk, and that may be what the disks lack.
        let tiny = meta.read(|view| view.tiny(CANDIDATES))?;
        if is_full(&result) && tiny.len() > 1 && meta.store.is_complete() && meta.index_has_room() {
            self.compact(&tiny, || false).and_then(|()| self.settle())?;
            result = change();
        }
        result
    }

    /// Whether a copy of the stripe's live bytes would take less of each disk than the stripe does.
    fn compacting_gains(&self, id: StripeId) -> Result<bool> {
        let k = self.meta.store.geometry_at_hand().k() as u64;
        self.meta.read(|view| {
            let share = view.usage(id)?.div_ceil(k);
            Ok(view
                .stripe(id)?
                .is_some_and(|old| share < (old.len / old.code.geometry().k()) as u64))
        })
    }

    /// Fails unless `bytes` more could be written, if need be after compacting.
    pub(super) fn check_fits(&self, bytes: u64) -> Result<()> {
        if self.space()?.available >= bytes {
            return Ok(());
        }
        self.meta.check_quorum()?;
        self.free_deleted()?;
        match self.space()?.available < bytes {
            true => self.noting_refusal(Err(MetaError::from(StoreError::Full).into())),
            false => Ok(()),
        }
    }

    /// Gives back all the room that takes no copying of data.
    fn free_deleted(&self) -> Result<()> {
        let meta = &self.meta;
        meta.tend_index()?;
        // The kernel lets go of a file just after deleting it, and the first commit gives it time.
        let _ = self.settle();
        self.reclaim(|| false).and_then(|()| self.settle())?;
        if let Err(error) = meta.checkpoint_if(Urgency::WhenFull) {
            log::debug!("cannot make room by a checkpoint: {error}");
        }
        meta.store.members.survey(meta.store.deadline() / 30);
        Ok(())
    }

    /// Deletes the shards that pending changes free.
    fn settle(&self) -> Result<()> {
        Ok(self.meta.commit().map(|()| self.meta.delete_freed())?)
    }

    /// Evacuates those of `stripes` that can be read, as many at a time as there is room for.
    pub fn compact(&self, stripes: &[StripeId], stop: impl Fn() -> bool) -> Result<()> {
        let (_compacting, meta) = (self.compacting.lock(), &self.meta);
        let (readers, mut batch, mut bytes) = (meta.store.members.readers(), Vec::new(), 0);
        for &id in stripes {
            let (record, usage, room) = meta.read(|view| -> Result<_> {
                Ok((view.stripe(id)?, view.usage(id)?, meta.room(view)))
            })?;
            if record.is_none_or(|record| record.placement().margin(&readers).is_none()) {
                continue;
            }
            if !batch.is_empty() && bytes + usage > room.min(BATCH_BYTES) {
                self.evacuate(&batch, &stop).and_then(|()| self.settle())?;
                (batch, bytes) = (Vec::new(), 0);
            }
            batch.push(id);
            bytes += usage;
        }
        self.evacuate(&batch, stop)
    }
}
