//! Times the code on one core, beside ISA-L's Reed-Solomon at the same n and k.
//!
//! `cargo bench -- N K D H SYMBOL_BYTES` times one code of your choice.

mod cases;
#[expect(unsafe_code, reason = "calls a C library")]
mod isal;
mod repair;
mod timing;

use anyhow::{Context, Result, ensure};
use coopfs::code::{Code, Geometry};

use cases::Cases;
use isal::Isal;
use timing::Timer;

/// n, k, d, h and the symbol size: three full stripes as the filesystem cuts them, and a short one.
const CODES: [[usize; 5]; 4] =
    [[8, 5, 6, 2, 4096], [6, 4, 4, 2, 3 << 19], [12, 9, 10, 2, 256], [8, 5, 6, 2, 37]];
const USAGE: &str = "usage: cargo bench -- [N K D H SYMBOL_BYTES]";

fn main() -> Result<()> {
    let numbers = std::env::args().skip(1).filter(|arg| !arg.starts_with("--"));
    let numbers: Vec<usize> =
        numbers.map(|arg| arg.parse()).collect::<Result<_, _>>().context(USAGE)?;
    let codes =
        if numbers.is_empty() { &CODES[..] } else { &[numbers[..].try_into().context(USAGE)?] };

    let isal = Isal::load()
        .inspect_err(|_| println!("No {}: install libisal-dev to compare with it.", isal::LIBRARY))
        .ok();
    println!(
        "Kernel: {}. Speed is ISA-L's time over ours; cost is the inverse.",
        Code::kernel_name()
    );
    let timer = Timer::new();
    for &[n, k, d, h, symbol] in codes {
        let code = Code::new(Geometry::new(n, k, d, h)?, symbol)?;
        ensure!(k >= 2 && n - k >= 2, "the benchmark loses two data nodes");
        println!("\n{}: {symbol}-byte symbols, {}-byte shards", code.geometry(), code.shard_len());
        Timer::print_heading();
        Cases::new(code, isal.as_ref(), &timer).run();
    }
    Ok(())
}
