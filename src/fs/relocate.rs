//! Goes from a stripe to the files in it: to name them, or to move their bytes elsewhere.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::extents::{self, Extent};
use super::{Fs, Ino, Inode, Result, keys};
use crate::disk::StripeId;
use crate::meta::{Lane, MetaError, StreamId, View};
use crate::store::{StoreError, Writer, join};

/// No file has inode 0, so moved bytes get a stream of their own.
const COMPACTOR: Lane = Lane::Stream(StreamId(0));
const CHUNK: u64 = 1 << 20;
/// What is saved or left as one, of a chunk that cannot be read whole.
const PAGE: u64 = 4096;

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

    /// Copies the live bytes out of sealed stripes, in file order, which frees them. Bytes that
    /// cannot be read stay where they are, so a stripe beyond repair is left with only those.
    pub fn evacuate(&self, stripes: &[StripeId], stop: impl Fn() -> bool) -> Result<()> {
        let mut queue: BinaryHeap<_> =
            stripes.iter().map(|&id| Reverse(((Ino(0), 0), id))).collect();
        while let Some(Reverse((start, stripe))) = queue.pop().filter(|_| !stop()) {
            let next = self.meta.read(|view| -> Result<_> {
                let Some((ino, offset)) = next_user(view, stripe, start)? else { return Ok(None) };
                let extent = extents::at_or_before(view, ino, offset)?
                    .filter(|extent| (extent.start, extent.location.stripe) == (offset, stripe))
                    .ok_or(MetaError::Damaged("a back-reference has no extent"))?;
                Ok(Some((ino, extent)))
            })?;
            let Some((ino, extent)) = next else { continue };
            if queue.peek().is_some_and(|Reverse((other, _))| *other < (ino, extent.start)) {
                queue.push(Reverse(((ino, extent.start), stripe)));
                continue;
            }
            for chunk in extent.pieces(CHUNK).take_while(|_| !stop()) {
                if !self.move_if_readable(ino, chunk)? {
                    for page in chunk.pieces(PAGE).take_while(|_| !stop()) {
                        self.move_if_readable(ino, page)?;
                    }
                }
            }
            queue.push(Reverse(((ino, extent.end()), stripe)));
        }
        Ok(())
    }

    /// Returns false if some of the bytes are beyond repair.
    fn move_if_readable(&self, ino: Ino, old: Extent) -> Result<bool> {
        let (id, store) = (old.location.stripe, &self.meta.store);
        let (_pin, mut pieces) = (store.pins.pin(id), Vec::new());
        let Some(record) = self.meta.read(|view| view.stripe(id))? else { return Ok(true) };
        match store.read(id, &record, old.location.range(), &mut pieces) {
            Err(StoreError::Unreadable(_)) => return Ok(false),
            result => result.map_err(MetaError::from)?,
        }
        let (bytes, mut done) = (join(pieces), 0);
        while let Some(rest) = old.clip(old.start + done as u64..old.end()) {
            done += self.move_bytes(ino, rest, &bytes[done..])?;
        }
        Ok(true)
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
