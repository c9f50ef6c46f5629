//! A sealed stripe, as the calls on it take it.

use crate::backend::Shard;
use crate::format::{StripeId, StripeRecord};

#[derive(Clone, Copy)]
pub struct Stripe<'a> {
    pub id: StripeId,
    pub record: &'a StripeRecord,
}

impl Stripe<'_> {
    pub fn shard(self, node: usize) -> Shard {
        let (len, table_sum) = (self.record.code.shard_len(), self.record.shards[node].table_sum);
        Shard { stripe: self.id, len, table_sum, checksum: self.record.checksum.of_node(node) }
    }
}
