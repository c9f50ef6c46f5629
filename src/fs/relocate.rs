//! Moves bytes of files to new stripes, while the files stay in use.

use super::error::Result;
use super::extents::{self, Extent, FileEditor};
use super::{EXTENTS_PER_TXN, ShouldStop};
use crate::error::PoolError;
use crate::format::Ino;
use crate::kv::Txn;
use crate::prelude::*;
use crate::volume::{Volume, WriteStream};

/// Bytes are written in chunks of this size.
const CHUNK: u64 = 1 << 20;
/// A chunk that cannot be read whole is retried in pages of this size.
const PAGE: u64 = 4096;
/// This much is read from the disks at once.
const GROUP_BYTES: u64 = 8 << 20;
const GROUP_EXTENTS: usize = 2048;

pub type Piece = (Ino, Extent);

/// Copies these extents in order. Bytes that change meanwhile, or cannot be read, stay where
/// they are.
pub fn relocate(
    volume: &Volume,
    extents: impl Iterator<Item = Result<Piece>>,
    stop: ShouldStop,
) -> Result<()> {
    let (mut group, mut bytes) = (Vec::new(), 0);
    for found in extents {
        let (ino, extent) = found?;
        for chunk in extent.pieces(CHUNK) {
            if bytes >= GROUP_BYTES || group.len() >= GROUP_EXTENTS {
                if stop() {
                    return Ok(());
                }
                move_group(volume, &std::mem::take(&mut group), stop)?;
                bytes = 0;
            }
            group.push((ino, chunk));
            bytes += u64::from(chunk.location.len);
        }
    }
    move_group(volume, &group, stop)
}

fn move_group(volume: &Volume, group: &[Piece], stop: ShouldStop) -> Result<()> {
    if stop() {
        return Ok(());
    }
    let (kept, mut bytes) = match (fetch_group(volume, group), group) {
        (Err(PoolError::Unreadable(_)), &[(ino, extent)]) => {
            let mut pages = extent.pieces(PAGE).filter(|&page| page != extent);
            return pages.try_for_each(|page| move_group(volume, &[(ino, page)], stop));
        }
        (Err(PoolError::Unreadable(_)), _) => {
            return group.iter().try_for_each(|&piece| move_group(volume, &[piece], stop));
        }
        (fetched, _) => fetched?,
    };
    let adjoins = |(ino, before): &Piece, (next, after): &Piece| {
        ino == next && before.end() == after.start && !after.start.is_multiple_of(CHUNK)
    };
    for run in kept.chunk_by(adjoins).flat_map(|run| run.chunks(EXTENTS_PER_TXN)) {
        let len = run.iter().map(|(_, extent)| extent.location.len as usize).sum();
        move_run(volume, run, &bytes.split_to(len))?;
    }
    Ok(())
}

/// Those of `group` whose stripes are still there, and their bytes.
fn fetch_group(volume: &Volume, group: &[Piece]) -> Result<(Vec<Piece>, Bytes), PoolError> {
    let (mut kept, mut sources) = (Vec::new(), Vec::new());
    volume.read(|view| {
        group.iter().try_for_each(|&piece| {
            match volume.data().locate(view, piece.1.location, sources.last()) {
                Err(PoolError::NoRecord(_)) => return Ok(()),
                source => sources.push(source?),
            }
            kept.push(piece);
            Ok::<_, PoolError>(())
        })
    })?;
    Ok((kept, volume.data().fetch(&sources)?))
}

/// `run` is neighbours in one file.
fn move_run(volume: &Volume, run: &[Piece], bytes: &[u8]) -> Result<()> {
    let (&(ino, first), mut done) = (&run[0], 0);
    while done < bytes.len() {
        let start = first.start + done as u64;
        let appended = volume.append(WriteStream::Compaction, &bytes[done..])?;
        volume
            .kv()
            .update(|txn| remap(txn, ino, run, Extent { start, location: appended.range }))?;
        done += volume.finish_append(appended);
    }
    Ok(())
}

/// Maps the file to `copy` wherever it still has the `old` bytes that were copied.
fn remap(txn: &mut Txn, ino: Ino, old: &[Piece], copy: Extent) -> Result<()> {
    let is_unchanged = |now: &Extent| {
        let covering = old.get(old.partition_point(|(_, old)| old.end() <= now.start));
        covering.and_then(|(_, old)| old.clip(now.range())) == Some(*now)
    };
    let now = extents::overlapping(txn, ino, copy.range(), 2 * EXTENTS_PER_TXN)?;
    let now = now.into_iter().filter_map(|extent| extent.clip(copy.range()));
    let unchanged: Vec<Extent> = now.filter(is_unchanged).collect();
    for run in unchanged.chunk_by(|before, after| before.end() == after.start) {
        if let Some(new) = copy.clip(run[0].start..run[run.len() - 1].end()) {
            FileEditor::open(txn, ino)?.insert(new)?;
        }
    }
    Ok(())
}
