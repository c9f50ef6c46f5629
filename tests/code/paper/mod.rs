//! A literal reading of Liu, Cai and Tang, in their notation: the parity-check equations, the
//! grouping, and the recovery matrix R with its inverse. Slow, and generic over the field.

pub mod field;
pub mod matrix;

use std::collections::BTreeMap;
use std::marker::PhantomData;

use itertools::iproduct;

use field::Field;
use matrix::{Matrix, apply, invert, sum};

/// `shard[w][a]` is the paper's f^(w)_a.
pub type Shard<F> = Vec<Vec<F>>;
/// Messages by `(sender, receiver)`.
pub type Mail<F> = BTreeMap<(usize, usize), Vec<F>>;

pub struct Paper<F> {
    n: usize,
    k: usize,
    r: usize,
    s: usize,
    instances: usize,
    /// sⁿ, the symbols in one instance.
    len: usize,
    field: PhantomData<F>,
}

pub struct Repair<F> {
    pub shards: Vec<Shard<F>>,
    pub downloads: Mail<F>,
    pub exchanges: Mail<F>,
}

/// A column of R.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
enum Unknown {
    /// The newcomer's symbol `a`, in the `w`-th of its instances.
    Own { a: usize, w: usize },
    /// The sum at `a` of a failed or unconnected node.
    Sum { node: usize, a: usize },
}

impl<F: Field> Paper<F> {
    pub fn new(n: usize, k: usize, d: usize, h: usize) -> Self {
        assert!(usize::from(F::ORDER) > n, "the field needs at least n+1 elements");
        let s = d - k + 1;
        Self { n, k, r: n - k, s, instances: d - k + h, len: s.pow(n as u32), field: PhantomData }
    }

    fn digit(&self, a: usize, i: usize) -> usize {
        a / self.s.pow(i as u32) % self.s
    }

    /// a(i, t).
    fn up(&self, a: usize, i: usize, t: usize) -> usize {
        let (digit, weight) = (self.digit(a, i), self.s.pow(i as u32));
        a - digit * weight + (digit + t) % self.s * weight
    }

    /// a(i, −t).
    fn down(&self, a: usize, i: usize, t: usize) -> usize {
        self.up(a, i, self.s - t % self.s)
    }

    fn zeta(&self, t: usize, i: usize, a: usize) -> F {
        let lambda = |z| if z == 0 { F::of(F::GAMMA).pow(i + 1) } else { F::of(1) };
        (0..t).fold(F::of(1), |product, m| product.mul(lambda((self.digit(a, i) + m) % self.s)))
    }

    /// Row `a` of parity check `t` of instance `w`, over the nodes that `shards` holds.
    fn check(&self, shards: &[Shard<F>], w: usize, t: usize, a: usize) -> F {
        sum(shards.iter().enumerate().map(|(i, f)| self.zeta(t, i, a).mul(f[w][self.up(a, i, t)])))
    }

    pub fn is_codeword(&self, shards: &[Shard<F>]) -> bool {
        iproduct!(0..self.instances, 0..self.r, 0..self.len)
            .all(|(w, t, a)| self.check(shards, w, t, a) == F::of(0))
    }

    /// Solves the parity checks for the last r nodes. The checks that share their first k digits
    /// involve no other parity symbols, and all have the same matrix.
    pub fn encode(&self, mut symbol: impl FnMut() -> F) -> Vec<Shard<F>> {
        let mut instance = || (0..self.len).map(|_| symbol()).collect();
        let data: Vec<Shard<F>> =
            (0..self.k).map(|_| (0..self.instances).map(|_| instance()).collect()).collect();
        let (low, high) = (self.s.pow(self.k as u32), self.s.pow(self.r as u32));
        let rows = || iproduct!(0..high, 0..self.r);
        let mut matrix = vec![vec![F::of(0); high * self.r]; high * self.r];
        for ((upper, t), row) in rows().zip(&mut matrix) {
            for i in self.k..self.n {
                row[self.up(upper * low, i, t) / low * self.r + i - self.k] =
                    self.zeta(t, i, upper * low);
            }
        }
        let inverse = invert(&matrix);
        let mut parity = vec![self.blank(); self.r];
        for (w, lower) in iproduct!(0..self.instances, 0..low) {
            let known: Vec<F> = rows()
                .map(|(upper, t)| self.check(&data, w, t, upper * low + lower).neg())
                .collect();
            for ((upper, node), value) in rows().zip(apply(&inverse, &known)) {
                parity[node][w][upper * low + lower] = value;
            }
        }
        [data, parity].concat()
    }

    fn blank(&self) -> Shard<F> {
        vec![vec![F::of(0); self.len]; self.instances]
    }

    /// Step 2: the sets B(ℓ, τ), by the helpers' digits and the sum of the other digits.
    pub fn groups(&self, helpers: &[usize]) -> BTreeMap<(usize, usize), Vec<usize>> {
        let mut groups = BTreeMap::<_, Vec<usize>>::new();
        for a in 0..self.len {
            let ell = helpers.iter().rev().fold(0, |ell, &j| ell * self.s + self.digit(a, j));
            let others = (0..self.n).filter(|i| !helpers.contains(i));
            let tau = others.map(|i| self.digit(a, i)).sum::<usize>() % self.s;
            groups.entry((ell, tau)).or_default().push(a);
        }
        groups
    }

    /// The left side of the summed check (a(i, −t), t) of newcomer `i`.
    fn left_side(&self, i: usize, helpers: &[usize], a: usize, t: usize) -> Vec<(Unknown, F)> {
        let lowered = self.down(a, i, t);
        let own = (0..self.s).map(|w| {
            (Unknown::Own { a: self.up(a, i, w), w }, self.zeta(t, i, self.up(lowered, i, w)))
        });
        let others = (0..self.n).filter(|v| *v != i && !helpers.contains(v)).map(|node| {
            (Unknown::Sum { node, a: self.up(lowered, node, t) }, self.zeta(t, node, lowered))
        });
        own.chain(others).collect()
    }

    fn system(&self, i: usize, helpers: &[usize], group: &[usize]) -> (Vec<Unknown>, Matrix<F>) {
        let rows: Vec<_> =
            iproduct!(group, 0..self.r).map(|(&a, t)| self.left_side(i, helpers, a, t)).collect();
        let mut unknowns: Vec<Unknown> = rows.iter().flatten().map(|(x, _)| *x).collect();
        unknowns.sort();
        unknowns.dedup();
        let entry = |row: &[(Unknown, F)], x| sum(row.iter().filter(|e| e.0 == x).map(|e| e.1));
        let matrix = rows.iter().map(|row| unknowns.iter().map(|&x| entry(row, x)).collect());
        let matrix = matrix.collect();
        (unknowns, matrix)
    }

    /// R, with the unknowns in the order that Example 1 prints.
    pub fn recovery_matrix(&self, i: usize, helpers: &[usize], group: &[usize]) -> Matrix<F> {
        self.system(i, helpers, group).1
    }

    /// The `w`-th of the instances that the `u`-th failed node sums.
    fn instance(&self, u: usize, w: usize) -> usize {
        if w + 1 < self.s { w } else { u + self.s - 1 }
    }

    /// The first `terms` terms of the sum that the `u`-th failed node, `i`, downloads.
    fn summed(&self, f: &Shard<F>, (u, i): (usize, usize), terms: usize, a: usize) -> F {
        sum((0..terms).map(|w| f[self.instance(u, w)][self.up(a, i, w)]))
    }

    /// Steps 1 to 4. Only the helpers' shards are looked at.
    pub fn repair(&self, shards: &[Shard<F>], failed: &[usize], helpers: &[usize]) -> Repair<F> {
        let newcomers = || failed.iter().copied().enumerate();
        let (mut downloads, mut exchanges) = (Mail::new(), Mail::new());
        for ((u, i), &j) in iproduct!(newcomers(), helpers) {
            let sums = (0..self.len).map(|a| self.summed(&shards[j], (u, i), self.s, a));
            downloads.insert((j, i), sums.collect());
        }

        let mut rebuilt = vec![self.blank(); failed.len()];
        for ((u, i), group) in iproduct!(newcomers(), self.groups(helpers).values()) {
            let right_side = iproduct!(group, 0..self.r).map(|(&a, t)| {
                let a = self.down(a, i, t);
                let term = |&j| self.zeta(t, j, a).mul(downloads[&(j, i)][self.up(a, j, t)]);
                sum(helpers.iter().map(term)).neg()
            });
            let (unknowns, matrix) = self.system(i, helpers, group);
            let values = apply(&invert(&matrix), &right_side.collect::<Vec<F>>());
            for (unknown, value) in unknowns.into_iter().zip(values) {
                match unknown {
                    Unknown::Own { a, w } => rebuilt[u][self.instance(u, w)][a] = value,
                    Unknown::Sum { node, a } if failed.contains(&node) => {
                        exchanges.entry((i, node)).or_insert_with(|| vec![F::of(0); self.len])[a] =
                            value;
                    }
                    Unknown::Sum { .. } => {}
                }
            }
        }

        for ((u, i), (v, peer)) in iproduct!(newcomers(), newcomers()).filter(|(a, b)| a != b) {
            for (a, received) in exchanges[&(peer, i)].iter().enumerate() {
                let known = self.summed(&rebuilt[u], (v, peer), self.s - 1, a);
                rebuilt[u][v + self.s - 1][self.up(a, peer, self.s - 1)] =
                    received.add(known.neg());
            }
        }
        Repair { shards: rebuilt, downloads, exchanges }
    }
}
