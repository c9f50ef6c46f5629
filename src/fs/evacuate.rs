//! Goes from a stripe to the files in it: to name them, or to move their bytes elsewhere.

use itertools::Itertools;

use super::extents::Extent;
use super::relocate::Piece;
use super::{EXTENTS_PER_BATCH, Fs, Ino, Result, keys};
use crate::disk::StripeId;
use crate::meta::{MetaError, View};

/// A file, and an offset in it.
type Place = (Ino, u64);

/// The first `limit` extents in `stripe` at or after `(ino, offset)`.
fn extents_from(
    view: &View,
    stripe: StripeId,
    (ino, offset): Place,
    limit: usize,
) -> Result<Vec<Piece>> {
    let first = keys::back_reference(stripe, ino, offset);
    let references = view.scan(&keys::back_references(stripe), &first).take(limit);
    references
        .map(|reference| {
            let (mut key, ()) = reference?;
            let (ino, start) = (Ino(key.number()?), key.number()?);
            let location = view.get(&keys::extents(ino).number(start))?;
            let location = location.filter(|location| location.stripe == stripe);
            let location = location.ok_or(MetaError::Damaged("a back-reference has no extent"))?;
            Ok((ino, Extent { start, location }))
        })
        .collect()
}

impl Fs {
    /// Up to `limit` files that have bytes in `stripe`.
    pub fn files_in(&self, stripe: StripeId, limit: usize) -> Result<Vec<Ino>> {
        self.meta.read(|view| {
            let (mut files, mut start) = (Vec::new(), Ino(0));
            while let Some((ino, _)) =
                extents_from(view, stripe, (start, 0), 1)?.pop().filter(|_| files.len() < limit)
            {
                files.push(ino);
                start = Ino(ino.0 + 1);
            }
            Ok(files)
        })
    }

    /// Copies the live bytes out of sealed stripes, in file order, which frees them. Bytes that
    /// cannot be read stay where they are, so a stripe beyond repair is left with only those.
    pub fn evacuate(&self, stripes: &[StripeId], stop: impl Fn() -> bool) -> Result<()> {
        let place = |found: &Result<Piece>| found.as_ref().ok().map(|(ino, e)| (*ino, e.start));
        let extents = stripes.iter().map(|&stripe| self.extents_in(stripe));
        self.relocate(extents.kmerge_by(|a, b| place(a) < place(b)), &stop)
    }

    fn extents_in(&self, stripe: StripeId) -> impl Iterator<Item = Result<Piece>> {
        let mut next = Some((Ino(0), 0));
        let pages = std::iter::from_fn(move || {
            let start = next.take()?;
            let page = self.meta.read(|view| self.page_from(view, stripe, start));
            next = page.as_ref().ok().and_then(|(_, after)| *after);
            Some(page.map(|(pieces, _)| pieces))
        });
        pages.flatten_ok()
    }

    /// Leaves out the files that are about to be freed. Also returns where to go on from.
    fn page_from(
        &self,
        view: &View,
        stripe: StripeId,
        start: Place,
    ) -> Result<(Vec<Piece>, Option<Place>)> {
        let mut page = extents_from(view, stripe, start, EXTENTS_PER_BATCH)?;
        let mut after = page.last().map(|(ino, extent)| (*ino, extent.end()));
        for ino in page.iter().map(|(ino, _)| *ino).dedup().collect_vec() {
            if self.awaits_reclaim(view, ino)? {
                page.retain(|(other, _)| *other != ino);
                after = after.max(Some((Ino(ino.0 + 1), 0)));
            }
        }
        Ok((page, after))
    }
}
