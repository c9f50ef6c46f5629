//! Times two contenders in turn, from the same cache state, and prints the medians.

use std::hint::black_box;
use std::time::{Duration, Instant};

use memmap2::MmapMut;

const ROUNDS: usize = 19;
/// More than the last-level cache that one core usually has.
const EVICTION_BYTES: usize = 64 << 20;

/// Runs some work once, checks the result if asked to, and returns the time of each phase.
pub type Contender<'a> = &'a mut dyn FnMut(bool) -> Vec<Duration>;

/// Times by contender and phase.
type Round = Vec<Vec<Duration>>;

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

/// Zeros that are aligned, as the filesystem's stripes are.
pub fn pages(len: usize) -> MmapMut {
    MmapMut::map_anon(len).unwrap()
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
        // Freeing a block this large makes glibc keep later ones. Otherwise the roles that
        // return new buffers would be timed with page faults and ISA-L without.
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
        let samples = [Cache::Warm, Cache::Cold].map(|cache| self.sample(cache, &mut contenders));
        for (phase, name) in phases.iter().enumerate() {
            let cells = samples.iter().map(|rounds| {
                let micros = |round: &Round, who: usize| round[who][phase].as_secs_f64() * 1e6;
                let ours = median(rounds, |round| micros(round, 0));
                if phase > 0 || contenders.len() == 1 {
                    return format!("{ours:12.1}{:24}", "");
                }
                // Dividing within a round cancels the drift of a shared machine.
                let speed = median(rounds, |round| micros(round, 1) / micros(round, 0));
                let isal = median(rounds, |round| micros(round, 1));
                format!("{ours:12.1}{isal:10.1}{speed:7.2}{:7.2}", 1.0 / speed)
            });
            println!("{name:28}{}", cells.collect::<String>().trim_end());
        }
    }

    fn sample(&self, cache: Cache, contenders: &mut [Contender]) -> Vec<Round> {
        let turn = |contender: &mut Contender, check| {
            match cache {
                Cache::Warm => drop(contender(false)),
                Cache::Cold => self.evict(),
            }
            contender(check)
        };
        let round = |round| contenders.iter_mut().map(|c| turn(c, round == ROUNDS)).collect();
        (1..=ROUNDS).map(round).collect()
    }

    fn evict(&self) {
        black_box(self.unrelated.iter().fold(0, |sum, byte| sum ^ byte));
    }
}

fn median(rounds: &[Round], figure: impl Fn(&Round) -> f64) -> f64 {
    let mut figures: Vec<f64> = rounds.iter().map(figure).collect();
    *figures.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1
}
