//! Frees stripes that are mostly dead, by following their back-references to the files in them and
//! moving those files' bytes elsewhere.

use super::EXTENTS_PER_TXN;
use super::error::Result;
use super::extents;
use super::extents::Extent;
use super::fragmented::FragmentedRegions;
use super::reclaim::Reclaimer;
use super::relocate::{Piece, relocate};
use crate::format::{ExtentKey, Ino, StripeId};
use crate::kv::View;
use crate::prelude::*;
use crate::volume::Volume;

/// Live bytes that are moved in one sweep through the files. The more, the longer their runs.
const BATCH_BYTES: u64 = 256 << 20;

/// A stripe with shared bytes has this many of its extents in memory. Any more get a copy of their own.
const MAX_SHARED_EXTENTS: usize = 1 << 20;
/// An extent that is saved or cloned while it is being moved stays behind for another pass.
const MAX_PASSES: usize = 8;

/// Some extents, and where to go on from.
type Page = (Vec<Extent>, Option<ExtentKey>);

pub struct Compactor {
    volume: Arc<Volume>,
    reclaimer: Arc<Reclaimer>,
    fragmented: FragmentedRegions,
    /// Held during a compaction. Two at once would be safe, but would copy the same bytes.
    running: Mutex<()>,
}

impl Compactor {
    pub(super) fn new(volume: Arc<Volume>, reclaimer: Arc<Reclaimer>) -> Self {
        Self { volume, reclaimer, fragmented: <_>::default(), running: Mutex::default() }
    }

    pub(super) fn fragmented(&self) -> &FragmentedRegions {
        &self.fragmented
    }

    /// Rewrites one fragmented region of a file that has not changed for `idle`, and returns
    /// whether there was one.
    pub fn defragment(&self, idle: Duration, stop: impl Fn() -> bool) -> Result<bool> {
        let _running = self.running.lock();
        self.fragmented.rewrite_next(&self.volume, idle, &stop)
    }

    /// Evacuates those of `stripes` that can be read, as many at a time as there is space for.
    pub fn compact(&self, stripes: &[StripeId], stop: impl Fn() -> bool) -> Result<()> {
        let (_running, volume) = (self.running.lock(), &self.volume);
        let (readable, mut batch, mut bytes) = (volume.devices().readable(), Vec::new(), 0);
        for &id in stripes {
            let record = volume.stripe_table(|table| table.get(id))?;
            let Some(record) = record.filter(|it| readable.margin(&it.placement()).is_some())
            else {
                continue;
            };
            // No stripe of a batch is freed before its end, so an estimate that is too low could fill the pool.
            let usage =
                volume.stripe_table(|table| table.usage(id))?.largest_copy(record.packed_len());
            if !batch.is_empty() && bytes + usage > volume.space().writable_bytes().min(BATCH_BYTES)
            {
                self.evacuate(&batch, &stop)?;
                volume.commit_and_delete()?;
                (batch, bytes) = (Vec::new(), 0);
            }
            batch.push(id);
            bytes += usage;
        }
        self.evacuate(&batch, stop)
    }

    /// Copies the bytes in use out of sealed stripes, which frees them. Bytes that cannot be read stay where
    /// they are, so a stripe beyond repair is left with only those.
    pub fn evacuate(&self, stripes: &[StripeId], stop: impl Fn() -> bool) -> Result<()> {
        for _ in 0..MAX_PASSES {
            let (mut unshared, mut has_read) = (Vec::new(), false);
            for &stripe in stripes {
                if self.volume.stripe_table(|table| table.usage(stripe))?.shared == 0 {
                    unshared.push(self.extents_in(stripe).map_ok(Piece::unshared));
                    continue;
                }
                let extents = self.extents_in(stripe).take(MAX_SHARED_EXTENTS).try_collect()?;
                has_read |= relocate(&self.volume, Piece::all_of(extents).map(Ok), &stop)?;
            }
            // In file order, which also puts what only snapshots have apart from the rest.
            let key = |piece: &Result<Piece>| piece.as_ref().ok().map(Piece::key);
            has_read |= relocate(
                &self.volume,
                unshared.into_iter().kmerge_by(|a, b| key(a) < key(b)),
                &stop,
            )?;
            if !has_read {
                break;
            }
        }
        Ok(())
    }

    fn extents_in(&self, stripe: StripeId) -> impl Iterator<Item = Result<Extent>> {
        let mut next = Some(ExtentKey::FIRST);
        let pages = std::iter::from_fn(move || {
            let start = next.take()?;
            let page = self.volume.read(|view| self.page_from(view, stripe, start));
            next = page.as_ref().ok().and_then(|(_, after)| *after);
            Some(page.map(|(extents, _)| extents))
        });
        pages.flatten_ok()
    }

    /// Leaves out the files that are about to be freed.
    fn page_from(&self, view: &View, stripe: StripeId, start: ExtentKey) -> Result<Page> {
        let mut page: Vec<_> =
            extents::in_stripe(view, stripe, start).take(EXTENTS_PER_TXN).try_collect()?;
        let mut after = page.last().map(|last| ExtentKey { start: last.end(), ..last.key });
        for ino in page.iter().map(|it| it.key.ino).dedup().collect_vec() {
            if self.reclaimer.awaits_reclaim(view, ino)? {
                page.retain(|other| other.key.ino != ino);
                after = after.max(Some(ExtentKey::live(Ino(ino.0 + 1), 0)));
            }
        }
        Ok((page, after))
    }
}
