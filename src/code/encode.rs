//! Encoding, and filling in lost nodes.

use super::codec::Code;
use super::error::{Result, check_len};
use super::field::Gf;
use super::solve::{Known, solve};

impl Code {
    /// Computes the `n−k` parity shards of the `k` data shards. Each buffer holds its shards
    /// end to end.
    pub fn encode(&self, data: &[u8], parity: &mut [u8]) -> Result<()> {
        let (k, shard_len) = (self.geometry().k(), self.shard_len());
        check_len(data.len(), k * shard_len)?;
        check_len(parity.len(), self.geometry().r() * shard_len)?;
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
    ) -> Result<()> {
        let known_nodes: Vec<usize> = known.iter().map(|(node, _)| *node).collect();
        let wanted_nodes: Vec<usize> = wanted.iter().map(|(node, _)| *node).collect();
        let unknown = self.unknown_nodes(&wanted_nodes, &known_nodes)?;
        let instance_len = self.instance_len();
        let len = known[0].1.len().next_multiple_of(instance_len);
        known.iter().try_for_each(|(_, bytes)| check_len(bytes.len(), len))?;
        wanted.iter().try_for_each(|(_, bytes)| check_len(bytes.len(), len))?;

        let mut targets: Vec<&mut [u8]> = wanted.iter_mut().map(|(_, t)| &mut **t).collect();
        match unknown[..] {
            _ if targets.is_empty() => {}
            _ if self.is_direct(&unknown) => self.solve_directly(known, &unknown, &mut targets),
            [first, second, third] if self.geometry().radix() == 2 => {
                let mut unwanted: Vec<_> = (targets.len()..3).map(|_| vec![0; len]).collect();
                let mut all = targets.into_iter().chain(unwanted.iter_mut().map(|t| &mut t[..]));
                let all = [(); 3].map(|()| all.next().expect("it was filled up to three"));
                self.solve_three_erasures(known, [first, second, third], all);
            }
            _ => self.solve_generally(known, &unknown, &mut targets),
        }
        Ok(())
    }

    fn solve_generally(
        &self,
        known: &[(usize, &[u8])],
        unknown: &[usize],
        targets: &mut [&mut [u8]],
    ) {
        for start in (0..known[0].1.len()).step_by(self.instance_len()) {
            let known: Vec<Known> = known
                .iter()
                .map(|&(node, bytes)| Known {
                    operator: self.operator(node),
                    weight: Gf::ONE,
                    bytes: &bytes[start..][..self.instance_len()],
                })
                .collect();
            solve(self, &known, &self.operators(unknown), |which, at, bytes| {
                if let Some(target) = targets.get_mut(which) {
                    target[start + at..][..bytes.len()].copy_from_slice(bytes);
                }
            });
        }
    }
}
