//! Moves bytes of files to new stripes, while the files stay in use.

use bytes::Bytes;

use super::extents::{self, Extent};
use super::{EXTENTS_PER_BATCH, Fs, Ino, Inode, Result};
use crate::meta::{Lane, MetaError, StreamId, Txn};
use crate::store::{StoreError, Writer};

/// No file has inode 0, so moved bytes get a stream of their own.
const COMPACTOR: Lane = Lane::Stream(StreamId(0));
/// Written as one.
const CHUNK: u64 = 1 << 20;
/// What is saved or left as one, of a chunk that cannot be read whole.
const PAGE: u64 = 4096;
/// Read from the disks together.
const LOAD_BYTES: u64 = 8 << 20;
const LOAD_EXTENTS: usize = 2048;

pub type Piece = (Ino, Extent);

impl Fs {
    /// Copies these extents in order. Bytes that change meanwhile, or cannot be read, stay where
    /// they are.
    pub(super) fn relocate(
        &self,
        extents: impl Iterator<Item = Result<Piece>>,
        stop: &impl Fn() -> bool,
    ) -> Result<()> {
        let (mut load, mut bytes) = (Vec::new(), 0);
        for found in extents {
            let (ino, extent) = found?;
            for chunk in extent.pieces(CHUNK) {
                if bytes >= LOAD_BYTES || load.len() >= LOAD_EXTENTS {
                    if stop() {
                        return Ok(());
                    }
                    self.move_load(&std::mem::take(&mut load), stop)?;
                    bytes = 0;
                }
                load.push((ino, chunk));
                bytes += u64::from(chunk.location.len);
            }
        }
        self.move_load(&load, stop)
    }

    fn move_load(&self, load: &[Piece], stop: &impl Fn() -> bool) -> Result<()> {
        if stop() {
            return Ok(());
        }
        let (kept, mut bytes) = match (self.fetch_load(load), load) {
            (Err(MetaError::Store(StoreError::Unreadable(_))), &[(ino, extent)]) => {
                let mut pages = extent.pieces(PAGE).filter(|&page| page != extent);
                return pages.try_for_each(|page| self.move_load(&[(ino, page)], stop));
            }
            (Err(MetaError::Store(StoreError::Unreadable(_))), _) => {
                return load.iter().try_for_each(|&piece| self.move_load(&[piece], stop));
            }
            (fetched, _) => fetched?,
        };
        let adjoins = |(ino, before): &Piece, (next, after): &Piece| {
            ino == next && before.end() == after.start && !after.start.is_multiple_of(CHUNK)
        };
        for run in kept.chunk_by(adjoins).flat_map(|run| run.chunks(EXTENTS_PER_BATCH)) {
            let len = run.iter().map(|(_, extent)| extent.location.len as usize).sum();
            self.move_run(run, &bytes.split_to(len))?;
        }
        Ok(())
    }

    /// Those of `load` whose stripes are still there, and their bytes.
    fn fetch_load(&self, load: &[Piece]) -> Result<(Vec<Piece>, Bytes), MetaError> {
        let (mut kept, mut sources) = (Vec::new(), Vec::new());
        self.meta.read(|view| {
            load.iter().try_for_each(|&piece| {
                match self.meta.source(view, piece.1.location, sources.last()) {
                    Err(MetaError::NoRecord(_)) => return Ok(()),
                    source => sources.push(source?),
                }
                kept.push(piece);
                Ok::<_, MetaError>(())
            })
        })?;
        Ok((kept, self.meta.fetch(&sources)?))
    }

    /// `run` is neighbours in one file.
    fn move_run(&self, run: &[Piece], bytes: &[u8]) -> Result<()> {
        let (&(ino, first), mut done) = (&run[0], 0);
        while done < bytes.len() {
            let start = first.start + done as u64;
            done +=
                self.meta.write_data(Writer::Compactor, COMPACTOR, &bytes[done..], |txn, to| {
                    remap(txn, ino, run, Extent { start, location: to })
                })?;
        }
        Ok(())
    }
}

/// Maps the file to `copy` wherever it still has the `old` bytes that were copied.
fn remap(txn: &mut Txn, ino: Ino, old: &[Piece], copy: Extent) -> Result<()> {
    let is_unchanged = |now: &Extent| {
        let covering = old.get(old.partition_point(|(_, old)| old.end() <= now.start));
        covering.and_then(|(_, old)| old.clip(now.range())) == Some(*now)
    };
    let now = extents::overlapping(txn, ino, copy.range(), 2 * EXTENTS_PER_BATCH)?;
    let now = now.into_iter().filter_map(|extent| extent.clip(copy.range()));
    let unchanged: Vec<Extent> = now.filter(is_unchanged).collect();
    for run in unchanged.chunk_by(|before, after| before.end() == after.start) {
        if let Some(new) = copy.clip(run[0].start..run[run.len() - 1].end()) {
            let mut inode = Inode::load(txn, ino)?;
            extents::insert(txn, ino, &mut inode, new)?;
        }
    }
    Ok(())
}
