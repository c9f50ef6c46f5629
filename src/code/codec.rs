//! A code's sizes, and the operators of its nodes.

use super::error::CodeError;
use super::error::Result;
use super::geometry::Geometry;
use super::kernel::Kernel;
use super::operator::Operator;

/// Bytes of each buffer that are worked on together: enough for the CPU to fetch ahead, and few
/// enough to stay in its cache for the next pass.
pub(super) const TILE: usize = 32 << 10;

/// The code for one geometry and symbol size. Cheap to make and to copy.
#[derive(Clone, Copy, Debug)]
pub struct Code {
    geometry: Geometry,
    symbol_size: usize,
    pub(super) kernel: Kernel,
}

impl Code {
    /// A code whose symbols are `symbol_size` bytes long, on the fastest kernel of this CPU.
    pub fn new(geometry: Geometry, symbol_size: usize) -> Result<Self> {
        let largest = isize::MAX as usize / (geometry.n() * geometry.shard_symbols());
        if !(1..=largest).contains(&symbol_size) {
            return Err(CodeError::SymbolSize(symbol_size));
        }
        Ok(Self { geometry, symbol_size, kernel: Kernel::detect() })
    }

    /// The code's parameters.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// Bytes in one symbol.
    pub fn symbol_size(&self) -> usize {
        self.symbol_size
    }

    /// Bytes in one instance: the smallest part of a shard that is a codeword by itself.
    pub fn instance_len(&self) -> usize {
        self.geometry.instance_symbols() * self.symbol_size
    }

    /// Bytes in one shard.
    pub fn shard_len(&self) -> usize {
        self.geometry.shard_symbols() * self.symbol_size
    }

    /// The name of the kernel that codes use on this CPU, such as `avx2` or `scalar`.
    pub fn kernel_name() -> &'static str {
        Kernel::detect().name()
    }

    /// The symbols in a tile: a power of the radix, so that a tile is whole in its low digits.
    pub(super) fn tile_symbols(&self) -> usize {
        let (most, radix) = (TILE / self.symbol_size, self.geometry.radix());
        let most = most.clamp(1, self.geometry.instance_symbols());
        radix.pow(most.checked_ilog(radix).unwrap_or(0))
    }

    pub(super) fn operator(&self, node: usize) -> Operator {
        Operator::new(node, self.geometry.radix())
    }

    pub(super) fn operators(&self, nodes: &[usize]) -> Vec<Operator> {
        nodes.iter().map(|&node| self.operator(node)).collect()
    }

    /// Checks that the nodes are distinct and that enough are known. Returns all that are not
    /// known, the wanted ones first.
    pub(super) fn unknown_nodes(&self, wanted: &[usize], known: &[usize]) -> Result<Vec<usize>> {
        let mut named = vec![false; self.geometry.n()];
        for &node in wanted.iter().chain(known) {
            match named.get_mut(node) {
                Some(seen @ false) => *seen = true,
                _ => return Err(CodeError::Node(node)),
            }
        }
        if known.len() < self.geometry.k() {
            return Err(CodeError::TooFewNodes { have: known.len(), need: self.geometry.k() });
        }
        let unnamed = (0..named.len()).filter(|&node| !named[node]);
        Ok(wanted.iter().copied().chain(unnamed).collect())
    }
}
