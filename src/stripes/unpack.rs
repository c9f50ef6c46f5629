//! Reads sealed stripes' data: fetches what they store of it, decrypts that, and decompresses it.

use quick_cache::sync::Cache;

use super::codec::decompress;
use super::decode::concat_pieces;
use super::fetch::ByLength;
use super::prefetch::Prefetch;
use super::read::{StripeRead, StripeReader};
use super::stripe::Stripe;
use crate::crypto::KeyUse;
use crate::devices::DeviceSet;
use crate::error::{PoolError, Result};
use crate::format::{CIPHER_CHUNK, Frame, PLAIN_CHUNK, StripeId};
use crate::prelude::*;

/// Frames that have been read in part. Small files share one, and reads in order seldom end where one does.
const CACHE_BYTES: u64 = 16 << 20;

/// A compressed frame, by its stripe and the start of its data.
type FrameId = (StripeId, usize);

pub struct Unpacker {
    devices: Arc<DeviceSet>,
    stored: StripeReader,
    frames: Cache<FrameId, Bytes, ByLength>,
}

enum Part {
    Cached(Bytes),
    /// The number of its fetch, and the frame.
    Fetched(usize, Frame),
}

/// What is stored of these packed bytes.
fn stored_range(stripe: Stripe, packed: Range<usize>) -> StripeRead {
    let chunks = || {
        packed.start / PLAIN_CHUNK * CIPHER_CHUNK
            ..stripe.record.len.min(packed.end.div_ceil(PLAIN_CHUNK) * CIPHER_CHUNK)
    };
    StripeRead { stripe, range: stripe.record.salt.map_or(packed.clone(), |_| chunks()) }
}

/// The packed bytes of a frame that it takes to get this range of the data.
fn needed(frame: &Frame, range: Range<usize>) -> Range<usize> {
    if frame.is_compressed { frame.packed.clone() } else { frame.locate(range) }
}

impl Unpacker {
    pub(super) fn new(devices: Arc<DeviceSet>) -> Self {
        let frames = Cache::with_weighter(256, CACHE_BYTES, ByLength);
        Self { stored: StripeReader::new(devices.clone()), devices, frames }
    }

    pub(super) fn stored(&self) -> &StripeReader {
        &self.stored
    }

    /// The data of each run, in pieces. The caller keeps the stripes pinned.
    pub fn read(&self, runs: &[StripeRead]) -> Result<Vec<Vec<Bytes>>> {
        if runs.iter().all(|run| run.stripe.record.is_plain()) {
            return self.stored.read(runs);
        }
        let (mut fetches, mut numbers, mut parts) = (Vec::new(), HashMap::new(), Vec::new());
        for StripeRead { stripe, range } in runs {
            if range.end > stripe.record.frames.len {
                return Err(PoolError::Unreadable(stripe.id));
            }
            let plan = |frame: Frame| {
                if let Some(whole) = frame
                    .is_compressed
                    .then(|| self.frames.get(&(stripe.id, frame.data.start)))
                    .flatten()
                {
                    return Part::Cached(Bytes::copy_from_slice(
                        &whole[frame.within(range.clone())],
                    ));
                }
                let packed = needed(&frame, range.clone());
                let number = *numbers.entry((stripe.id, packed.clone())).or_insert_with(|| {
                    fetches.push(stored_range(*stripe, packed));
                    fetches.len() - 1
                });
                Part::Fetched(number, frame)
            };
            parts.push(stripe.record.frames.overlapping(range.clone()).map(plan).collect_vec());
        }
        let fetched = self.stored.read(&fetches)?;
        let assemble = |(run, parts): (&StripeRead, Vec<Part>)| {
            let piece = |part| match part {
                Part::Cached(bytes) => Ok(bytes),
                Part::Fetched(number, frame) => self
                    .unpack(run, &frame, &fetched[number])
                    .ok_or(PoolError::Unreadable(run.stripe.id)),
            };
            parts.into_iter().map(piece).collect()
        };
        runs.iter().zip(parts).map(assemble).collect()
    }

    /// The run's part of one frame, from the stored bytes that it needs.
    fn unpack(
        &self,
        StripeRead { stripe, range }: &StripeRead,
        frame: &Frame,
        stored: &[Bytes],
    ) -> Option<Bytes> {
        let packed =
            || self.decrypt(*stripe, needed(frame, range.clone()), concat_pieces(stored.to_vec()));
        if !frame.is_compressed {
            return packed();
        }
        let (data, within) =
            (|| decompress(&packed()?, frame.data.len()), frame.within(range.clone()));
        if within.len() == frame.data.len() {
            return data();
        }
        let whole = self
            .frames
            .get_or_insert_with(&(stripe.id, frame.data.start), || data().ok_or(()))
            .ok()?;
        Some(Bytes::copy_from_slice(&whole[within]))
    }

    /// These packed bytes, from their [`stored_range`].
    pub(super) fn decrypt(
        &self,
        stripe: Stripe,
        packed: Range<usize>,
        stored: Bytes,
    ) -> Option<Bytes> {
        let Some(salt) = stripe.record.salt else { return Some(stored) };
        let (cipher, start) = (
            self.devices.key()?.cipher(KeyUse::Stripe(stripe.id), salt),
            packed.start % PLAIN_CHUNK,
        );
        let plain = cipher
            .decrypt_chunks(packed.start / PLAIN_CHUNK, &stored)
            .filter(|plain| plain.len() >= start + packed.len());
        if plain.is_none() {
            log::error!(
                "stripe {} has the right checksums, and is not what was encrypted; has a disk been tampered with?",
                stripe.id
            );
        }
        Some(plain?.slice(start..start + packed.len()))
    }

    /// Starts to fetch what is stored of `runs`.
    pub fn prefetch(&self, runs: &[StripeRead]) -> Vec<Arc<Prefetch>> {
        let stored = runs.iter().flat_map(|StripeRead { stripe, range }| {
            stripe
                .record
                .frames
                .overlapping(range.clone())
                .map(|frame| stored_range(*stripe, needed(&frame, range.clone())))
        });
        self.stored.prefetch(&stored.collect_vec())
    }
}
