//! Moves bytes to new stripes, while the files that have them stay in use. Bytes that are shared are moved
//! once, and snapshots follow them.

use super::error::Result;
use super::extents::{self, Extent};
use super::{EXTENTS_PER_TXN, ShouldStop, references};
use crate::error::PoolError;
use crate::format::{Codec, ExtentKey, References, StripeRange};
use crate::kv::Txn;
use crate::prelude::*;
use crate::volume::{DataSource, Volume, WriteStream};

/// Bytes are written in chunks of this size.
const CHUNK: usize = 1 << 20;
/// A chunk that cannot be read whole is retried in pages of this size.
const PAGE: usize = 4096;
/// This much is read from the disks at once.
const GROUP_BYTES: usize = 8 << 20;
const GROUP_EXTENTS: usize = 1024;
/// One transaction remaps all that share a copy, so bytes with more extents than this get several.
const MAX_SHARERS: usize = 4096;

/// Bytes of one stripe, and extents that each refer to all of them.
#[derive(Clone)]
pub struct Piece(Vec<Extent>);

impl Piece {
    pub fn unshared(extent: Extent) -> Self {
        Self(vec![extent])
    }

    /// The pieces that these extents of one stripe make, in the stripe's order.
    pub fn all_of(mut extents: Vec<Extent>) -> impl Iterator<Item = Self> {
        let edges =
            extents.iter().flat_map(|it| [it.location.range().start, it.location.range().end]);
        let (edges, mut open) = (edges.sorted().dedup().collect_vec(), Vec::<Extent>::new());
        extents.sort_unstable_by_key(|it| Reverse((it.location.offset, it.key)));
        edges.into_iter().tuple_windows().flat_map(move |(start, end)| {
            open.retain(|it| it.location.range().end > start);
            open.extend(std::iter::from_fn(|| {
                extents.pop_if(|it| it.location.range().start == start)
            }));
            let sharers = open.iter().filter_map(|it| it.clip_in_stripe(start..end)).collect_vec();
            sharers.chunks(MAX_SHARERS).map(|some| Self(some.to_vec())).collect_vec()
        })
    }

    /// The first extent's.
    pub fn key(&self) -> ExtentKey {
        self.0[0].key
    }

    fn location(&self) -> StripeRange {
        self.0[0].location
    }

    fn len(&self) -> usize {
        self.location().len as usize
    }

    /// Cut at the first file's multiples of `unit`.
    fn split(&self, unit: usize) -> impl Iterator<Item = Self> {
        self.0[0].split(unit as u64).map(|part| {
            Self(self.0.iter().filter_map(|it| it.clip_in_stripe(part.location.range())).collect())
        })
    }
}

/// Copies these pieces in order, and returns whether it could read any. Bytes that change meanwhile, or
/// cannot be read, stay where they are.
pub fn relocate(
    volume: &Volume,
    pieces: impl Iterator<Item = Result<Piece>>,
    stop: ShouldStop,
) -> Result<bool> {
    let (mut group, mut bytes, mut extents, mut has_read) = (Vec::new(), 0, 0, false);
    for piece in pieces {
        for chunk in piece?.split(CHUNK) {
            if bytes >= GROUP_BYTES || extents >= GROUP_EXTENTS {
                if stop() {
                    return Ok(has_read);
                }
                has_read |= move_group(volume, &mem::take(&mut group), stop)?;
                (bytes, extents) = (0, 0);
            }
            (bytes, extents) = (bytes + chunk.len(), extents + chunk.0.len());
            group.push(chunk);
        }
    }
    Ok(move_group(volume, &group, stop)? || has_read)
}

fn move_group(volume: &Volume, group: &[Piece], stop: ShouldStop) -> Result<bool> {
    if group.is_empty() || stop() {
        return Ok(false);
    }
    let singly = |any: bool, piece: Piece| Ok(move_group(volume, &[piece], stop)? || any);
    let (kept, mut bytes, codec) = match (fetch_group(volume, group), group) {
        (Err(PoolError::Unreadable(_)), [piece]) => {
            return piece
                .split(PAGE)
                .filter(|page| page.len() < piece.len())
                .try_fold(false, singly);
        }
        (Err(PoolError::Unreadable(_)), _) => return group.iter().cloned().try_fold(false, singly),
        (fetched, _) => fetched?,
    };
    let mut rest = &kept[..];
    while !rest.is_empty() {
        let (mut len, mut extents) = (0, 0);
        let fitting = rest.iter().take_while(|piece| {
            let fits = len == 0
                || len + piece.len() <= CHUNK && extents + piece.0.len() <= EXTENTS_PER_TXN;
            fits.then(|| (len, extents) = (len + piece.len(), extents + piece.0.len())).is_some()
        });
        let run;
        (run, rest) = rest.split_at(fitting.count());
        move_run(volume, run, &bytes.split_to(len), codec)?;
    }
    Ok(true)
}

/// Those of `group` whose stripes are still there, their bytes, and the strongest codec of those stripes.
fn fetch_group<'a>(
    volume: &Volume,
    group: &'a [Piece],
) -> Result<(Vec<&'a Piece>, Bytes, Codec), PoolError> {
    let (mut kept, mut sources) = (Vec::new(), Vec::new());
    volume.read(|view| {
        group.iter().try_for_each(|piece| {
            match volume.data().locate(view, piece.location(), sources.last()) {
                Err(PoolError::NoRecord(_)) => return Ok(()),
                source => sources.push(source?),
            }
            kept.push(piece);
            Ok::<_, PoolError>(())
        })
    })?;
    Ok((
        kept,
        volume.data().fetch(&sources)?,
        sources.iter().map(DataSource::codec).max().unwrap_or_default(),
    ))
}

/// `bytes` are those of the pieces, end to end.
fn move_run(volume: &Volume, run: &[&Piece], bytes: &[u8], codec: Codec) -> Result<()> {
    let mut done = 0;
    while done < bytes.len() {
        let appended = volume.append(WriteStream::Compaction, codec, &bytes[done..], 0)?;
        let (copy, mut moves, mut at) = (appended.range, Vec::new(), 0);
        for piece in run {
            let (start, end) = (at.max(done), (at + piece.len()).min(done + copy.len as usize));
            if start < end {
                let old = piece.location().range().start + start - at;
                let new = StripeRange {
                    offset: copy.offset + (start - done) as u32,
                    len: (end - start) as u32,
                    ..copy
                };
                moves.extend(
                    piece
                        .0
                        .iter()
                        .filter_map(|it| Some((it.clip_in_stripe(old..old + end - start)?, new))),
                );
            }
            at += piece.len();
        }
        volume.kv().update(|txn| remap(txn, &moves))?;
        done += volume.finish_append(appended);
    }
    Ok(())
}

/// Maps each old extent to the copy that comes with it, wherever it still has the bytes that were copied.
fn remap(txn: &mut Txn, moves: &[(Extent, StripeRange)]) -> Result<()> {
    let mut unchanged = Vec::new();
    for &(old, location) in moves {
        for now in extents::overlapping_like(txn, old.key, old.len(), 2 * EXTENTS_PER_TXN)? {
            let now = now
                .clip(old.range())
                .filter(|now| old.clip(now.range()).map(|it| it.location) == Some(now.location));
            let new = now.and_then(|now| {
                Extent { location, written_after: now.written_after, ..old }.clip(now.range())
            });
            unchanged.extend(new);
        }
    }
    let Some(&Extent { location: StripeRange { stripe, .. }, .. }) = unchanged.first() else {
        return Ok(());
    };
    for (range, references) in References::count(unchanged.iter().map(|it| (it.key, it.location))) {
        references::add_new(
            txn,
            StripeRange { stripe, offset: range.start as u32, len: range.len() as u32 },
            references,
        )?;
    }
    for new in unchanged {
        // The byte before it brings the extent that it may continue.
        let near = extents::overlapping_like(
            txn,
            ExtentKey { start: new.start().saturating_sub(1), ..new.key },
            2,
            2,
        )?;
        let old = near.iter().find(|it| it.range().contains(&new.start()));
        if let Some(gone) = old.map(|it| it.cut(txn, new.range())).transpose()?.flatten() {
            new.put_after(txn, near.first().and_then(|before| before.clip(0..new.start())))?;
            references::release(txn, gone, References::NONE)?;
        }
    }
    Ok(())
}
