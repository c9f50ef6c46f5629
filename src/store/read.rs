//! Reads part of one shard, decoding around shards that are missing or wrong.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use quick_cache::OptionsBuilder;
use quick_cache::sync::{Cache, DefaultLifecycle};

use super::fetch::ByLength;
use super::record::ShardId;
use super::{Member, Result, Roster, Store, StoreError, StripeRecord};
use crate::code::CodeError;
use crate::disk::{BLOCK, Blocks, Buffer, CrcTable, Generation, StripeId};

/// Half of it must hold the largest shard.
const DECODED_CACHE_BYTES: u64 = 36 << 20;
/// Up to here a degraded read is taken for a random one, and fetches only the symbols it needs.
/// Longer ones decode and check the whole shard, which the reads after them find in the cache.
const SMALL_READ: usize = 4 * BLOCK;

/// Lost shards, or instances of them, by their ranges. An empty one has failed its check.
pub struct Decoded(Cache<(ShardId, Range<usize>), Bytes, ByLength>);

impl Default for Decoded {
    fn default() -> Self {
        // The cache is not split, or an entry could be larger than its part of the budget. Most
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
        let unit = record.code.shard_len();
        Reader { store: self, id, record, unit }.read_or_split(node, range, pieces)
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

#[derive(Clone, Copy)]
struct Reader<'a> {
    store: &'a Store,
    id: StripeId,
    record: &'a StripeRecord,
    /// What a long read decodes at a time: the shard, or one instance if that cannot be done.
    unit: usize,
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
#[derive(Clone)]
struct Sources<'a> {
    members: BTreeMap<usize, &'a Member>,
    is_patient: bool,
}

enum Failure {
    /// Worth another attempt without these.
    Nodes(Vec<usize>),
    TooFew,
    /// Shards that pass their checksums decode to one that is not in the record.
    Mismatch,
}

impl From<CodeError> for Failure {
    fn from(_: CodeError) -> Self {
        Self::TooFew
    }
}

impl Reader<'_> {
    fn read_or_split(
        self,
        node: usize,
        range: Range<usize>,
        pieces: &mut Vec<Bytes>,
    ) -> Result<()> {
        let mut has_mismatched = false;
        for effort in [Effort::Prompt, Effort::Patient, Effort::Hopeful] {
            let readers = self.store.available()?;
            match self.read(node, range.clone(), self.sources(effort, &readers)) {
                Ok(bytes) => {
                    pieces.push(bytes);
                    return Ok(());
                }
                Err(failure) => has_mismatched |= matches!(failure, Failure::Mismatch),
            }
        }
        // Parts of a shard cannot be checked, so they would be just as wrong and pass.
        if has_mismatched {
            return Err(StoreError::Unreadable(self.id));
        }
        // Too many shards are bad somewhere, but maybe not in the same place.
        let code = self.record.code;
        if self.unit > code.instance_len() {
            return Self { unit: code.instance_len(), ..self }.read_or_split(node, range, pieces);
        }
        let unit = BLOCK.min(code.symbol_size());
        let middle = (range.start / unit + range.end.div_ceil(unit)) / 2 * unit;
        if middle <= range.start {
            return Err(StoreError::Unreadable(self.id));
        }
        self.read_or_split(node, range.start..middle, pieces)?;
        self.read_or_split(node, middle..range.end, pieces)
    }

    fn sources<'r>(&self, effort: Effort, readers: &'r Roster) -> Sources<'r> {
        let record = self.record;
        let source = |node: usize| {
            let member = match effort {
                Effort::Prompt => record.prompt_holder(node, readers),
                Effort::Patient => record.holder(node, readers),
                // A slot's first disk has never held another slot's shards.
                Effort::Hopeful => record.holder(node, readers).or_else(|| {
                    readers.get(record.shards[node].slot).filter(|member| {
                        member.identity.generation == Generation::FIRST
                            || !record.is_ambiguous(node)
                    })
                }),
            };
            Some((node, member?))
        };
        let members = (0..record.shards.len()).filter_map(source).collect();
        Sources { members, is_patient: effort != Effort::Prompt }
    }

    fn read(
        &self,
        node: usize,
        range: Range<usize>,
        mut sources: Sources,
    ) -> Result<Bytes, Failure> {
        loop {
            match self.attempt(node, range.clone(), &sources) {
                Err(Failure::Nodes(failed)) => sources.members.retain(|n, _| !failed.contains(n)),
                result => return result,
            }
        }
    }

    fn attempt(
        &self,
        node: usize,
        range: Range<usize>,
        sources: &Sources,
    ) -> Result<Bytes, Failure> {
        if sources.members.contains_key(&node) {
            let needs = BTreeMap::from([(node, vec![range.clone()])]);
            return Ok(self.fetch(needs, sources)?[&node].get(range));
        }
        let small = range.len() <= SMALL_READ.min(4 * self.record.code.symbol_size());
        let (cache, mut pieces) = (&self.store.decoded.0, Vec::new());
        for (number, within) in split(range, self.unit) {
            let part = number * self.unit..(number + 1) * self.unit;
            let key = (self.shard(node), part.clone());
            let decode = || self.decode_checked(node, part.clone(), sources);
            let decoded = match cache.get(&key) {
                None if small => {
                    let wanted = part.start + within.start..part.start + within.end;
                    pieces.push(self.decode_symbols(node, wanted, sources)?);
                    continue;
                }
                None => cache.get_or_insert_with(&key, decode),
                // Other disks may be at hand by now.
                Some(failed) if failed.is_empty() => decode()
                    .map_err(|failure| match failure {
                        Failure::TooFew => Failure::Mismatch,
                        failure => failure,
                    })
                    .inspect(|bytes| cache.insert(key.clone(), bytes.clone())),
                Some(bytes) => Ok(bytes),
            };
            match decoded {
                Ok(bytes) if !bytes.is_empty() => pieces.push(bytes.slice(within)),
                Ok(_) | Err(Failure::Mismatch) => {
                    cache.insert(key, Bytes::new());
                    return Err(Failure::Mismatch);
                }
                Err(failure) => return Err(failure),
            }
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
        let available: Vec<usize> = sources.members.keys().copied().collect();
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

    /// After a mismatch, does without each of the shards that it came from in turn.
    fn decode_checked(
        &self,
        node: usize,
        range: Range<usize>,
        sources: &Sources,
    ) -> Result<Bytes, Failure> {
        match self.decode(node, range.clone(), sources) {
            Err(Failure::Mismatch) => {}
            result => return result,
        }
        log::error!("stripe {} decodes to a shard that is not the recorded one", self.id);
        let without = |suspect: &usize| {
            let mut others = sources.clone();
            others.members.remove(suspect);
            self.decode(node, range.clone(), &others).ok()
        };
        let mut suspects = sources.members.keys().take(self.record.code.geometry().k());
        suspects.find_map(without).ok_or(Failure::Mismatch)
    }

    /// Decodes whole instances. Also caches the later lost data nodes' share, which the same solve
    /// yields.
    fn decode(
        &self,
        node: usize,
        range: Range<usize>,
        sources: &Sources,
    ) -> Result<Bytes, Failure> {
        let (code, members) = (self.record.code, &sources.members);
        let (k, len) = (code.geometry().k(), range.len());
        if members.len() < k {
            return Err(Failure::TooFew);
        }
        // More would make the solve cheaper, but the disks are what a reader waits for. These are
        // the ones that are read ahead.
        let needs = members.keys().take(k).map(|&source| (source, vec![range.clone()])).collect();
        let fetched = self.fetch(needs, sources)?;
        let inputs: Vec<Bytes> = fetched.values().map(|blocks| blocks.get(range.clone())).collect();
        let known: Vec<_> = fetched.keys().copied().zip(inputs.iter().map(|b| &b[..])).collect();

        let ahead = (node..k).filter(|lost| !members.contains_key(lost));
        let mut decoded: Vec<_> = ahead.map(|lost| (lost, Buffer::to_overwrite(len))).collect();
        let mut wanted: Vec<_> = decoded.iter_mut().map(|(lost, b)| (*lost, &mut b[..])).collect();
        code.fill_in(&known, &mut wanted)?;
        let is_wrong = |(lost, bytes): &(usize, Buffer)| {
            len == code.shard_len()
                && CrcTable::of(bytes).sum() != self.record.shards[*lost].table_sum
        };
        if decoded.iter().any(is_wrong) {
            return Err(Failure::Mismatch);
        }
        for (lost, bytes) in decoded.drain(1..) {
            self.store.decoded.0.insert((self.shard(lost), range.clone()), bytes.into());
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
            let member = sources.members[&node];
            (node, self.store.start_fetch(member, self.shard(node), self.record, ranges))
        };
        let fetches: Vec<_> = needs.into_iter().map(start).collect();
        let (mut fetched, mut failed) = (BTreeMap::new(), Vec::new());
        for (node, fetch) in fetches {
            match fetch.wait(sources.is_patient) {
                Ok(blocks) => drop(fetched.insert(node, blocks)),
                Err(error) => {
                    self.store.suspects.report(self.id, sources.members[&node], &error);
                    failed.push(node);
                }
            }
        }
        if failed.is_empty() { Ok(fetched) } else { Err(Failure::Nodes(failed)) }
    }

    fn shard(&self, node: usize) -> ShardId {
        ShardId { stripe: self.id, node }
    }
}
