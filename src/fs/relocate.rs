//! Goes from a stripe to the files in it: to name them, or to move their bytes elsewhere.

use super::extents::{self, Extent};
use super::{Fs, Ino, Inode, Result, keys};
use crate::disk::StripeId;
use crate::meta::{Lane, MetaError, StreamId, View, Writer};

/// No file has inode 0, so moved bytes get a stream of their own.
const COMPACTOR: Lane = Lane::Stream(StreamId(0));
const CHUNK: u64 = 1 << 20;

/// The first extent in `stripe` at or after `(ino, offset)`.
fn next_user(
    view: &View,
    stripe: StripeId,
    (ino, offset): (Ino, u64),
) -> Result<Option<(Ino, u64)>> {
    let start = keys::back_reference(stripe, ino, offset);
    let found = view.scan(&keys::back_references(stripe), &start).next().transpose()?;
    let Some((mut key, ())) = found else { return Ok(None) };
    Ok(Some((Ino(key.number()?), key.number()?)))
}

impl Fs {
    /// Up to `limit` files that have bytes in `stripe`.
    pub fn files_in(&self, stripe: StripeId, limit: usize) -> Result<Vec<Ino>> {
        self.meta.read(|view| {
            let (mut files, mut start) = (Vec::new(), Ino(0));
            while let Some((ino, _)) =
                next_user(view, stripe, (start, 0))?.filter(|_| files.len() < limit)
            {
                files.push(ino);
                start = Ino(ino.0 + 1);
            }
            Ok(files)
        })
    }

    /// Copies the live bytes out of a sealed stripe, in file order, which frees it.
    pub fn evacuate(&self, stripe: StripeId, stop: impl Fn() -> bool) -> Result<()> {
        let mut start = (Ino(0), 0);
        while !stop() {
            let next = self.meta.read(|view| -> Result<_> {
                let Some((ino, offset)) = next_user(view, stripe, start)? else { return Ok(None) };
                let extent = extents::at_or_before(view, ino, offset)?
                    .and_then(|extent| extent.clip(offset..offset + CHUNK))
                    .ok_or(MetaError::Damaged("a back-reference has no extent"))?;
                Ok(Some((ino, extent, self.meta.source(view, extent.location, None)?)))
            })?;
            let Some((ino, extent, source)) = next else { break };
            self.move_bytes(ino, extent, &self.meta.fetch(vec![source])?)?;
            start = (ino, extent.start + 1);
        }
        Ok(())
    }

    /// Remaps a leading part of `old` to a copy of its `bytes`, unless the file has changed there.
    fn move_bytes(&self, ino: Ino, old: Extent, bytes: &[u8]) -> Result<usize> {
        self.meta.write_data(Writer::Compactor, COMPACTOR, bytes, |txn, location| {
            let new = Extent { start: old.start, location };
            let now = extents::at_or_before(txn, ino, new.start)?;
            let range = || new.start..new.end();
            if now.and_then(|extent| extent.clip(range())) == old.clip(range()) {
                let mut inode = Inode::load(txn, ino)?;
                extents::insert(txn, ino, &mut inode, new)?;
            }
            Ok(())
        })
    }
}
