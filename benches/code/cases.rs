//! The work that is timed, for our code and for ISA-L, and the checks of its results.

use std::time::Duration;

use coopfs::code::Code;
use itertools::Itertools;
use memmap2::MmapMut;
use rand::prelude::*;

use crate::isal::Isal;
use crate::repair::Repair;
use crate::timing::{Contender, Timer, pages, timed};

/// Small reads averaged in one round.
const READS: u32 = 64;
const READ_BYTES: usize = 4096;

pub struct Cases<'a> {
    code: Code,
    timer: &'a Timer,
    data: MmapMut,
    parity: MmapMut,
    /// The library, and its own parity of the same data.
    isal: Option<(&'a Isal, MmapMut)>,
}

impl<'a> Cases<'a> {
    pub fn new(code: Code, isal: Option<&'a Isal>, timer: &'a Timer) -> Self {
        let (n, k, len) = (code.geometry().n(), code.geometry().k(), code.shard_len());
        let (mut data, mut parity) = (pages(k * len), pages((n - k) * len));
        StdRng::seed_from_u64(1).fill_bytes(&mut data);
        code.encode(&data, &mut parity).unwrap();
        let isal = isal.map(|isal| {
            let mut parity = pages(parity.len());
            isal.encoder(n, k).apply(&data.chunks(len).collect_vec(), &mut parity);
            (isal, parity)
        });
        Self { code, timer, data, parity, isal }
    }

    pub fn run(&self) {
        let (k, r) = (self.code.geometry().k(), self.code.geometry().r());
        let (one, two) = ([1], [0, k - 1]);
        self.encode();
        self.decode(&one);
        self.decode(&two);
        if (3..=k).contains(&r) {
            self.decode(&(0..r).collect_vec());
        }
        self.repair(&one);
        self.repair(&two);
        self.read(&one);
        self.read(&two);
    }

    /// The parities that this is checked against are checked in turn by decoding from them.
    fn encode(&self) {
        let (n, k) = (self.code.geometry().n(), self.code.geometry().k());
        let ours = |parity: &mut [u8]| self.code.encode(&self.data, parity).unwrap();
        let isal = self.isal.as_ref().map(|(isal, parity)| {
            let (tables, data) = (isal.encoder(n, k), self.data.chunks(self.code.shard_len()));
            let data = data.collect_vec();
            filling(parity.to_vec(), move |parity| tables.apply(&data, parity))
        });
        self.compare(&["encode"], &mut filling(self.parity.to_vec(), ours), isal);
    }

    fn decode(&self, lost: &[usize]) {
        let known = self.survivors(lost).into_iter().map(|node| (node, self.shard(node)));
        let known = known.collect_vec();
        let mut ours = filling(self.shards(lost), |output| {
            let shards = output.chunks_mut(self.code.shard_len());
            let mut wanted = lost.iter().copied().zip(shards).collect_vec();
            self.code.fill_in(&known, &mut wanted).unwrap();
        });
        self.compare(&[&format!("decode {}", lost.len())], &mut ours, self.isal_decode(lost));
    }

    /// Every role of one repair, each summed over the nodes that play it.
    fn repair(&self, lost: &[usize]) {
        let plan = self.code.plan_repair(lost, &self.survivors(lost)).unwrap();
        let repair = Repair::new(&plan, |node| self.shard(node));
        let name = format!("repair {} ({:?})", lost.len(), plan.method()).to_lowercase();
        let phases = [&name, "  all helpers send", "  all newcomers download", "  and exchange"];
        let phases = &phases[..if lost.len() == 1 { 3 } else { 4 }];
        let expected = self.shards(lost);
        let mut reusing = |check: bool| repair.in_reused_buffers(check.then_some(&expected));
        self.compare(phases, &mut reusing, self.isal_decode(lost));
        let mut allocating = |check: bool| repair.in_new_buffers(check.then_some(&expected));
        self.compare(&["  in new buffers"], &mut allocating, self.isal_decode(lost));
    }

    /// A degraded read of up to one block from one symbol.
    fn read(&self, lost: &[usize]) {
        let (code, available) = (self.code, self.survivors(lost));
        let width = code.symbol_size().min(READ_BYTES);
        let mut output = vec![0; width];
        let mut ours = |check: bool| {
            let [mut plan, mut decode] = [Duration::ZERO; 2];
            let mut rng = StdRng::seed_from_u64(2);
            for _ in 0..READS {
                let symbol = rng.random_range(0..code.geometry().shard_symbols());
                let columns = |&(node, symbol): &(usize, usize)| {
                    &self.shard(node)[symbol * code.symbol_size()..][..width]
                };
                let recipe = timed(&mut plan, || code.plan_symbol(lost[0], symbol, &available));
                let recipe = recipe.unwrap();
                let inputs = recipe.sources().iter().map(columns).collect_vec();
                timed(&mut decode, || recipe.decode(&inputs, &mut output).unwrap());
                assert!(!check || output == columns(&(lost[0], symbol)), "wrong symbol");
            }
            [plan + decode, plan].map(|time| time / READS).into()
        };
        let name = format!("small read, {} lost", lost.len());
        self.timer.compare(&[&name, "  planning"], &mut ours, None);
    }

    fn isal_decode(&self, lost: &[usize]) -> Option<impl FnMut(bool) -> Vec<Duration>> {
        let (isal, parity) = self.isal.as_ref()?;
        let (geometry, len) = (self.code.geometry(), self.code.shard_len());
        let known = &self.survivors(lost)[..geometry.k()];
        let tables = isal.decoder(geometry.n(), known, lost);
        let shards = self.data.chunks(len).chain(parity.chunks(len)).collect_vec();
        let sources = known.iter().map(|&node| shards[node]).collect_vec();
        Some(filling(self.shards(lost), move |output| tables.apply(&sources, output)))
    }

    fn compare(
        &self,
        phases: &[&str],
        ours: Contender,
        mut isal: Option<impl FnMut(bool) -> Vec<Duration>>,
    ) {
        self.timer.compare(phases, ours, isal.as_mut().map(|isal| isal as Contender));
    }

    fn survivors(&self, lost: &[usize]) -> Vec<usize> {
        (0..self.code.geometry().n()).filter(|node| !lost.contains(node)).collect()
    }

    fn shard(&self, node: usize) -> &[u8] {
        let len = self.code.shard_len();
        self.data.chunks(len).chain(self.parity.chunks(len)).nth(node).unwrap()
    }

    fn shards(&self, nodes: &[usize]) -> Vec<u8> {
        nodes.iter().map(|&node| self.shard(node)).collect_vec().concat()
    }
}

/// A contender that must fill a buffer, the same one each time, with `expected`.
fn filling(
    expected: Vec<u8>,
    mut work: impl FnMut(&mut [u8]),
) -> impl FnMut(bool) -> Vec<Duration> {
    let mut output = pages(expected.len());
    move |check| {
        let mut time = Duration::ZERO;
        timed(&mut time, || work(&mut output));
        assert!(!check || *output == *expected, "wrong shards");
        vec![time]
    }
}
