//! Solves the parity checks `Σ Xᵢᵗ fᵢ = 0` for some unknown nodes, by the Björck-Pereyra method.

use std::mem;

use super::Code;
use super::field::Gf;
use super::kernel::Kernel;
use super::operator::{Group, Operator};

/// Byte columns solved at a time, so that a group's rows stay in cache.
const TILE: usize = 4096;

/// A node whose symbols enter the checks, multiplied by `weight`.
pub struct Known<'a> {
    pub operator: Operator,
    pub weight: Gf,
    pub bytes: &'a [u8],
}

/// Solves one instance, or what `known` holds of it. `emit(which, offset, bytes)` gets each piece of `unknown[which]`, with
/// its offset in a buffer laid out like the known ones.
pub fn solve(
    code: &Code,
    known: &[Known],
    unknown: &[Operator],
    mut emit: impl FnMut(usize, usize, &[u8]),
) {
    if unknown.is_empty() {
        return;
    }
    let symbol = code.symbol_size();
    let group = Group::new(unknown);
    let mut rows = Rows::new(code.kernel, unknown.len());
    let starts =
        (0..known[0].bytes.len() / symbol).filter(|&at| unknown.iter().all(|x| x.digit(at) == 0));
    for start in starts {
        for column in (0..symbol).step_by(TILE) {
            let width = TILE.min(symbol - column);
            let offset_of = |position| position * symbol + column;
            rows.resize(group.offsets.len(), width);
            for (member, offset) in group.offsets.iter().enumerate() {
                for (exponent, row) in rows.rows.iter_mut().enumerate() {
                    let syndrome = known.iter().map(|node| {
                        let (factor, source) = node.operator.power(exponent, start + offset);
                        (factor * node.weight, &node.bytes[offset_of(source)..][..width])
                    });
                    code.kernel.combine(&mut row[member * width..][..width], syndrome);
                }
            }
            rows.eliminate(&group.operators);
            for (which, row) in rows.rows.iter().enumerate() {
                for (offset, bytes) in group.offsets.iter().zip(row.chunks(width)) {
                    emit(which, offset_of(start + offset), bytes);
                }
            }
        }
    }
}

/// One group's syndromes, which `eliminate` turns into the unknown nodes' symbols.
struct Rows {
    kernel: Kernel,
    rows: Vec<Vec<u8>>,
    spare: Vec<u8>,
    width: usize,
}

impl Rows {
    fn new(kernel: Kernel, count: usize) -> Self {
        Self { kernel, rows: vec![Vec::new(); count], spare: Vec::new(), width: 0 }
    }

    fn resize(&mut self, members: usize, width: usize) {
        self.width = width;
        for row in self.rows.iter_mut().chain([&mut self.spare]) {
            row.resize(members * width, 0);
        }
    }

    fn eliminate(&mut self, operators: &[Operator]) {
        let last = operators.len() - 1;
        for (pivot, operator) in operators[..last].iter().enumerate() {
            for row in (pivot + 1..=last).rev() {
                self.rewrite(row, |member| {
                    let (factor, source) = operator.power(1, member);
                    [(Gf::ONE, row, member), (factor, row - 1, source)]
                });
            }
        }
        for pivot in (0..last).rev() {
            for row in pivot + 1..=last {
                self.rewrite(row, |member| {
                    operators[row]
                        .inverse_of_sum(operators[row - pivot - 1], member)
                        .map(move |(factor, source)| (factor, row, source))
                });
            }
            for row in pivot..last {
                self.rewrite(row, |member| [(Gf::ONE, row, member), (Gf::ONE, row + 1, member)]);
            }
        }
    }

    /// Replaces each member of `row` by a sum of `(factor, row, member)` terms.
    fn rewrite<I>(&mut self, row: usize, terms: impl Fn(usize) -> I)
    where
        I: IntoIterator<Item = (Gf, usize, usize)>,
    {
        let (rows, width) = (&self.rows, self.width);
        for (member, target) in self.spare.chunks_mut(width).enumerate() {
            let terms = terms(member)
                .into_iter()
                .map(|(factor, row, source)| (factor, &rows[row][source * width..][..width]));
            self.kernel.combine(target, terms);
        }
        mem::swap(&mut self.rows[row], &mut self.spare);
    }
}
