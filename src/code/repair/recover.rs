//! A newcomer's arithmetic. `docs/code.md` derives each formula.

use std::borrow::Cow;

use crate::code::Code;
use crate::code::field::Gf;
use crate::code::kernel::Term;
use crate::code::operator::{Operator, constant};
use crate::code::solve::{Known, Positions, solve};

/// What every other node sent to a newcomer, or would have sent had it been a helper.
pub struct Others<'a> {
    positions: Positions,
    symbol_size: usize,
    nodes: Vec<(usize, Operator, Cow<'a, [u8]>)>,
}

impl<'a> Others<'a> {
    /// Adding check t+s to cᵢ times check t cancels the newcomer, and leaves a smaller system of
    /// the same form, in which node j has the weight cⱼ+cᵢ.
    pub fn solve(
        code: &Code,
        newcomer: usize,
        positions: Positions,
        received: &[(usize, &'a [u8])],
    ) -> Self {
        let weight = |node| constant(node) + constant(newcomer);
        let known = |&(at, bytes)| Known { operator: code.operator(at), weight: weight(at), bytes };
        let known: Vec<Known> = received.iter().map(known).collect();
        let strangers: Vec<usize> = (0..code.geometry().n())
            .filter(|&node| node != newcomer && received.iter().all(|(from, _)| *from != node))
            .collect();
        let (len, mut found) = (received[0].1.len(), vec![Vec::new(); strangers.len()]);
        if let ([stranger], [sum]) = (&strangers[..], &mut found[..]) {
            let scale = weight(*stranger).inverse();
            sum.reserve_exact(len);
            let terms = known.iter().map(|node| (node.weight * scale, node.bytes));
            code.kernel.append(sum, len, terms);
        } else {
            found.iter_mut().for_each(|sum| sum.resize(len, 0));
            solve(code, positions, &known, &code.operators(&strangers), |which, at, bytes| {
                let term = (weight(strangers[which]).inverse(), bytes);
                code.kernel.combine(&mut found[which][at..][..bytes.len()], [term]);
            });
        }
        let sent = received.iter().map(|&(node, bytes)| (node, Cow::Borrowed(bytes)));
        let all = sent.chain(strangers.into_iter().zip(found.into_iter().map(Cow::Owned)));
        let nodes = all.map(|(node, bytes)| (node, code.operator(node), bytes)).collect();
        Self { positions, symbol_size: code.symbol_size(), nodes }
    }

    pub fn take(&mut self, node: usize) -> Vec<u8> {
        let found = self.nodes.iter().position(|(other, ..)| *other == node);
        self.nodes.remove(found.expect("every node but the newcomer is here")).2.into_owned()
    }

    /// The others' side of check `exponent` at `position`, times `scale`.
    fn check(&self, exponent: usize, position: usize, scale: Gf) -> impl Iterator<Item = Term<'_>> {
        self.nodes.iter().map(move |(_, operator, bytes)| {
            let (factor, source) = operator.power(exponent, position);
            let start = self.positions.rank(source) * self.symbol_size;
            (factor * scale, &bytes[start..][..self.symbol_size])
        })
    }
}

/// Recovers the newcomer's `owned` instances from everyone else's sums.
pub fn owned(code: &Code, newcomer: usize, owned: &[usize], sums: &Others, shard: &mut [u8]) {
    let (radix, symbol) = (code.geometry().radix(), code.symbol_size());
    let operator = code.operator(newcomer);
    let scale = (operator.constant() + Gf::ONE).inverse();
    let mut checks = vec![vec![0; symbol]; radix];
    for position in 0..code.geometry().instance_symbols() {
        for (exponent, check) in checks.iter_mut().enumerate() {
            let lowered = operator.raise(position, radix - exponent);
            code.kernel.combine(check, sums.check(exponent, lowered, Gf::ONE));
        }
        let place = |shift| {
            let start =
                owned[shift] * code.instance_len() + operator.raise(position, shift) * symbol;
            start..start + symbol
        };
        // Two successive checks differ in the factor of just one of the newcomer's symbols.
        for shift in 0..radix - 1 {
            let next = operator.digit(operator.raise(position, shift));
            let wrap = if next == 0 { operator.constant() } else { Gf::ONE };
            let terms =
                [(scale, &*checks[(next + radix - 1) % radix]), (scale * wrap, &checks[next])];
            code.kernel.combine(&mut shard[place(shift)], terms);
        }
        // The first check is the sum of them all.
        let (earlier, last) = shard.split_at_mut(place(radix - 1).start);
        let others = (0..radix - 1).map(|shift| &earlier[place(shift)]).chain([&*checks[0]]);
        code.kernel.combine(&mut last[..symbol], others.map(|bytes| (Gf::ONE, bytes)));
    }
}

/// Recovers the last of `peer`'s `owned` instances from the sum that `peer` worked out for this
/// shard, whose other terms are already in `shard`.
pub fn exchanged(code: &Code, peer: usize, owned: &[usize], sum: &[u8], shard: &mut [u8]) {
    let (symbol, instance_len) = (code.symbol_size(), code.instance_len());
    let operator = code.operator(peer);
    let common = owned.len() - 1;
    let (have, rest) = shard.split_at_mut(owned[common] * instance_len);
    let run = operator.stride() * symbol;
    for (number, bytes) in sum.chunks(run).enumerate() {
        let shifted = |shift| operator.raise(number * operator.stride(), shift) * symbol;
        let known =
            (0..common).map(|at| (Gf::ONE, &have[at * instance_len + shifted(at)..][..run]));
        code.kernel.combine(&mut rest[shifted(common)..][..run], known.chain([(Gf::ONE, bytes)]));
    }
}

/// Recovers one instance from the helpers' symbols at the positions where its digit is zero.
pub fn single(code: &Code, newcomer: usize, received: &[(usize, &[u8])], instance: &mut [u8]) {
    let operator = code.operator(newcomer);
    let positions = Positions::ZeroDigit(operator);
    let others = Others::solve(code, newcomer, positions, received);
    let symbol = code.symbol_size();
    for position in (0..code.geometry().instance_symbols()).filter(|&at| positions.contains(at)) {
        for exponent in 0..code.geometry().radix() {
            let (factor, target) = operator.power(exponent, position);
            let terms = others.check(exponent, position, factor.inverse());
            code.kernel.combine(&mut instance[target * symbol..][..symbol], terms);
        }
    }
}
