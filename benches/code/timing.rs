//! Times two contenders in turn, from the same cache state, and prints the medians.

use std::hint::black_box;
use std::time::{Duration, Instant};

const ROUNDS: usize = 11;
/// More than the last-level cache that one core usually has.
const EVICTION_BYTES: usize = 64 << 20;
const CACHE_LINE: usize = 64;

/// Runs some work once, checks the result if asked to, and returns the time of each phase.
pub type Contender<'a> = &'a mut dyn FnMut(bool) -> Vec<Duration>;

#[derive(Clone, Copy)]
enum Cache {
    /// The same work has just run.
    Warm,
    /// Unrelated data has just been read.
    Cold,
}

pub struct Timer {
    unrelated: Vec<u8>,
}

/// Runs `work`, and adds the time that it took to `total`.
pub fn timed<T>(total: &mut Duration, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = black_box(work());
    *total += start.elapsed();
    result
}

impl Timer {
    pub fn new() -> Self {
        // Freeing a block this large makes glibc keep later ones. Otherwise the repair roles,
        // which return new buffers, would be timed with page faults and ISA-L without.
        drop(black_box(Vec::<u8>::with_capacity(31 << 20)));
        Self { unrelated: vec![1; EVICTION_BYTES] }
    }

    pub fn print_heading() {
        let columns = |cache| format!("{cache:>12}{:>10}{:>7}{:>7}", "ISA-L µs", "speed", "cost");
        println!("{:28}{}{}", "", columns("warm: µs"), columns("cold: µs"));
    }

    /// Prints a row for each of our phases. The first is set against ISA-L's only phase.
    pub fn compare(&self, phases: &[&str], ours: Contender, isal: Option<Contender>) {
        let mut contenders: Vec<Contender> = vec![ours];
        contenders.extend(isal.map(|isal| isal as Contender));
        let medians = [Cache::Warm, Cache::Cold].map(|cache| self.medians(cache, &mut contenders));
        for (phase, name) in phases.iter().enumerate() {
            let cells = medians.iter().map(|medians| {
                let ours = medians[0][phase];
                let beside = medians.get(1).and_then(|isal| isal.get(phase));
                let beside =
                    beside.map(|isal| format!("{isal:10.1}{:7.2}{:7.2}", isal / ours, ours / isal));
                format!("{ours:12.1}{:24}", beside.unwrap_or_default())
            });
            println!("{name:28}{}", cells.collect::<String>().trim_end());
        }
    }

    /// Microseconds, by contender and phase.
    fn medians(&self, cache: Cache, contenders: &mut [Contender]) -> Vec<Vec<f64>> {
        let mut samples = vec![Vec::new(); contenders.len()];
        for round in 1..=ROUNDS {
            for (contender, samples) in contenders.iter_mut().zip(&mut samples) {
                match cache {
                    Cache::Warm => drop(contender(false)),
                    Cache::Cold => self.evict(),
                }
                samples.push(contender(round == ROUNDS));
            }
        }
        let median = |samples: &[Vec<Duration>], phase: usize| {
            let mut times: Vec<_> = samples.iter().map(|phases| phases[phase]).collect();
            times.select_nth_unstable(ROUNDS / 2).1.as_secs_f64() * 1e6
        };
        samples.iter().map(|s| (0..s[0].len()).map(|phase| median(s, phase)).collect()).collect()
    }

    fn evict(&self) {
        black_box(self.unrelated.iter().step_by(CACHE_LINE).fold(0, |sum, byte| sum ^ byte));
    }
}
