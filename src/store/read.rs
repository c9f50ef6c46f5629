//! Reads part of one shard, decoding around shards that are missing or wrong.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use quick_cache::OptionsBuilder;
use quick_cache::sync::{Cache, DefaultLifecycle};

use super::fetch::ByLength;
use super::{Member, Result, Store, StoreError, StripeRecord};
use crate::code::CodeError;
use crate::disk::{BLOCK, Blocks, Buffer, Shard, StripeId};

const DECODED_CACHE_BYTES: u64 = 32 << 20;
/// Up to here a degraded read is taken for a random one, and fetches only the symbols it needs.
/// Longer ones decode whole instances, which the reads after them find in the cache.
const SMALL_READ: usize = 4 * BLOCK;

/// Instances of lost shards.
pub struct Decoded(Cache<(Shard, usize), Bytes, ByLength>);

impl Default for Decoded {
    fn default() -> Self {
        // One shard, or an instance could be larger than its shard's part of the budget. Most
        // entries are used once and soon, so new ones get half of the room.
        let mut options = OptionsBuilder::new();
        options.shards(1).estimated_items_capacity(64).weight_capacity(DECODED_CACHE_BYTES);
        let options = options.hot_allocation(0.5).build().expect("all options are set");
        Self(Cache::with_options(options, ByLength, <_>::default(), DefaultLifecycle::default()))
    }
}

impl Store {
    /// Appends part of a data shard to `pieces`.
    pub(super) fn read_shard(
        &self,
        id: StripeId,
        record: &StripeRecord,
        node: usize,
        range: Range<usize>,
        pieces: &mut Vec<Bytes>,
    ) -> Result<()> {
        for effort in [Effort::Prompt, Effort::Patient, Effort::Hopeful] {
            let reader = Reader { store: self, id, record, effort };
            if let Some(bytes) = reader.read(node, range.clone())? {
                pieces.push(bytes);
                return Ok(());
            }
        }
        // Too many shards are bad somewhere in the range, but maybe not in the same place.
        let unit = BLOCK.min(record.code.symbol_size());
        let middle = (range.start / unit + range.end.div_ceil(unit)) / 2 * unit;
        if middle <= range.start {
            return Err(StoreError::Unreadable(id));
        }
        self.read_shard(id, record, node, range.start..middle, pieces)?;
        self.read_shard(id, record, node, middle..range.end, pieces)
    }
}

/// The pieces end to end. A single one is not copied.
pub fn join(mut pieces: Vec<Bytes>) -> Bytes {
    if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() }
}

/// Cuts `range` at multiples of `unit`, giving each unit's number and the range within it.
pub(super) fn split(
    range: Range<usize>,
    unit: usize,
) -> impl Iterator<Item = (usize, Range<usize>)> {
    (range.start / unit..range.end.div_ceil(unit)).map(move |number| {
        let start = number * unit;
        (number, range.start.max(start) - start..range.end.min(start + unit) - start)
    })
}

struct Reader<'a> {
    store: &'a Store,
    id: StripeId,
    record: &'a StripeRecord,
    effort: Effort,
}

/// Which shards a read tries.
#[derive(Clone, Copy, PartialEq)]
enum Effort {
    /// Those on disks that answer quickly.
    Prompt,
    /// Those on slow disks too.
    Patient,
    /// Also those that were written off. They may be right in this range, and checksums will tell.
    Hopeful,
}

/// The nodes that an attempt may use.
type Sources<'a> = BTreeMap<usize, &'a Member>;

enum Failure {
    /// Worth another attempt without these.
    Nodes(Vec<usize>),
    TooFew,
}

impl From<CodeError> for Failure {
    fn from(_: CodeError) -> Self {
        Self::TooFew
    }
}

impl Reader<'_> {
    fn read(&self, node: usize, range: Range<usize>) -> Result<Option<Bytes>> {
        let (readers, record) = (self.store.available()?, self.record);
        let source = |node: usize| {
            let member = match self.effort {
                Effort::Prompt => record.prompt_holder(node, &readers),
                Effort::Patient => record.holder(node, &readers),
                Effort::Hopeful => readers.get(record.shards[node].slot),
            };
            Some((node, member?))
        };
        let mut sources: Sources = (0..record.shards.len()).filter_map(source).collect();
        loop {
            match self.attempt(node, range.clone(), &sources) {
                Ok(bytes) => return Ok(Some(bytes)),
                Err(Failure::Nodes(failed)) => sources.retain(|node, _| !failed.contains(node)),
                Err(Failure::TooFew) => return Ok(None),
            }
        }
    }

    fn attempt(
        &self,
        node: usize,
        range: Range<usize>,
        sources: &Sources,
    ) -> Result<Bytes, Failure> {
        if sources.contains_key(&node) {
            let needs = BTreeMap::from([(node, vec![range.clone()])]);
            return Ok(self.fetch(needs, sources)?[&node].get(range));
        }
        let code = self.record.code;
        let small = range.len() <= SMALL_READ.min(4 * code.symbol_size());
        let mut pieces = Vec::new();
        for (instance, within) in split(range, code.instance_len()) {
            let (cache, key) = (&self.store.decoded.0, (self.shard(node), instance));
            pieces.push(if small && !cache.contains_key(&key) {
                let start = instance * code.instance_len();
                self.decode_symbols(node, start + within.start..start + within.end, sources)?
            } else {
                let decode = || self.decode_instance(node, instance, sources);
                cache.get_or_insert_with(&key, decode)?.slice(within)
            });
        }
        Ok(join(pieces))
    }

    fn decode_symbols(
        &self,
        node: usize,
        range: Range<usize>,
        sources: &Sources,
    ) -> Result<Bytes, Failure> {
        let code = self.record.code;
        let available: Vec<usize> = sources.keys().copied().collect();
        let bytes_of = |symbol: usize, columns: &Range<usize>| {
            let start = symbol * code.symbol_size();
            start + columns.start..start + columns.end
        };
        let (mut recipes, mut needs) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (symbol, columns) in split(range.clone(), code.symbol_size()) {
            let recipe = code.plan_symbol(node, symbol, &available)?;
            for &(source, symbol) in recipe.sources() {
                needs.entry(source).or_default().push(bytes_of(symbol, &columns));
            }
            recipes.push((recipe, columns));
        }
        let fetched = self.fetch(needs, sources)?;
        let (mut output, mut at) = (vec![0; range.len()], 0);
        for (recipe, columns) in recipes {
            let input = |(source, symbol): &(usize, usize)| {
                fetched[source].get(bytes_of(*symbol, &columns))
            };
            let inputs: Vec<Bytes> = recipe.sources().iter().map(input).collect();
            let inputs: Vec<&[u8]> = inputs.iter().map(|input| &input[..]).collect();
            recipe.decode(&inputs, &mut output[at..][..columns.len()])?;
            at += columns.len();
        }
        Ok(output.into())
    }

    /// Also caches the other lost data nodes' share, which the same solve yields.
    fn decode_instance(
        &self,
        node: usize,
        instance: usize,
        sources: &Sources,
    ) -> Result<Bytes, Failure> {
        let code = self.record.code;
        let (k, len) = (code.geometry().k(), code.instance_len());
        if sources.len() < k {
            return Err(Failure::TooFew);
        }
        let range = instance * len..(instance + 1) * len;
        // More would make the solve cheaper, but the disks are what a reader waits for. These are
        // the ones that are read ahead.
        let needs = sources.keys().take(k).map(|&source| (source, vec![range.clone()])).collect();
        let fetched = self.fetch(needs, sources)?;
        let inputs: Vec<Bytes> = fetched.values().map(|blocks| blocks.get(range.clone())).collect();
        let known: Vec<_> = fetched.keys().copied().zip(inputs.iter().map(|b| &b[..])).collect();
        let ahead = (node..k).filter(|lost| !sources.contains_key(lost));
        let mut decoded: Vec<_> = ahead.map(|lost| (lost, Buffer::to_overwrite(len))).collect();
        let mut wanted: Vec<_> = decoded.iter_mut().map(|(lost, b)| (*lost, &mut b[..])).collect();
        code.fill_in(&known, &mut wanted)?;
        for (lost, bytes) in decoded.drain(1..) {
            self.store.decoded.0.insert((self.shard(lost), instance), bytes.into());
        }
        Ok(decoded.remove(0).1.into())
    }

    /// Reads from several nodes at once, and reports shards that should have been good.
    fn fetch(
        &self,
        needs: BTreeMap<usize, Vec<Range<usize>>>,
        sources: &Sources,
    ) -> Result<BTreeMap<usize, Blocks>, Failure> {
        let start = |(node, ranges)| {
            (node, self.store.start_fetch(sources[&node], self.shard(node), ranges))
        };
        let fetches: Vec<_> = needs.into_iter().map(start).collect();
        let (mut fetched, mut failed) = (BTreeMap::new(), Vec::new());
        for (node, fetch) in fetches {
            match fetch.wait(self.effort != Effort::Prompt) {
                Ok(blocks) => drop(fetched.insert(node, blocks)),
                Err(error) => {
                    self.store.suspects.report(self.id, sources[&node], &error);
                    failed.push(node);
                }
            }
        }
        if failed.is_empty() { Ok(fetched) } else { Err(Failure::Nodes(failed)) }
    }

    fn shard(&self, node: usize) -> Shard {
        self.record.shard(self.id, node)
    }
}
