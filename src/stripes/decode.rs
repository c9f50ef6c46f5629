//! Reads part of one shard, decoding around shards that are missing or wrong.

use quick_cache::OptionsBuilder;
use quick_cache::sync::Cache;

use super::fetch::{ByLength, Fetcher, Ranges, ShardAt, ShardId};
use super::stripe::Stripe;
use crate::backend::{BLOCK, Blocks};
use crate::code::CodeError;
use crate::devices::{DeviceSet, Member, Members};
use crate::error::{PoolError, Result};
use crate::format::{Generation, StripeId, StripeRecord};
use crate::prelude::*;
use crate::sys::Buffer;

/// The cache's size. Half of it must be able to hold the largest shard.
const DECODED_CACHE_BYTES: u64 = 36 << 20;
/// Up to here a degraded read is taken for a random one, and fetches only the symbols it needs.
/// Longer ones decode and check the whole shard, which the reads after them find in the cache.
const SMALL_READ: usize = 4 * BLOCK;

pub struct ShardDecoder {
    devices: Arc<DeviceSet>,
    fetcher: Fetcher,
    /// Lost shards, or instances of them, by their ranges. An empty one has failed its check.
    decoded: Cache<(ShardId, Range<usize>), Bytes, ByLength>,
}

impl ShardDecoder {
    pub fn new(devices: Arc<DeviceSet>) -> Self {
        // The cache is not split, or an entry could be larger than its part of the budget. Most
        // entries are used once and soon, so new ones get half of the space.
        let mut options = OptionsBuilder::new();
        options.shards(1).estimated_items_capacity(64).weight_capacity(DECODED_CACHE_BYTES);
        let options = options.hot_allocation(0.5).build().expect("all options are set");

        let decoded = Cache::with_options(options, ByLength, <_>::default(), <_>::default());
        Self { fetcher: Fetcher::new(devices.clone()), devices, decoded }
    }

    pub fn fetcher(&self) -> &Fetcher {
        &self.fetcher
    }

    /// Part of a data shard.
    pub fn read_shard(&self, stripe: Stripe, node: usize, range: Span) -> Result<Vec<Bytes>> {
        let (Stripe { id, record }, unit) = (stripe, stripe.record.code.shard_len());
        ShardRead { decoder: self, id, record, node, unit }.read_or_split(range)
    }
}

/// The pieces end to end. A single one is not copied.
pub fn concat_pieces(mut pieces: Vec<Bytes>) -> Bytes {
    if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() }
}

/// Cuts `range` at multiples of `unit`, giving each unit's number and the range within it.
pub(super) fn split_range(range: Span, unit: usize) -> impl Iterator<Item = (usize, Span)> {
    (range.start / unit..range.end.div_ceil(unit)).map(move |number| {
        let start = number * unit;
        (number, range.start.max(start) - start..range.end.min(start + unit) - start)
    })
}

#[derive(Clone, Copy)]
struct ShardRead<'a> {
    decoder: &'a ShardDecoder,
    id: StripeId,
    record: &'a StripeRecord,
    node: usize,
    /// What a long read decodes at a time: the shard, or one instance if that cannot be done.
    unit: usize,
}

/// Which shards a read tries.
#[derive(Clone, Copy, PartialEq)]
enum Effort {
    /// Those on disks that answer quickly.
    Fast,
    /// Those on slow disks too.
    Slow,
    /// Also those that the record calls lacking. They may be right in this range, and checksums
    /// will tell.
    WrittenOff,
}

/// The nodes that an attempt may use.
#[derive(Clone)]
struct Sources<'a> {
    members: BTreeMap<usize, &'a Member>,
    waits_for_slow: bool,
}

type Span = Range<usize>;
type ByNode<T> = BTreeMap<usize, T>;
type Attempt<T> = Result<T, ReadFailure>;

enum ReadFailure {
    /// Worth another attempt without these.
    Nodes(Vec<usize>),
    TooFew,
    /// Shards that pass their checksums decode to one that is not in the record.
    Mismatch,
}

impl From<CodeError> for ReadFailure {
    fn from(_: CodeError) -> Self {
        Self::TooFew
    }
}

impl ShardRead<'_> {
    fn read_or_split(self, range: Span) -> Result<Vec<Bytes>> {
        let mut has_mismatched = false;
        for effort in [Effort::Fast, Effort::Slow, Effort::WrittenOff] {
            let readable = self.decoder.devices.available()?;
            match self.read(range.clone(), self.sources(effort, &readable)) {
                Ok(bytes) => return Ok(vec![bytes]),
                Err(failure) => has_mismatched |= matches!(failure, ReadFailure::Mismatch),
            }
        }
        // Parts of a shard cannot be checked, so they would be just as wrong and pass.
        if has_mismatched {
            return Err(PoolError::Unreadable(self.id));
        }
        // Too many shards are bad somewhere, but maybe not in the same place.
        let code = self.record.code;
        if self.unit > code.instance_len() {
            return Self { unit: code.instance_len(), ..self }.read_or_split(range);
        }
        let unit = BLOCK.min(code.symbol_size());
        let middle = (range.start / unit + range.end.div_ceil(unit)) / 2 * unit;
        if middle <= range.start {
            return Err(PoolError::Unreadable(self.id));
        }
        Ok([self.read_or_split(range.start..middle)?, self.read_or_split(middle..range.end)?]
            .concat())
    }

    fn sources<'r>(&self, effort: Effort, readable: &'r Members) -> Sources<'r> {
        let record = self.record;
        let source = |node: usize| {
            let member = match effort {
                Effort::Fast => readable.fast_holder_of(record, node),
                Effort::Slow => readable.holder_of(record, node),
                // A slot's first disk has never held another slot's shards.
                Effort::WrittenOff => readable.holder_of(record, node).or_else(|| {
                    readable.get(record.shards[node].slot).filter(|member| {
                        member.identity.generation == Generation::FIRST
                            || !record.is_ambiguous(node)
                    })
                }),
            };
            Some((node, member?))
        };
        let members = (0..record.shards.len()).filter_map(source).collect();
        Sources { members, waits_for_slow: effort != Effort::Fast }
    }

    fn read(&self, range: Span, mut sources: Sources) -> Attempt<Bytes> {
        loop {
            match self.attempt(range.clone(), &sources) {
                Err(ReadFailure::Nodes(failed)) => {
                    sources.members.retain(|n, _| !failed.contains(n))
                }
                result => return result,
            }
        }
    }

    fn attempt(&self, range: Span, sources: &Sources) -> Attempt<Bytes> {
        let node = self.node;
        if sources.members.contains_key(&node) {
            let needs = BTreeMap::from([(node, vec![range.clone()])]);
            return Ok(self.fetch(needs, sources)?[&node].get(range));
        }
        let small = range.len() <= SMALL_READ.min(4 * self.record.code.symbol_size());
        let (cache, mut pieces) = (&self.decoder.decoded, Vec::new());
        for (number, within) in split_range(range, self.unit) {
            let part = number * self.unit..(number + 1) * self.unit;
            let key = (self.shard(node), part.clone());
            let decode = || self.decode_checked(part.clone(), sources);
            let decoded = match cache.get(&key) {
                None if small => {
                    let wanted = part.start + within.start..part.start + within.end;
                    pieces.push(self.decode_symbols(wanted, sources)?);
                    continue;
                }
                None => cache.get_or_insert_with(&key, decode),
                // Other disks may be at hand by now.
                Some(failed) if failed.is_empty() => decode()
                    .map_err(|failure| match failure {
                        ReadFailure::TooFew => ReadFailure::Mismatch,
                        failure => failure,
                    })
                    .inspect(|bytes| cache.insert(key.clone(), bytes.clone())),
                Some(bytes) => Ok(bytes),
            };
            match decoded {
                Ok(bytes) if !bytes.is_empty() => pieces.push(bytes.slice(within)),
                Ok(_) | Err(ReadFailure::Mismatch) => {
                    cache.insert(key, Bytes::new());
                    return Err(ReadFailure::Mismatch);
                }
                Err(failure) => return Err(failure),
            }
        }
        Ok(concat_pieces(pieces))
    }

    fn decode_symbols(&self, range: Span, sources: &Sources) -> Attempt<Bytes> {
        let code = self.record.code;
        let available: Vec<usize> = sources.members.keys().copied().collect();
        let bytes_of = |symbol: usize, columns: &Range<usize>| {
            let start = symbol * code.symbol_size();
            start + columns.start..start + columns.end
        };
        let (mut recipes, mut needs) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (symbol, columns) in split_range(range.clone(), code.symbol_size()) {
            let recipe = code.plan_symbol(self.node, symbol, &available)?;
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

    /// After a mismatch, does without each of the shards that it came from in turn.
    fn decode_checked(&self, range: Span, sources: &Sources) -> Attempt<Bytes> {
        match self.decode(range.clone(), sources) {
            Err(ReadFailure::Mismatch) => {}
            result => return result,
        }
        log::error!("stripe {} decodes to a shard that is not the recorded one", self.id);
        let without = |suspect: &usize| {
            let mut others = sources.clone();
            others.members.remove(suspect);
            self.decode(range.clone(), &others).ok()
        };
        let mut suspects = sources.members.keys().take(self.record.code.geometry().k());
        suspects.find_map(without).ok_or(ReadFailure::Mismatch)
    }

    /// Decodes whole instances. Also caches the later lost data nodes' share, which the same solve
    /// yields.
    fn decode(&self, range: Span, sources: &Sources) -> Attempt<Bytes> {
        let (code, members) = (self.record.code, &sources.members);
        let (k, len) = (code.geometry().k(), range.len());
        if members.len() < k {
            return Err(ReadFailure::TooFew);
        }
        // More would make the solve cheaper, but the disks are what a reader waits for. These are
        // the ones that are read ahead.
        let needs = members.keys().take(k).map(|&source| (source, vec![range.clone()])).collect();
        let fetched = self.fetch(needs, sources)?;
        let inputs: Vec<Bytes> = fetched.values().map(|blocks| blocks.get(range.clone())).collect();
        let known: Vec<_> = fetched.keys().copied().zip(inputs.iter().map(|b| &b[..])).collect();

        let later = (self.node..k).filter(|lost| !members.contains_key(lost));
        let mut decoded: Vec<_> = later.map(|lost| (lost, Buffer::to_overwrite(len))).collect();
        let mut wanted: Vec<_> = decoded.iter_mut().map(|(lost, b)| (*lost, &mut b[..])).collect();
        code.fill_in(&known, &mut wanted)?;
        let is_wrong = |(lost, bytes): &(usize, Buffer)| {
            let shard = Stripe { id: self.id, record: self.record }.shard(*lost);
            len == shard.len && shard.table_for(bytes).is_err()
        };
        if decoded.iter().any(is_wrong) {
            return Err(ReadFailure::Mismatch);
        }
        for (lost, bytes) in decoded.drain(1..) {
            self.decoder.decoded.insert((self.shard(lost), range.clone()), bytes.into());
        }
        Ok(decoded.remove(0).1.into())
    }

    /// Reads from several nodes at once, and reports shards that should have been good.
    fn fetch(&self, needs: ByNode<Ranges>, sources: &Sources) -> Attempt<ByNode<Blocks>> {
        let stripe = Stripe { id: self.id, record: self.record };
        let start = |(node, ranges)| {
            let source = ShardAt { stripe, node, member: sources.members[&node] };
            (node, self.decoder.fetcher.start_fetch(source, ranges))
        };
        let fetches: Vec<_> = needs.into_iter().map(start).collect();
        let (mut fetched, mut failed) = (BTreeMap::new(), Vec::new());
        for (node, fetch) in fetches {
            match fetch.wait(sources.waits_for_slow) {
                Ok(blocks) => drop(fetched.insert(node, blocks)),
                Err(error) => {
                    self.decoder.devices.faults().report(self.id, sources.members[&node], &error);
                    failed.push(node);
                }
            }
        }
        if failed.is_empty() { Ok(fetched) } else { Err(ReadFailure::Nodes(failed)) }
    }

    fn shard(&self, node: usize) -> ShardId {
        ShardId { stripe: self.id, node }
    }
}
