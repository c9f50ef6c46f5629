//! Small fields by schoolbook arithmetic, sharing nothing with the library's tables.

use std::fmt::Debug;

pub trait Field: Copy + PartialEq + Debug {
    const ORDER: u16;
    /// A primitive element.
    const GAMMA: u8;

    fn of(value: u8) -> Self;
    fn add(self, other: Self) -> Self;
    fn neg(self) -> Self;
    fn mul(self, other: Self) -> Self;

    fn pow(self, exponent: usize) -> Self {
        (0..exponent).fold(Self::of(1), |product, _| product.mul(self))
    }

    fn inv(self) -> Self {
        self.pow(usize::from(Self::ORDER) - 2)
    }
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub struct F7(u8);

impl Field for F7 {
    const ORDER: u16 = 7;
    const GAMMA: u8 = 3;

    fn of(value: u8) -> Self {
        Self(value % 7)
    }

    fn add(self, other: Self) -> Self {
        Self::of(self.0 + other.0)
    }

    fn neg(self) -> Self {
        Self::of(7 - self.0)
    }

    fn mul(self, other: Self) -> Self {
        Self::of(self.0 * other.0)
    }
}

/// Polynomials over F₂, modulo the one whose coefficients are the bits of `MODULUS`.
#[derive(Clone, Copy, PartialEq, Debug)]
pub struct Binary<const MODULUS: u16>(pub u8);

pub type F8 = Binary<0b1011>;
pub type F256 = Binary<0x11D>;

impl<const MODULUS: u16> Field for Binary<MODULUS> {
    const ORDER: u16 = 1 << MODULUS.ilog2();
    const GAMMA: u8 = 2;

    fn of(value: u8) -> Self {
        Self((u16::from(value) % Self::ORDER) as u8)
    }

    fn add(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }

    fn neg(self) -> Self {
        self
    }

    fn mul(self, other: Self) -> Self {
        let mut product = 0u16;
        for bit in (0..MODULUS.ilog2()).rev() {
            product <<= 1;
            if product >= Self::ORDER {
                product ^= MODULUS;
            }
            if other.0 >> bit & 1 == 1 {
                product ^= u16::from(self.0);
            }
        }
        Self(product as u8)
    }
}
