//! GF(2⁸) with polynomial 0x11D and generator γ = 2.

use std::ops::{Add, AddAssign, Mul};

const POLYNOMIAL: u16 = 0x11D;
const ORDER: usize = 255;

/// Twice as long as the group, so that a sum of two logarithms needs no reduction.
static EXP: [u8; 2 * ORDER] = {
    let mut table = [0; 2 * ORDER];
    let mut value = 1u16;
    let mut power = 0;
    while power < table.len() {
        table[power] = value as u8;
        value <<= 1;
        if value > 0xFF {
            value ^= POLYNOMIAL;
        }
        power += 1;
    }
    table
};

static LOG: [u8; 256] = {
    let mut table = [0; 256];
    let mut power = 0;
    while power < ORDER {
        table[EXP[power] as usize] = power as u8;
        power += 1;
    }
    table
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Gf(pub u8);

impl Gf {
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(1);
    /// γ⁸: what a doubling adds where it shifts a bit out.
    pub const OVERFLOW: Self = Self(POLYNOMIAL as u8);

    pub fn generator_to(power: usize) -> Self {
        Self(EXP[power % ORDER])
    }

    pub const fn times(self, other: Self) -> Self {
        if self.0 == 0 || other.0 == 0 {
            return Self::ZERO;
        }
        Self(EXP[LOG[self.0 as usize] as usize + LOG[other.0 as usize] as usize])
    }

    pub fn inverse(self) -> Self {
        assert_ne!(self, Self::ZERO, "zero has no inverse");
        Self(EXP[ORDER - usize::from(LOG[usize::from(self.0)])])
    }
}

impl Add for Gf {
    type Output = Self;

    #[expect(clippy::suspicious_arithmetic_impl, reason = "addition is XOR here")]
    fn add(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }
}

impl AddAssign for Gf {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Mul for Gf {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        self.times(other)
    }
}
