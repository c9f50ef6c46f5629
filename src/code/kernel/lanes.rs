//! What a kernel supplies, and the blocks of vectors that all arithmetic is written in.
//!
//! Everything that is generic over [`Lanes`] must be inlined into the kernel's entry point, since
//! only that is compiled with the CPU's features. Closures give no such promise, so it uses loops.

use std::ops::Add;

use crate::code::field::Gf;

/// The widest vector, in bytes.
const MAX_WIDTH: usize = 64;
pub const CACHE_LINE: usize = 64;

/// Work that runs on any kernel.
pub trait Job {
    fn run<L: Lanes>(self, lanes: L);
}

/// A kernel's vectors of field elements. A value is proof that this CPU has the instructions.
///
/// # Safety
///
/// `Vector` is plain bytes, at most [`MAX_WIDTH`] of them.
pub unsafe trait Lanes: Copy {
    type Vector: Copy;
    /// A constant in the form that [`Self::times`] takes.
    type Factor: Copy;
    const WIDTH: usize = size_of::<Self::Vector>();
    /// What a doubling adds to every element. It is cheaper for the caller to cancel that once, at its end.
    const DOUBLING_OFFSET: Gf = Gf::ZERO;

    fn factor(self, factor: Gf) -> Self::Factor;
    fn times(self, vector: Self::Vector, factor: Self::Factor) -> Self::Vector;
    fn plus(self, left: Self::Vector, right: Self::Vector) -> Self::Vector;

    /// Twice each element, plus [`Self::DOUBLING_OFFSET`].
    #[inline(always)]
    fn doubled_with_offset(self, vector: Self::Vector) -> Self::Vector {
        self.times(vector, self.factor(Gf(2)))
    }

    /// Up to a vector's bytes, followed by zeros.
    #[inline(always)]
    fn load_part(self, bytes: &[u8]) -> Self::Vector {
        let mut padded = [0; MAX_WIDTH];
        padded[..bytes.len()].copy_from_slice(bytes);
        // SAFETY: a vector is plain bytes, and no more than these.
        unsafe { padded.as_ptr().cast::<Self::Vector>().read_unaligned() }
    }

    /// Fills `bytes`, which are at most a vector's, from its front.
    #[inline(always)]
    fn store_part(self, vector: Self::Vector, bytes: &mut [u8]) {
        let mut padded = [0; MAX_WIDTH];
        // SAFETY: as above.
        unsafe { padded.as_mut_ptr().cast::<Self::Vector>().write_unaligned(vector) };
        bytes.copy_from_slice(&padded[..bytes.len()]);
    }
}

/// Work that is done on the same columns of some buffers, a block at a time.
pub trait Step {
    /// It must load from a buffer before it stores to it, since a block's vectors may overlap.
    fn step<L: Lanes, const N: usize>(&mut self, columns: Columns<L, N>);
}

/// Steps over `len` columns, in blocks of `N` vectors while those fit. No two blocks overlap.
#[inline(always)]
pub fn sweep<L: Lanes, const N: usize>(lanes: L, len: usize, work: &mut impl Step) {
    let width = L::WIDTH;
    if len < width {
        return work.step(Columns::<L, 1> { lanes, at: 0, last: 0, width: len });
    }
    // An odd end is covered by a vector that overlaps the one before it.
    let (mut at, even) = (0, if len.is_multiple_of(width) { len } else { len - width });
    while at + N * width <= even {
        work.step(Columns::<L, N> { lanes, at, last: (N - 1) * width, width });
        at += N * width;
    }
    while at < len {
        let left = len - at;
        // This leaves nothing, or at least a whole vector.
        let last = if left < 3 * width && left > 2 * width { 0 } else { width.min(left - width) };
        work.step(Columns::<L, 2> { lanes, at, last, width });
        at += last + width;
    }
}

/// Where the `N` vectors of a block lie in each buffer.
#[derive(Clone, Copy)]
pub struct Columns<L, const N: usize> {
    lanes: L,
    at: usize,
    /// From `at` to the last vector. The others lie end to end, and none begins after it.
    last: usize,
    /// Less than a vector's only if that is all there is.
    width: usize,
}

impl<L: Lanes, const N: usize> Columns<L, N> {
    #[inline(always)]
    fn offset(self, number: usize) -> usize {
        self.at + if number == N - 1 { self.last } else { number * L::WIDTH }
    }

    /// The same element everywhere.
    #[inline(always)]
    pub fn splat(self, element: Gf) -> Block<L, N> {
        let bytes = [element.0; MAX_WIDTH];
        // SAFETY: a vector is plain bytes, and no more than these.
        let vector = unsafe { bytes.as_ptr().cast::<L::Vector>().read_unaligned() };
        Block { lanes: self.lanes, vectors: [vector; N] }
    }

    /// Short columns load fastest if `bytes` goes on beyond them. The vector then has those further bytes too,
    /// which is harmless since all arithmetic is byte by byte, and a store leaves them out.
    #[inline(always)]
    pub fn load(self, bytes: &[u8]) -> Block<L, N> {
        if self.width < L::WIDTH && bytes.len() < L::WIDTH {
            let vector = self.lanes.load_part(&bytes[..self.width]);
            return Block { lanes: self.lanes, vectors: [vector; N] };
        }
        assert!(self.at + self.last + L::WIDTH <= bytes.len());
        let mut block = self.splat(Gf::ZERO);
        for (number, vector) in block.vectors.iter_mut().enumerate() {
            // SAFETY: even the last vector lies within `bytes`, and any bytes make one.
            *vector = unsafe {
                bytes.as_ptr().add(self.offset(number)).cast::<L::Vector>().read_unaligned()
            };
        }
        block
    }

    #[inline(always)]
    pub fn store(self, block: Block<L, N>, bytes: &mut [u8]) {
        if self.width < L::WIDTH {
            return self.lanes.store_part(block.vectors[0], &mut bytes[..self.width]);
        }
        assert!(self.at + self.last + L::WIDTH <= bytes.len());
        for (number, &vector) in block.vectors.iter().enumerate() {
            // SAFETY: even the last vector lies within `bytes`.
            unsafe {
                bytes
                    .as_mut_ptr()
                    .add(self.offset(number))
                    .cast::<L::Vector>()
                    .write_unaligned(vector)
            };
        }
    }
}

/// Vectors that are worked on side by side, in registers.
#[derive(Clone, Copy)]
pub struct Block<L: Lanes, const N: usize> {
    lanes: L,
    vectors: [L::Vector; N],
}

impl<L: Lanes, const N: usize> Block<L, N> {
    #[inline(always)]
    pub fn times(mut self, factor: Gf) -> Self {
        let factor = self.lanes.factor(factor);
        for vector in &mut self.vectors {
            *vector = self.lanes.times(*vector, factor);
        }
        self
    }

    /// See [`Lanes::doubled_with_offset`].
    #[inline(always)]
    pub fn doubled_with_offset(mut self) -> Self {
        for vector in &mut self.vectors {
            *vector = self.lanes.doubled_with_offset(*vector);
        }
        self
    }
}

impl<L: Lanes, const N: usize> Add for Block<L, N> {
    type Output = Self;

    #[inline(always)]
    fn add(mut self, other: Self) -> Self {
        for (vector, &other) in self.vectors.iter_mut().zip(&other.vectors) {
            *vector = self.lanes.plus(*vector, other);
        }
        self
    }
}
