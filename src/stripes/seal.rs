//! Encodes a stripe's data and stores its shards. They are durable before a record names them,
//! so a crash leaves only orphans.

use super::mirror::Mirrors;
use super::stripe::Stripe;
use crate::backend::{self, BLOCK, ChecksumTable, DiskError, STANDING_RESERVE};
use crate::code::{Code, Geometry};
use crate::devices::{DeviceSet, Member, Members};
use crate::error::{PoolError, Result};
use crate::format::{
    BlockChecksum, Generation, Object, Purpose, ShardRecord, Slot, StripeId, StripeRecord,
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

/// The bytes of data in a full stripe.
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

/// A stripe's final data, filled up with zeros to `k` whole shards.
#[derive(Clone)]
pub struct PaddedStripe {
    code: Code,
    len: usize,
    bytes: Bytes,
}

impl PaddedStripe {
    pub fn new(geometry: Geometry, mut data: Buffer) -> Self {
        let (len, symbols) = (data.len(), geometry.k() * geometry.shard_symbols());
        let least = len.div_ceil(symbols).max(1);
        let symbol = least.next_multiple_of(if least < ALIGN_FROM { 1 } else { SYMBOL_ALIGN });
        data.pad_to(symbol * symbols);
        let code = Code::new(geometry, symbol).expect("the data is already in memory");
        Self { code, len, bytes: data.into() }
    }

    pub fn data(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    fn for_geometry(&self, geometry: Geometry) -> Self {
        if geometry == self.code.geometry() {
            return self.clone();
        }
        Self::new(geometry, self.data().to_vec().into())
    }
}

/// Stores and deletes the shards of whole stripes.
pub struct StripeWriter {
    devices: Arc<DeviceSet>,
    mirrors: Mirrors,
}

impl StripeWriter {
    pub(super) fn new(devices: Arc<DeviceSet>) -> Self {
        Self { mirrors: Mirrors::new(devices.clone()), devices }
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
            let shards = self.store_shards((id, checksum), &data, &slots, &working, &mut full)?;
            let record = StripeRecord { purpose, checksum, code: data.code, len: data.len, shards };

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
            match call.map(|(member, call)| (member, call.wait())) {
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
            let padded = PaddedStripe::new(geometry, vec![0; stripe_capacity(geometry)].into());
            assert_eq!((padded.code.symbol_size(), padded.bytes.len()), (symbol, padded.len));
        }
    }

    #[test]
    fn short_stripes_have_little_padding() {
        let geometry = Geometry::new(8, 5, 6, 2).unwrap();
        for len in [1, 3840, 3841, 100_000, 3_932_161, 15_728_639] {
            let padding = PaddedStripe::new(geometry, vec![1; len].into()).bytes.len() - len;
            assert!(padding < 3840.max(len / 16), "{padding} bytes pad {len}");
        }
    }
}
