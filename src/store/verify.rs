//! Checks what the media hold of one stripe: every block's checksum, and parity against data.

use super::{Result, Store, StripeRecord};
use crate::disk::{Buffer, CrcTable, StripeId};

#[derive(Clone, Copy, Debug, Default)]
pub struct Verified {
    pub bytes: u64,
    /// These have been reported as suspects.
    pub bad_shards: u64,
    /// The parity was wrong when it was sealed, as after a fault in memory.
    pub wrong_parity: bool,
}

impl Store {
    /// The caller keeps the stripe pinned.
    pub fn verify(&self, id: StripeId, record: &StripeRecord) -> Result<Verified> {
        let (readers, code) = (self.available()?, record.code);
        let (n, k) = (code.geometry().n(), code.geometry().k());
        let start = |node: usize| {
            let (member, shard) = (record.holder(node, &readers)?, record.shard(id, node));
            // Parity need not leave its disk, since the record has its checksum.
            let call = self.members.start(member, move |disk| {
                if node < k {
                    disk.read_cold(shard).map(Some)
                } else {
                    disk.check_cold(shard).map(|()| None)
                }
            });
            Some((member, call))
        };
        let calls: Vec<_> = (0..n).filter_map(start).collect();
        let (mut verified, mut data) = (Verified::default(), Vec::new());
        for (member, call) in calls {
            match call.wait() {
                Ok(blocks) => {
                    verified.bytes += code.shard_len() as u64;
                    data.extend(blocks);
                }
                Err(error) => {
                    verified.bad_shards += u64::from(self.suspects.report(id, member, &error));
                }
            }
        }
        if data.len() == k {
            let known: Vec<_> = data.iter().map(|blocks| blocks.all()).enumerate().collect();
            let mut parity = Buffer::to_overwrite((n - k) * code.shard_len());
            let mut wanted: Vec<_> = (k..n).zip(parity.chunks_mut(code.shard_len())).collect();
            code.fill_in(&known, &mut wanted)?;
            verified.wrong_parity = wanted
                .iter()
                .any(|(node, bytes)| CrcTable::of(bytes).sum() != record.shards[*node].table_sum);
        }
        Ok(verified)
    }
}
