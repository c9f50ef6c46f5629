//! The parameters (n, k, d, h), their rules and their defaults.

use std::fmt;

/// Node `i` multiplies by γ^(i+1), and repair needs that to differ from 1.
const MAX_NODES: usize = 254;
const MAX_SYMBOLS: usize = 262_144;
/// Above this, a shard with d > k has so many symbols that each is too small to be fast.
const MAX_NODES_FOR_EXTRA_HELPER: usize = 14;

/// A valid choice of `n` nodes, `k` of them data, where `d` helpers repair `h` nodes together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Geometry {
    n: usize,
    k: usize,
    d: usize,
    h: usize,
}

/// Parameters that break a rule. The message names the rule and a geometry that works.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{asked} is not a valid geometry: {rule}; try {suggestion}")]
pub struct GeometryError {
    asked: Geometry,
    rule: Rule,
    suggestion: Geometry,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
enum Rule {
    #[error("the number of disks must satisfy 2 <= n <= {MAX_NODES}")]
    Nodes,
    #[error("the number of data disks must satisfy 1 <= k < n")]
    Data,
    #[error("the repair group must satisfy 1 <= h <= n-k")]
    Group,
    #[error("the number of helpers must satisfy k <= d <= n-h")]
    Helpers,
    #[error("a shard has (d-k+h)*(d-k+1)^n symbols, which must be at most {MAX_SYMBOLS}")]
    Symbols,
}

impl GeometryError {
    /// A valid geometry close to the one that was asked for.
    pub fn suggestion(&self) -> Geometry {
        self.suggestion
    }

    /// The n, k, d and h that were asked for, if they make a code and only its shards are too large.
    pub(crate) fn too_large(&self) -> Option<[usize; 4]> {
        let Geometry { n, k, d, h } = self.asked;
        (self.rule == Rule::Symbols).then_some([n, k, d, h])
    }
}

impl Geometry {
    /// Checks that `1 ≤ k ≤ d ≤ n−h`, `h ≥ 1`, `n ≤ 254`, and that a shard has at most 262,144
    /// symbols.
    pub fn new(n: usize, k: usize, d: usize, h: usize) -> Result<Self, GeometryError> {
        let asked = Self { n, k, d, h };
        match asked.broken_rule() {
            None => Ok(asked),
            Some(rule) => Err(GeometryError { asked, rule, suggestion: asked.nearest_valid() }),
        }
    }

    /// Like [`Geometry::new`], choosing what is left out: three parities (fewer for n < 5),
    /// `h = 2` and `d = k+1`, as far as the rules and the given values allow.
    pub fn with_defaults(
        n: usize,
        k: Option<usize>,
        d: Option<usize>,
        h: Option<usize>,
    ) -> Result<Self, GeometryError> {
        let usual_k = if n < 5 { n.div_ceil(2) } else { n - 3 };
        let most_k = d.unwrap_or(n.saturating_sub(h.unwrap_or(1)));
        let k = k.unwrap_or(usual_k.min(most_k).max(1));
        let h = h.unwrap_or(n.saturating_sub(d.unwrap_or(k)).clamp(1, 2));
        let d = d.unwrap_or_else(|| {
            let wider = Self { n, k, d: k.saturating_add(1), h };
            let suits = n <= MAX_NODES_FOR_EXTRA_HELPER && wider.broken_rule().is_none();
            if suits { wider.d } else { k }
        });
        Self::new(n, k, d, h)
    }

    /// Nodes in a stripe.
    pub fn n(self) -> usize {
        self.n
    }

    /// Data nodes: any `k` nodes give back all the others.
    pub fn k(self) -> usize {
        self.k
    }

    /// Helpers that a repair draws on.
    pub fn d(self) -> usize {
        self.d
    }

    /// Nodes that cooperative repair rebuilds together at the least possible traffic.
    pub fn h(self) -> usize {
        self.h
    }

    /// Parity nodes, `n−k`: the losses that a stripe survives.
    pub fn r(self) -> usize {
        self.n - self.k
    }

    /// Symbols in one shard: the paper's N.
    pub fn shard_symbols(self) -> usize {
        self.instances() * self.instance_symbols()
    }

    /// The paper's s: a symbol's position has one digit of this radix for each node.
    pub(crate) fn radix(self) -> usize {
        self.d - self.k + 1
    }

    pub(crate) fn instances(self) -> usize {
        self.d - self.k + self.h
    }

    pub(crate) fn instance_symbols(self) -> usize {
        self.radix().pow(self.n as u32)
    }

    fn broken_rule(self) -> Option<Rule> {
        let Self { n, k, d, h } = self;
        if !(2..=MAX_NODES).contains(&n) {
            return Some(Rule::Nodes);
        }
        if !(1..n).contains(&k) {
            return Some(Rule::Data);
        }
        if !(1..=n - k).contains(&h) {
            return Some(Rule::Group);
        }
        if !(k..=n - h).contains(&d) {
            return Some(Rule::Helpers);
        }
        let per_instance = self.radix().saturating_pow(n as u32);
        (per_instance.saturating_mul(self.instances()) > MAX_SYMBOLS).then_some(Rule::Symbols)
    }

    fn nearest_valid(self) -> Self {
        let n = self.n.clamp(2, MAX_NODES);
        let k = self.k.clamp(1, n - 1);
        let h = self.h.clamp(1, n - k);
        let mut near = Self { n, k, d: self.d.clamp(k, n - h), h };
        // This ends, because d = k always fits.
        while near.broken_rule().is_some() {
            near.d -= 1;
        }
        near
    }
}

impl fmt::Display for Geometry {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { n, k, d, h } = self;
        write!(f, "n={n}, k={k}, d={d}, h={h}")
    }
}
