//! Each factor in the forms that the kernels multiply by.

use crate::code::field::Gf;

/// Per factor, its product with each element.
pub static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut entry = 0;
    while entry < 256 * 256 {
        let (factor, element) = (entry / 256, entry % 256);
        table[factor][element] = Gf(factor as u8).times(Gf(element as u8)).0;
        entry += 1;
    }
    table
};

/// Per factor, its products with each low nibble and with each high nibble.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut entry = 0;
    while entry < 256 * 16 {
        let (factor, nibble) = (entry / 16, entry % 16);
        table[factor][0][nibble] = Gf(factor as u8).times(Gf(nibble as u8)).0;
        table[factor][1][nibble] = Gf(factor as u8).times(Gf((nibble << 4) as u8)).0;
        entry += 1;
    }
    table
};

/// Per factor, the matrix that multiplies by it. Byte 7−i selects the bits that sum to bit i.
#[cfg(any(test, target_arch = "x86_64"))]
pub static MATRICES: [i64; 256] = {
    let mut table = [0; 256];
    let mut entry = 0;
    while entry < 256 * 64 {
        let (factor, row, column) = (entry / 64, entry / 8 % 8, entry % 8);
        let bit = Gf(factor as u8).times(Gf(1 << column)).0 >> row & 1;
        table[factor] |= (bit as i64) << (8 * (7 - row) + column);
        entry += 1;
    }
    table
};
