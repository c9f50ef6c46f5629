//! GFNI's multiplication in software, at the widest kernel's width, for tests on any CPU.

use super::lanes::Lanes;
use super::tables::MATRICES;
use crate::code::field::Gf;

#[derive(Clone, Copy, Debug)]
pub struct Model {
    /// A factor whose matrix has one wrong bit.
    pub flaw: Option<Gf>,
}

/// `gf2p8affineqb` on one byte, with no constant: bit i is the parity of the byte under byte 7−i
/// of the matrix.
pub fn affine(matrix: i64, byte: u8) -> u8 {
    let rows = matrix.to_le_bytes();
    (0..8).map(|bit| ((rows[7 - bit] & byte).count_ones() as u8 & 1) << bit).sum()
}

// SAFETY: the vector is 64 plain bytes.
unsafe impl Lanes for Model {
    type Vector = [u8; 64];
    type Factor = i64;

    fn factor(self, factor: Gf) -> i64 {
        MATRICES[usize::from(factor.0)] ^ i64::from(self.flaw == Some(factor))
    }

    fn times(self, vector: [u8; 64], matrix: i64) -> [u8; 64] {
        vector.map(|byte| affine(matrix, byte))
    }

    fn plus(self, left: [u8; 64], right: [u8; 64]) -> [u8; 64] {
        std::array::from_fn(|at| left[at] ^ right[at])
    }
}
