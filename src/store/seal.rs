//! Encodes a stripe's data and stores its shards. They are durable before a record names them,
//! so a crash leaves only orphans.

use bytes::Bytes;

use super::record::ShardRecord;
use super::{Purpose, Result, Store, StoreError, StripeRecord};
use crate::code::{Code, Geometry};
use crate::disk::{BLOCK, Buffer, CrcTable, DiskError, Generation, Object, Slot, StripeId};

const FULL_SHARD: usize = 3 << 20;
/// Wide stripes get smaller shards, since stripes are filled in memory.
const FULL_STRIPE: usize = 64 << 20;
const SYMBOL_ALIGN: usize = 64;
/// From here up, aligning a short stripe's symbols pads it by a sixteenth at most.
const ALIGN_FROM: usize = 16 * SYMBOL_ALIGN;

/// The bytes of data in a full stripe.
pub fn stripe_capacity(geometry: Geometry) -> usize {
    let symbol = FULL_SHARD.min(FULL_STRIPE / geometry.k()) / geometry.shard_symbols();
    let align = if symbol >= BLOCK { BLOCK } else { SYMBOL_ALIGN };
    (symbol / align).max(1) * align * geometry.shard_symbols() * geometry.k()
}

/// A stripe's final data, filled up with zeros to `k` whole shards.
#[derive(Clone)]
pub struct Padded {
    code: Code,
    len: usize,
    bytes: Bytes,
}

impl Padded {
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
}

impl Store {
    /// Succeeds once a write quorum has its shards. The record says which are lacking.
    pub fn seal(&self, id: StripeId, purpose: Purpose, data: &Padded) -> Result<StripeRecord> {
        let successions = self.successions.read();
        let (code, roster) = (data.code, self.members.roster());
        let (n, k, shard_len) = (code.geometry().n(), code.geometry().k(), code.shard_len());
        let need = self.write_quorum();
        self.check_write_quorum()?;
        // Rotation spreads parity, and with it the work of reads and repairs, over all disks.
        let turn = (id.epoch.0.wrapping_add(id.counter) % n as u64) as usize;
        let start = |node: usize, payload: Bytes| {
            let (slot, table) = (Slot(((node + turn) % n) as u16), CrcTable::of(&payload));
            let shard = ShardRecord { slot, holder: Generation::NONE, table_sum: table.sum() };
            let call = roster.get(slot).map(|member| {
                let call = self.members.start(member, move |disk| {
                    let put = || disk.put(Object::Shard(id), &[&payload, table.as_ref()]);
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

        let (mut shards, mut have, mut full) = (Vec::with_capacity(n), 0, false);
        for (mut shard, call) in writes {
            match call.map(|(member, call)| (member, call.wait())) {
                Some((member, Ok(space))) => {
                    self.members.note_space(member, space);
                    shard.holder = member.identity.holder;
                    have += 1;
                }
                Some((_, Err(error))) => {
                    log::warn!("stripe {id} lacks its shard on disk {}: {error}", shard.slot);
                    full |= matches!(error, DiskError::Full);
                }
                None => {}
            }
            shards.push(shard);
        }
        if have < need {
            return Err(if full { StoreError::Full } else { StoreError::NoQuorum { have, need } });
        }
        let record = StripeRecord { purpose, code, len: data.len, shards };
        for (node, &stored) in record.shards.iter().enumerate() {
            self.mirror(&successions, stored, record.shard(id, node));
        }
        Ok(record)
    }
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
            let padded = Padded::new(geometry, vec![0; stripe_capacity(geometry)].into());
            assert_eq!((padded.code.symbol_size(), padded.bytes.len()), (symbol, padded.len));
        }
    }

    #[test]
    fn short_stripes_have_little_padding() {
        let geometry = Geometry::new(8, 5, 6, 2).unwrap();
        for len in [1, 3840, 3841, 100_000, 3_932_161, 15_728_639] {
            let padding = Padded::new(geometry, vec![1; len].into()).bytes.len() - len;
            assert!(padding < 3840.max(len / 16), "{padding} bytes pad {len}");
        }
    }
}
