//! A newcomer's arithmetic. `docs/code.md` derives each formula.

use itertools::Itertools;

use crate::code::Code;
use crate::code::direct::TwoNodes;
use crate::code::field::Gf;
use crate::code::kernel::{Sums, Term, aligned};
use crate::code::operator::{Operator, constant};
use crate::code::solve::{Known, solve};

/// Where a newcomer puts what it works out about the other nodes. Each is as long as a download.
pub struct Room<'a> {
    /// For the others' side of check 0.
    pub check: &'a mut [u8],
    /// For what each other newcomer would have sent. It is then sent to that one.
    pub peers: Vec<(usize, &'a mut [u8])>,
    /// Grows to hold the same for the other nodes that sent nothing.
    pub scratch: &'a mut Vec<u8>,
}

/// What every other node sent to a newcomer, or would have sent had it been a helper.
struct Others<'a> {
    symbol_size: usize,
    nodes: Vec<(Operator, &'a [u8])>,
    /// Their plain sum, which stands in for them in check 0.
    sum: [(Operator, &'a [u8]); 1],
}

impl<'a> Others<'a> {
    /// Adding check t+s to cᵢ times check t cancels the newcomer, and leaves a smaller system of
    /// the same form, in which node j has the weight cⱼ+cᵢ. `operator` gives a node's operator on
    /// the positions that were received.
    fn solve(
        code: &Code,
        newcomer: usize,
        operator: impl Fn(usize) -> Operator,
        received: &[(usize, &'a [u8])],
        Room { check, peers: mut unknowns, scratch }: Room<'a>,
    ) -> Self {
        let helpers = received.iter().map(|&(node, _)| node).collect_vec();
        let has_room = |node| unknowns.iter().any(|(peer, _)| *peer == node);
        let is_silent =
            |&node: &usize| node != newcomer && !helpers.contains(&node) && !has_room(node);
        let silent = (0..code.geometry().n()).filter(is_silent).collect_vec();
        let scratch = aligned(scratch, silent.len() * check.len());
        unknowns.extend(silent.into_iter().zip(scratch.chunks_mut(check.len())));

        if let [(other, found)] = &mut unknowns[..] {
            let pair = TwoNodes::new(code, &helpers, [newcomer, *other]);
            pair.solve(|index| received[index].1, [check, found]);
        } else {
            let weight = |node| constant(node) + constant(newcomer);
            let known = |&(at, bytes)| Known { operator: operator(at), weight: weight(at), bytes };
            let known = received.iter().map(known).collect_vec();
            let unknown = unknowns.iter().map(|(node, _)| operator(*node)).collect_vec();
            solve(code, &known, &unknown, |which, at, bytes| {
                let (node, found) = &mut unknowns[which];
                code.kernel
                    .combine(&mut found[at..][..bytes.len()], [(weight(*node).inverse(), bytes)]);
            });
            let all = received.iter().map(|it| it.1).chain(unknowns.iter().map(|it| &*it.1));
            code.kernel.combine(check, all.map(|bytes| (Gf::ONE, bytes)));
        }
        let found = unknowns.into_iter().map(|(node, bytes)| (node, &*bytes));
        let nodes = received.iter().copied().chain(found).map(|(at, bytes)| (operator(at), bytes));
        let sum = [(code.operator(newcomer), &*check)];
        Self { symbol_size: code.symbol_size(), nodes: nodes.collect(), sum }
    }

    /// The others' side of check `exponent` at `position`, times `scale`.
    fn check(&self, exponent: usize, position: usize, scale: Gf) -> impl Iterator<Item = Term<'a>> {
        let nodes = if exponent == 0 { &self.sum[..] } else { &self.nodes };
        nodes.iter().map(move |&(operator, bytes)| {
            let (factor, source) = operator.power(exponent, position);
            let factor = if scale == Gf::ONE { factor } else { factor * scale };
            (factor, &bytes[source * self.symbol_size..])
        })
    }
}

/// Recovers the newcomer's own `instances` from the helpers' sums.
pub fn owned<'a>(
    code: &Code,
    newcomer: usize,
    received: &[(usize, &'a [u8])],
    room: Room<'a>,
    instances: &mut [&mut [u8]],
) {
    let (radix, symbol, tile) = (code.geometry().radix(), code.symbol_size(), code.tile_symbols());
    let others = &Others::solve(code, newcomer, |node| code.operator(node), received, room);
    let operator = code.operator(newcomer);
    let scale = (operator.constant() + Gf::ONE).inverse();
    let place = |position, shift| operator.raise(position, shift) * symbol;
    let (last, earlier) = instances.split_last_mut().expect("it owns as many as the radix");
    for start in (0..code.geometry().instance_symbols()).step_by(tile) {
        // Two successive checks differ in the factor of just one of the newcomer's symbols.
        for (shift, target) in earlier.iter_mut().enumerate() {
            let runs = (start..start + tile).map(|position| {
                let check = |exponent, scale| {
                    let lowered = operator.lower(position, exponent);
                    others.check(exponent, lowered, scale)
                };
                let next = operator.digit(operator.raise(position, shift));
                let (before, wrap) =
                    if next == 0 { (radix - 1, operator.constant()) } else { (next - 1, Gf::ONE) };
                (place(position, shift), check(before, Gf::ONE).chain(check(next, wrap)))
            });
            code.kernel.run(Sums { target, len: symbol, scale, runs });
        }
        // The first check is the sum of them all.
        let (run, earlier) = (operator.stride().min(tile), &*earlier);
        let runs = (start..start + tile).step_by(run).map(|position| {
            let known = earlier.iter().enumerate();
            let known =
                known.map(move |(shift, bytes)| (Gf::ONE, &bytes[place(position, shift)..]));
            (place(position, radix - 1), known.chain(others.check(0, position, Gf::ONE)))
        });
        code.kernel.run(Sums { target: last, len: run * symbol, scale: Gf::ONE, runs });
    }
}

/// Recovers the last of `peer`'s `owned` instances from the sum that `peer` worked out for this
/// shard, whose other terms are already in `shard`.
pub fn exchanged(code: &Code, peer: usize, owned: &[usize], sum: &[u8], shard: &mut [u8]) {
    let (symbol, instance_len) = (code.symbol_size(), code.instance_len());
    let (operator, common) = (code.operator(peer), owned.len() - 1);
    let (have, target) = shard.split_at_mut(owned[common] * instance_len);
    let (have, run) = (&*have, operator.stride());
    let runs = (0..code.geometry().instance_symbols()).step_by(run).map(|position| {
        let shifted = move |shift| operator.raise(position, shift) * symbol;
        let known = (0..common).map(move |at| (Gf::ONE, &have[at * instance_len + shifted(at)..]));
        (shifted(common), known.chain([(Gf::ONE, &sum[position * symbol..])]))
    });
    code.kernel.run(Sums { target, len: run * symbol, scale: Gf::ONE, runs });
}

/// Recovers one instance from the helpers' symbols at the positions where its digit is zero.
pub fn single(
    code: &Code,
    newcomer: usize,
    received: &[(usize, &[u8])],
    target: &mut [u8],
    [check, scratch]: &mut [Vec<u8>; 2],
) {
    let (radix, symbol, operator) =
        (code.geometry().radix(), code.symbol_size(), code.operator(newcomer));
    let room = Room { check: aligned(check, target.len() / radix), peers: Vec::new(), scratch };
    let others =
        Others::solve(code, newcomer, |node| code.operator(node).without(operator), received, room);
    for exponent in 0..radix {
        let (factor, shift) = operator.power(exponent, 0);
        let firsts = (shift..code.geometry().instance_symbols()).step_by(operator.stride() * radix);
        let places = firsts.flat_map(|first| first..first + operator.stride());
        let runs = places
            .enumerate()
            .map(|(rank, at)| (at * symbol, others.check(exponent, rank, Gf::ONE)));
        code.kernel.run(Sums { target, len: symbol, scale: factor.inverse(), runs });
    }
}
