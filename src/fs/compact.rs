//! Frees stripes that are mostly dead, by following their back-references to the files in them and
//! moving those files' bytes elsewhere.

use super::EXTENTS_PER_TXN;
use super::error::Result;
use super::extents::Extent;
use super::fragmented::FragmentedRegions;
use super::reclaim::Reclaimer;
use super::relocate::{Piece, relocate};
use crate::format::{FormatError, Ino, KeySuffix, StripeId, keys};
use crate::kv::View;
use crate::prelude::*;
use crate::volume::Volume;

/// Live bytes that are moved in one sweep through the files. The more, the longer their runs.
const BATCH_BYTES: u64 = 256 << 20;

/// A file, and an offset in it.
type FileOffset = (Ino, u64);
/// Some extents, and where to go on from.
type Page = (Vec<Piece>, Option<FileOffset>);

/// The first `limit` extents in `stripe` from `at` on.
fn extents_from(view: &View, stripe: StripeId, at: FileOffset, limit: usize) -> Result<Vec<Piece>> {
    let first = keys::back_reference(stripe, at.0, at.1);
    let references = view.scan(&keys::back_references(stripe), &first).take(limit);
    let piece = |(mut key, ()): (KeySuffix, ())| {
        let (ino, start) = (Ino(key.number()?), key.number()?);
        let location =
            view.get(&keys::extents(ino).number(start))?.filter(|it| it.stripe == stripe);
        let location = location.ok_or(FormatError::Damaged("a back-reference has no extent"))?;
        Ok((ino, Extent { start, location }))
    };
    references.map(|reference| piece(reference?)).collect()
}

/// Up to `limit` files that have bytes in `stripe`.
pub fn files_in(view: &View, stripe: StripeId, limit: usize) -> Result<Vec<Ino>> {
    let (mut files, mut start) = (Vec::new(), Ino(0));
    while files.len() < limit
        && let Some((ino, _)) = extents_from(view, stripe, (start, 0), 1)?.pop()
    {
        files.push(ino);
        start = Ino(ino.0 + 1);
    }
    Ok(files)
}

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
            if record.is_none_or(|record| readable.margin(&record.placement()).is_none()) {
                continue;
            }
            let usage = volume.stripe_table(|table| table.usage(id))?;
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

    /// Copies the live bytes out of sealed stripes, in file order, which frees them. Bytes that
    /// cannot be read stay where they are, so a stripe beyond repair is left with only those.
    pub fn evacuate(&self, stripes: &[StripeId], stop: impl Fn() -> bool) -> Result<()> {
        let place = |found: &Result<Piece>| found.as_ref().ok().map(|(ino, e)| (*ino, e.start));
        let extents = stripes.iter().map(|&stripe| self.extents_in(stripe));
        relocate(&self.volume, extents.kmerge_by(|a, b| place(a) < place(b)), &stop)
    }

    fn extents_in(&self, stripe: StripeId) -> impl Iterator<Item = Result<Piece>> {
        let mut next = Some((Ino(0), 0));
        let pages = std::iter::from_fn(move || {
            let start = next.take()?;
            let page = self.volume.read(|view| self.page_from(view, stripe, start));
            next = page.as_ref().ok().and_then(|(_, after)| *after);
            Some(page.map(|(pieces, _)| pieces))
        });
        pages.flatten_ok()
    }

    /// Leaves out the files that are about to be freed.
    fn page_from(&self, view: &View, stripe: StripeId, start: FileOffset) -> Result<Page> {
        let mut page = extents_from(view, stripe, start, EXTENTS_PER_TXN)?;
        let mut after = page.last().map(|(ino, extent)| (*ino, extent.end()));
        for ino in page.iter().map(|(ino, _)| *ino).dedup().collect_vec() {
            if self.reclaimer.awaits_reclaim(view, ino)? {
                page.retain(|(other, _)| *other != ino);
                after = after.max(Some((Ino(ino.0 + 1), 0)));
            }
        }
        Ok((page, after))
    }
}
