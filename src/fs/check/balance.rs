//! Finds the facts that one part of the metadata states and another does not confirm, in bounded
//! memory.
//!
//! Each fact is counted up by the keys that state it and down by those that confirm it. One pass
//! sums randomly keyed hashes of the facts into buckets, so a bucket that does not end at zero has
//! a wrong fact in it. A second pass then counts the facts of a few such buckets one by one.

use std::hash::{BuildHasher, Hash, RandomState};

use crate::prelude::*;

const BUCKETS: usize = 1 << 16;
/// The second pass holds about this many facts at once.
const MAX_FACTS: u64 = 1 << 18;

pub struct Balance<F> {
    hasher: RandomState,
    pass: Phase<F>,
}

enum Phase<F> {
    Summing { sums: Vec<u64>, entries: u64 },
    Naming { buckets: BTreeSet<usize>, counts: BTreeMap<F, i128> },
}

impl<F: Hash + Ord> Balance<F> {
    /// Runs `count` once, or twice if a fact is wrong. Returns wrong facts, each with how much more
    /// of it is stated than confirmed. If there are very many, it returns only some.
    pub fn find_wrong<E>(
        mut count: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<BTreeMap<F, i128>, E> {
        let pass = Phase::Summing { sums: vec![0; BUCKETS], entries: 0 };
        let mut balance = Self { hasher: RandomState::new(), pass };
        loop {
            count(&mut balance)?;
            let (sums, entries) = match balance.pass {
                Phase::Summing { sums, entries } => (sums, entries),
                Phase::Naming { counts, .. } => return Ok(counts),
            };
            let most = (MAX_FACTS * BUCKETS as u64 / entries.max(1)).max(1) as usize;
            let buckets: BTreeSet<_> =
                (0..BUCKETS).filter(|&at| sums[at] != 0).take(most).collect();
            if buckets.is_empty() {
                return Ok(BTreeMap::new());
            }
            balance.pass = Phase::Naming { buckets, counts: BTreeMap::new() };
        }
    }

    pub fn state(&mut self, fact: F, amount: u64) {
        self.add(fact, amount.into());
    }

    pub fn confirm(&mut self, fact: F, amount: u64) {
        self.add(fact, -i128::from(amount));
    }

    pub fn add(&mut self, fact: F, amount: i128) {
        let hash = self.hasher.hash_one(&fact);
        let bucket = (hash >> 32) as usize % BUCKETS;
        match &mut self.pass {
            Phase::Summing { sums, entries } => {
                // An odd factor turns no amount into zero.
                sums[bucket] = sums[bucket].wrapping_add((hash | 1).wrapping_mul(amount as u64));
                *entries += 1;
            }
            Phase::Naming { buckets, counts } if buckets.contains(&bucket) => {
                let count = counts.remove(&fact).unwrap_or(0) + amount;
                counts.extend((count != 0).then_some((fact, count)));
            }
            Phase::Naming { .. } => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_wrong_fact_among_a_million_is_named_in_little_memory() {
        let memory = allocation_counter::measure(|| {
            let wrong = Balance::find_wrong(|balance| {
                (0..1_000_000).for_each(|fact| balance.state(fact, fact));
                (0..1_000_000).for_each(|fact| balance.confirm(fact, fact + u64::from(fact == 77)));
                Ok::<_, ()>(())
            });
            assert_eq!(wrong, Ok([(77, -1)].into()));
        });
        assert!(memory.bytes_max < 1 << 20, "{memory:?}");
    }
}
