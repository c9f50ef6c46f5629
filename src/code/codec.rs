//! Encoding, and filling in lost nodes.

use super::error::{CodeError, check_len};
use super::field::Gf;
use super::geometry::Geometry;
use super::kernel::Kernel;
use super::operator::Operator;
use super::solve::{Known, Positions, solve};

/// The code for one geometry and symbol size. Cheap to make and to copy.
#[derive(Clone, Copy, Debug)]
pub struct Code {
    geometry: Geometry,
    symbol_size: usize,
    pub(super) kernel: Kernel,
}

impl Code {
    /// A code whose symbols are `symbol_size` bytes long, on the fastest kernel of this CPU.
    pub fn new(geometry: Geometry, symbol_size: usize) -> Result<Self, CodeError> {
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

    /// Computes the `n−k` parity shards of the `k` data shards. Each buffer holds its shards
    /// end to end.
    pub fn encode(&self, data: &[u8], parity: &mut [u8]) -> Result<(), CodeError> {
        let (k, shard_len) = (self.geometry.k(), self.shard_len());
        check_len(data.len(), k * shard_len)?;
        check_len(parity.len(), self.geometry.r() * shard_len)?;
        let known: Vec<_> = data.chunks(shard_len).enumerate().collect();
        let mut wanted: Vec<_> = (k..).zip(parity.chunks_mut(shard_len)).collect();
        self.fill_in(&known, &mut wanted)
    }

    /// Computes the `wanted` nodes from at least `k` `known` ones. Each buffer is paired with its
    /// node, and all hold either whole shards or the same run of whole instances.
    pub fn fill_in(
        &self,
        known: &[(usize, &[u8])],
        wanted: &mut [(usize, &mut [u8])],
    ) -> Result<(), CodeError> {
        let known_nodes: Vec<usize> = known.iter().map(|(node, _)| *node).collect();
        let wanted_nodes: Vec<usize> = wanted.iter().map(|(node, _)| *node).collect();
        let unknown = self.unknown_nodes(&wanted_nodes, &known_nodes)?;
        let instance_len = self.instance_len();
        let len = known[0].1.len().next_multiple_of(instance_len);
        known.iter().try_for_each(|(_, bytes)| check_len(bytes.len(), len))?;
        wanted.iter().try_for_each(|(_, bytes)| check_len(bytes.len(), len))?;

        let sources: Vec<&[u8]> = known.iter().map(|(_, bytes)| *bytes).collect();
        let known = (&known_nodes[..], &sources[..]);
        let mut targets: Vec<&mut [u8]> = wanted.iter_mut().map(|(_, t)| &mut **t).collect();
        match unknown[..] {
            _ if targets.is_empty() => {}
            _ if self.is_direct(&unknown) => self.solve_directly(known, &unknown, &mut targets),
            [first, second, third] if self.geometry.radix() == 2 => {
                let mut unwanted: Vec<_> = (targets.len()..3).map(|_| vec![0; len]).collect();
                let mut all = targets.into_iter().chain(unwanted.iter_mut().map(|t| &mut t[..]));
                let all = [(); 3].map(|()| all.next().expect("it was filled up to three"));
                self.solve_three(known, [first, second, third], all);
            }
            _ => self.solve_generally(known, &unknown, &mut targets),
        }
        Ok(())
    }

    fn solve_generally(
        &self,
        (known, sources): (&[usize], &[&[u8]]),
        unknown: &[usize],
        targets: &mut [&mut [u8]],
    ) {
        for start in (0..sources[0].len()).step_by(self.instance_len()) {
            let known: Vec<Known> = known
                .iter()
                .zip(sources)
                .map(|(&node, bytes)| Known {
                    operator: self.operator(node),
                    weight: Gf::ONE,
                    bytes: &bytes[start..],
                })
                .collect();
            solve(self, Positions::All, &known, &self.operators(unknown), |which, at, bytes| {
                if let Some(target) = targets.get_mut(which) {
                    target[start + at..][..bytes.len()].copy_from_slice(bytes);
                }
            });
        }
    }

    pub(super) fn operator(&self, node: usize) -> Operator {
        Operator::new(node, self.geometry.radix())
    }

    pub(super) fn operators(&self, nodes: &[usize]) -> Vec<Operator> {
        nodes.iter().map(|&node| self.operator(node)).collect()
    }

    /// Checks that the nodes are distinct and that enough are known. Returns all that are not
    /// known, the wanted ones first.
    pub(super) fn unknown_nodes(
        &self,
        wanted: &[usize],
        known: &[usize],
    ) -> Result<Vec<usize>, CodeError> {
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
