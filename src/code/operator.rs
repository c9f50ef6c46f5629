//! A node's operator Xᵢ, which takes the place of a Reed-Solomon code's evaluation point.
//!
//! `(Xᵢ v)[a]` is `v` at the position with digit `i` of `a` raised by one, times the node's
//! constant cᵢ if that digit was zero.

use super::field::Gf;

/// A node's cᵢ.
pub fn constant(node: usize) -> Gf {
    Gf::generator_to(node + 1)
}

#[derive(Clone, Copy, Debug)]
pub struct Operator {
    node: usize,
    constant: Gf,
    radix: usize,
    /// The weight of this node's digit in a position.
    stride: usize,
}

impl Operator {
    /// The operator on whole instances.
    pub fn new(node: usize, radix: usize) -> Self {
        Self { node, constant: constant(node), radix, stride: radix.pow(node as u32) }
    }

    /// The same operator on a group, whose positions keep this node's digit at `place`.
    pub fn at_place(self, place: usize) -> Self {
        Self { stride: self.radix.pow(place as u32), ..self }
    }

    /// The same operator on the positions where the digit of `other` is zero, taken in order.
    pub fn without(self, other: Self) -> Self {
        if self.stride > other.stride {
            Self { stride: self.stride / self.radix, ..self }
        } else {
            self
        }
    }

    pub fn stride(self) -> usize {
        self.stride
    }

    /// cᵢ, which is also Xᵢ to the power of the radix.
    pub fn constant(self) -> Gf {
        self.constant
    }

    pub fn digit(self, position: usize) -> usize {
        position / self.stride % self.radix
    }

    /// `position` with this node's digit raised by `steps`, wrapping around.
    #[inline]
    pub fn raise(self, position: usize, steps: usize) -> usize {
        self.power(steps, position).1
    }

    /// The inverse of [`Self::raise`], for fewer steps than the radix.
    #[inline]
    pub fn lower(self, position: usize, steps: usize) -> usize {
        if steps == 0 { position } else { self.raise(position, self.radix - steps) }
    }

    /// `(factor, source)` such that `(Xᵢ^exponent v)[position] = factor · v[source]`.
    #[inline]
    pub fn power(self, exponent: usize, position: usize) -> (Gf, usize) {
        // Divisions would cost more than the work on a short symbol.
        if (self.radix, exponent) == (2, 1) {
            let factor = if position & self.stride == 0 { self.constant() } else { Gf::ONE };
            return (factor, position ^ self.stride);
        }
        if exponent == 0 {
            return (Gf::ONE, position);
        }
        let digit = self.digit(position);
        let end = digit + exponent;
        let zeros_passed = end.div_ceil(self.radix) - usize::from(digit != 0);
        let source = position - digit * self.stride + end % self.radix * self.stride;
        (Gf::generator_to((self.node + 1) * zeros_passed), source)
    }

    /// The terms of `(v / (Xᵢ + Xⱼ))[position]`, as for [`Self::power`].
    pub fn inverse_of_sum(self, other: Self, position: usize) -> impl Iterator<Item = (Gf, usize)> {
        let scale = (self.constant() + other.constant()).inverse();
        (0..self.radix).map(move |exponent| {
            let (first, between) = self.power(self.radix - 1 - exponent, position);
            let (second, source) = other.power(exponent, between);
            (scale * first * second, source)
        })
    }
}

/// The positions that differ only in the digits of some unknown nodes. Solving for those nodes
/// never leaves a group, which is what keeps decoding local.
pub struct Group {
    /// The unknown nodes' operators, on indices into `offsets`.
    pub operators: Vec<Operator>,
    /// Each member's distance from the group's first position.
    pub offsets: Vec<usize>,
}

impl Group {
    pub fn new(unknown: &[Operator]) -> Self {
        let mut offsets = vec![0];
        for operator in unknown {
            offsets = (0..operator.radix)
                .flat_map(|digit| offsets.iter().map(move |low| low + digit * operator.stride))
                .collect();
        }
        let operators = unknown.iter().enumerate().map(|(place, x)| x.at_place(place)).collect();
        Self { operators, offsets }
    }
}
