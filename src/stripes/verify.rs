//! Checks what the media hold of one stripe: every block's checksum, and parity against data.

use super::StripeStore;
use super::stripe::Stripe;
use crate::devices::Priority;
use crate::error::Result;
use crate::sys::Buffer;

#[derive(Clone, Copy, Debug, Default)]
pub struct VerifyOutcome {
    pub bytes: u64,
    /// These have been reported, and will be repaired.
    pub bad_shards: u64,
    /// The parity was wrong when it was sealed, as after a fault in memory.
    pub wrong_parity: bool,
    /// It has the right checksums, and is not what was encrypted.
    pub is_forged: bool,
}

/// The caller keeps the stripe pinned.
pub fn verify_stripe(store: &StripeStore, stripe: Stripe) -> Result<VerifyOutcome> {
    let devices = store.devices();
    let (readable, code) = (devices.available()?, stripe.record.code);
    let Stripe { id, record } = stripe;
    let (n, k) = (code.geometry().n(), code.geometry().k());
    let start = |node: usize| {
        let (member, shard) = (readable.holder_of(record, node)?, stripe.shard(node));
        // Parity need not leave its disk, since the record has its checksum.
        let call = devices.submit_as(Priority::Background, member, move |disk| {
            if node < k {
                disk.read_cold(shard).map(Some)
            } else {
                disk.check_cold(shard).map(|()| None)
            }
        });
        Some((member, call))
    };
    let calls: Vec<_> = (0..n).filter_map(start).collect();
    let (mut verified, mut data) = (VerifyOutcome::default(), Vec::new());
    for (member, call) in calls {
        match call.wait() {
            Ok(blocks) => {
                verified.bytes += code.shard_len() as u64;
                data.extend(blocks);
            }
            Err(error) => {
                verified.bad_shards += u64::from(devices.faults().report(id, member, &error));
            }
        }
    }
    if data.len() == k {
        let known: Vec<_> = data.iter().map(|blocks| blocks.all()).enumerate().collect();
        if record.salt.is_some() {
            let mut stored = Buffer::with_capacity(k * code.shard_len());
            known.iter().for_each(|(_, shard)| stored.extend_from_slice(shard));
            stored.truncate(record.len);
            verified.is_forged = store
                .reader()
                .decrypt(stripe, 0..record.packed_len() as usize, stored.into())
                .is_none();
        }
        let mut parity = Buffer::to_overwrite((n - k) * code.shard_len());
        let mut wanted: Vec<_> = (k..n).zip(parity.chunks_mut(code.shard_len())).collect();
        code.fill_in(&known, &mut wanted)?;
        verified.wrong_parity =
            wanted.iter().any(|(node, bytes)| stripe.shard(*node).table_for(bytes).is_err());
    }
    Ok(verified)
}
