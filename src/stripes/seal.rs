//! Encodes a stripe's data and stores its shards. They are durable before a record names them,
//! so a crash leaves only orphans.

use super::mirror::Mirrors;
use super::pack::Packer;
use super::stripe::Stripe;
use super::window::SendWindow;
use crate::backend::{self, BLOCK, ChecksumTable, DiskError, STANDING_RESERVE};
use crate::code::{Code, Geometry};
use crate::crypto::{Cipher, KeyUse};
use crate::devices::{DeviceSet, Member, Members};
use crate::error::{PoolError, Result};
use crate::format::{
    BlockChecksum, Codec, FrameTable, Generation, Object, Purpose, ShardRecord, Slot, StripeId,
    StripeRecord, decrypted_len, encrypted_len,
};
use crate::prelude::*;
use crate::sys::Buffer;

const FULL_SHARD: usize = 3 << 20;
/// Wide stripes get smaller shards, since stripes are filled in memory.
const FULL_STRIPE: usize = 64 << 20;
const SYMBOL_ALIGN: usize = 64;
/// From here up, aligning a short stripe's symbols pads it by a sixteenth at most.
const ALIGN_FROM: usize = 16 * SYMBOL_ALIGN;

const DELETIONS_PER_CALL: usize = 32;

/// The bytes that a full stripe stores, without parity.
pub fn stripe_capacity(geometry: Geometry) -> usize {
    let symbol = FULL_SHARD.min(FULL_STRIPE / geometry.k()) / geometry.shard_symbols();
    let align = if symbol >= BLOCK { BLOCK } else { SYMBOL_ALIGN };
    (symbol / align).max(1) * align * geometry.shard_symbols() * geometry.k()
}

/// What a stripe gives up when a disk cannot take its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortfall {
    /// That shard, which repair adds later. For bytes that are stored nowhere yet.
    Shard,
    /// Width: it has fewer data shards and all its parity, so no stored byte gets less safe.
    Width,
}

/// A stripe's final bytes, filled up with zeros to `k` whole shards.
#[derive(Clone)]
pub struct PaddedStripe {
    code: Code,
    len: usize,
    bytes: Bytes,
    frames: FrameTable,
}

impl PaddedStripe {
    pub fn of(packer: &mut Packer) -> Self {
        let (frames, packed) = packer.finish();
        Self::new(packer.geometry, frames, packed)
    }

    fn new(geometry: Geometry, frames: FrameTable, mut bytes: Buffer) -> Self {
        let len = bytes.len();
        let (code, padded_len) = code_for(geometry, len);
        bytes.pad_to(padded_len);
        Self { code, len, bytes: bytes.into(), frames }
    }

    pub fn frames(&self) -> &FrameTable {
        &self.frames
    }

    pub fn packed(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    fn for_geometry(&self, geometry: Geometry) -> Self {
        if geometry == self.code.geometry() {
            return self.clone();
        }
        Self::new(geometry, self.frames.clone(), self.packed().to_vec().into())
    }

    fn encrypted(&self, cipher: &Cipher) -> Self {
        let (geometry, len) = (self.code.geometry(), encrypted_len(self.len));
        let mut bytes = Buffer::to_overwrite(code_for(geometry, len).1);
        bytes.truncate(len);
        cipher.encrypt_chunks(self.packed(), &mut bytes);
        Self::new(geometry, self.frames.clone(), bytes)
    }
}

/// The code for a stripe of `len` bytes, and its length with padding.
fn code_for(geometry: Geometry, len: usize) -> (Code, usize) {
    let symbols = geometry.k() * geometry.shard_symbols();
    let least = len.div_ceil(symbols).max(1);
    let symbol = least.next_multiple_of(if least < ALIGN_FROM { 1 } else { SYMBOL_ALIGN });
    (Code::new(geometry, symbol).expect("the data is already in memory"), symbol * symbols)
}

/// Stores and deletes the shards of whole stripes.
pub struct StripeWriter {
    devices: Arc<DeviceSet>,
    mirrors: Mirrors,
    window: SendWindow,
    /// The pool's setting.
    codec: Mutex<Codec>,
}

impl StripeWriter {
    pub(super) fn new(devices: Arc<DeviceSet>) -> Self {
        Self {
            mirrors: Mirrors::new(devices.clone()),
            devices,
            window: SendWindow::default(),
            codec: Mutex::default(),
        }
    }

    pub fn codec(&self) -> Codec {
        *self.codec.lock()
    }

    pub fn set_codec(&self, codec: Codec) {
        *self.codec.lock() = codec;
    }

    /// What is left of this many stored bytes beside the tags that encryption adds.
    pub fn plain_bytes_in(&self, stored: u64) -> u64 {
        self.devices.key().map_or(stored, |_| decrypted_len(stored as usize) as u64)
    }

    /// For one full stripe.
    pub fn packer(&self, geometry: Geometry) -> Packer {
        Packer::new(geometry, self.plain_bytes_in(stripe_capacity(geometry) as u64) as usize)
    }

    pub fn mirrors(&self) -> &Mirrors {
        &self.mirrors
    }

    /// The geometry of a stripe that keeps all its parity on the disks that take writes now.
    pub fn current_geometry(&self) -> Geometry {
        let geometry = self.devices.geometry();
        narrowed(
            geometry,
            self.devices.writable().count().max(self.devices.roster().write_quorum(geometry)),
        )
    }

    /// Succeeds once a write quorum has its shards. The record says which are lacking. A disk that fails is
    /// done without, or in a wider pool replaced by another.
    pub fn seal(
        &self,
        id: StripeId,
        purpose: Purpose,
        data: &PaddedStripe,
        shortfall: Shortfall,
    ) -> Result<StripeRecord> {
        let (devices, mirrors) = (&self.devices, self.mirrors.begin_write());
        devices.check_write_quorum()?;
        let (geometry, roster) = (devices.geometry(), devices.roster());
        let (salt, cipher) = devices.key().map(|key| key.new_cipher(KeyUse::Stripe(id))).unzip();
        let data = cipher.map_or_else(|| data.clone(), |cipher| data.encrypted(&cipher));
        let (need, len) = (roster.write_quorum(geometry), data.len.div_ceil(geometry.k()) as u64);
        let checksum = BlockChecksum::of_new_stripe(devices.written_format(), devices.pool(), id);
        let (mut failed, mut full) = (BTreeSet::new(), false);
        loop {
            let working = devices.writable().only(|it| !failed.contains(&it.slot));
            let mut slots = devices.allocator().place(geometry, len, purpose, &failed);
            let have = slots.iter().filter(|&&slot| working.contains(slot)).count();
            if have < need || slots.len() < geometry.n() {
                return Err(if full {
                    PoolError::Full
                } else {
                    PoolError::NoQuorum { have, need }
                });
            }
            slots.retain(|&slot| shortfall == Shortfall::Shard || working.contains(slot));
            let data = data.for_geometry(narrowed(geometry, slots.len()));
            let mut store =
                || self.store_shards((id, checksum), &data, &slots, &working, &mut full);
            let is_heavy =
                data.len > stripe_capacity(geometry) / 2 && working.iter().any(Member::is_remote);
            let shards =
                if is_heavy { self.window.send(devices.timeout(), store) } else { store() }?;
            let record = StripeRecord {
                purpose,
                checksum,
                code: data.code,
                len: data.len,
                frames: data.frames,
                salt,
                shards,
            };

            let lacking =
                record.shards.iter().filter(|it| it.holder == Generation::NONE).map(|it| it.slot);
            let failures = lacking.filter(|&slot| working.contains(slot)).collect_vec();
            let is_spare =
                |it: &Member| !slots.contains(&it.slot) && devices.space_on(it) > STANDING_RESERVE;
            let will_do = shortfall == Shortfall::Shard && have - failures.len() >= need;
            if failures.is_empty() || will_do && !working.iter().any(is_spare) {
                for (node, &stored) in record.shards.iter().enumerate() {
                    mirrors.copy(stored, Stripe { id, record: &record }.shard(node));
                }
                return Ok(record);
            }
            failed.extend(failures);
            // The next attempt may need their space.
            self.delete(slots.into_iter().map(|slot| (slot, id)));
        }
    }

    /// Gives each of `slots` one shard, and sets `full` if a disk had no space for its own.
    fn store_shards(
        &self,
        (id, checksum): (StripeId, BlockChecksum),
        data: &PaddedStripe,
        slots: &[Slot],
        writable: &Members,
        full: &mut bool,
    ) -> Result<Vec<ShardRecord>> {
        let code = data.code;
        let (n, k, shard_len) = (code.geometry().n(), code.geometry().k(), code.shard_len());
        // Rotation spreads parity, and with it the work of reads and repairs, over all disks.
        let rotation = (id.epoch.0.wrapping_add(id.counter) % n as u64) as usize;
        let start = |node: usize, payload: Bytes| {
            let (slot, table) =
                (slots[(node + rotation) % n], ChecksumTable::of(checksum.of_node(node), &payload));
            let shard = ShardRecord { slot, holder: Generation::NONE, table_sum: table.sum() };
            let call = writable.get(slot).map(|member| {
                let call = self.devices.submit(member, move |disk| {
                    let put = || disk.add_shard(id, &[&payload, table.as_ref()]);
                    // A passing error should not leave the stripe short of a shard.
                    put().or_else(|_| put())?;
                    Ok(disk.space().ok())
                });
                (member, call)
            });
            (shard, call)
        };
        let shard_of = |bytes: &Bytes, at: usize| bytes.slice(at * shard_len..(at + 1) * shard_len);

        // The data shards are on their way while the parity is computed.
        let mut writes: Vec<_> =
            (0..k).map(|node| start(node, shard_of(&data.bytes, node))).collect();
        let mut parity = Buffer::to_overwrite((n - k) * shard_len);
        code.encode(&data.bytes, &mut parity)?;
        let parity = Bytes::from(parity);
        writes.extend((k..n).map(|node| start(node, shard_of(&parity, node - k))));

        let mut shards = Vec::with_capacity(n);
        for (mut shard, call) in writes {
            match call.map(|(member, call)| (member, call.wait_for_write())) {
                Some((member, Ok(space))) => {
                    self.devices.note_space(member, space);
                    shard.holder = member.identity.holder;
                }
                Some((_, Err(error))) => {
                    log::warn!("stripe {id} lacks its shard on disk {}: {error}", shard.slot);
                    *full |= matches!(error, DiskError::Full);
                }
                None => {}
            }
            shards.push(shard);
        }
        Ok(shards)
    }

    /// Deletes shards that no record names, from those of their disks that take writes. Returns what each
    /// disk has deleted.
    pub fn delete(
        &self,
        shards: impl Iterator<Item = (Slot, StripeId)>,
    ) -> Vec<(Member, Vec<StripeId>)> {
        let (writable, mut left, mut done) =
            (self.devices.writable(), shards.into_group_map(), Vec::new());
        while !left.is_empty() && self.devices.available().is_ok() {
            left.retain(|&slot, stripes| writable.contains(slot) && !stripes.is_empty());
            let start = |member: &Member| {
                let stripes = left.get_mut(&member.slot)?;
                Some(stripes.split_off(stripes.len().saturating_sub(DELETIONS_PER_CALL)))
            };
            let batches = writable.iter().map(start).zip(writable.iter()).collect_vec();
            let calls = batches.into_iter().filter_map(|(stripes, member)| {
                let stripes = stripes?;
                let call = self.devices.submit(member, move |disk| {
                    let results = stripes.iter().map(|&id| disk.delete(Object::Shard(id)));
                    results.fold(Ok(()), backend::Result::and)?;
                    Ok((stripes, disk.space()?))
                });
                Some((member, call))
            });
            for (member, call) in calls.collect_vec() {
                match call.wait() {
                    Ok((stripes, space)) => {
                        self.devices.note_space(member, Some(space));
                        done.push((member.clone(), stripes));
                    }
                    Err(error) => log::warn!("cannot delete from disk {}: {error}", member.slot),
                }
            }
        }
        done
    }
}

/// The geometry with as much parity on at most `disks` disks, which are a write quorum or more.
fn narrowed(geometry: Geometry, disks: usize) -> Geometry {
    let k = disks.saturating_sub(geometry.r());
    // Plain Reed-Solomon pads the least, and such a stripe is rewritten when the disks are back.
    let narrow = || Geometry::new(disks, k, k, geometry.h()).ok();
    (disks < geometry.n()).then(narrow).flatten().unwrap_or(geometry)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_stripes_have_large_symbols_and_no_padding() {
        for ((n, k, d, h), symbol) in [
            ((8, 5, 6, 2), 4096),
            ((8, 3, 5, 2), 64),
            ((16, 13, 14, 2), 64),
            ((254, 251, 251, 2), 131_072),
        ] {
            let geometry = Geometry::new(n, k, d, h).unwrap();
            let (code, padded_len) = code_for(geometry, stripe_capacity(geometry));
            assert_eq!((code.symbol_size(), padded_len), (symbol, stripe_capacity(geometry)));
        }
    }

    #[test]
    fn short_stripes_have_little_padding() {
        let geometry = Geometry::new(8, 5, 6, 2).unwrap();
        for len in [1, 3840, 3841, 100_000, 3_932_161, 15_728_639] {
            let padding = code_for(geometry, len).1 - len;
            assert!(padding < 3840.max(len / 16), "{padding} bytes pad {len}");
        }
    }
}
