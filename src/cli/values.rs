//! Pools, times, sizes and disks as people type them.

use std::num::NonZeroU64;

use bytesize::ByteSize;
use log::LevelFilter;

use crate::admin::{DiskRef, DomainSpec, PassphraseSource, PoolDir, absolute_location};
use crate::format::Slot;
use crate::prelude::*;
use crate::sys::parse_duration;
use crate::tasks::Limit;

/// Below this, one stripe would take an hour, and a number is more likely to lack its unit.
const LEAST_RATE: u64 = 1000;
/// A smaller number surely lacks its unit.
const LEAST_DISK_SIZE: u64 = 1_000_000;

#[derive(clap::Args)]
pub struct PoolArg {
    /// The pool's directory, or its mount point
    #[arg(value_name = "POOL", value_hint = clap::ValueHint::DirPath)]
    pub path: PathBuf,
    #[command(flatten)]
    pub passphrase: PassphraseFile,
}

impl PoolArg {
    pub fn open(&self) -> anyhow::Result<PoolDir> {
        PoolDir::open(&self.path, self.passphrase.source())
    }
}

#[derive(clap::Args)]
pub struct PassphraseFile {
    /// A file with the passphrase of an encrypted pool [default: ask on the terminal]
    #[arg(long, value_name = "FILE")]
    pub passphrase_file: Option<PathBuf>,
}

impl PassphraseFile {
    pub fn source(&self) -> PassphraseSource {
        PassphraseSource::new(self.passphrase_file.clone())
    }
}

pub fn timeout(text: &str) -> Result<Duration, &'static str> {
    let sensible = |timeout: &Duration| (1..=3600).contains(&timeout.as_secs());
    Some(parse_duration(text)?).filter(sensible).ok_or("expected a time from 1s to 1h")
}

pub fn level(text: &str) -> Result<LevelFilter, &'static str> {
    text.parse().map_err(|_| "expected off, error, warn, info, debug or trace")
}

pub fn limit(text: &str) -> Result<Limit, &'static str> {
    let size = text.trim().trim_end_matches("/s").parse::<ByteSize>().ok();
    let rate = size.map(|size| size.0).filter(|rate| !(1..LEAST_RATE).contains(rate));
    let wrong = "expected a size per second with its unit, such as 50M or 50MiB, or 0 for no limit";
    rate.map(|rate| Limit(NonZeroU64::new(rate))).ok_or(wrong)
}

pub fn disk_size(text: &str) -> Result<u64, &'static str> {
    let size = text.trim().parse::<ByteSize>().ok().filter(|size| size.0 >= LEAST_DISK_SIZE);
    size.map(|size| size.0).ok_or("expected a disk's size with its unit, such as 4TB or 500GiB")
}

pub fn domain(text: &str) -> Result<DomainSpec, String> {
    let (name, disks) = text.split_once('=').ok_or("expected NAME=DISK,DISK...")?;
    let disks = disks.split(',').map(str::trim).filter(|disk| !disk.is_empty());
    let disks: Vec<_> =
        disks.map(|disk| target(disk.as_ref()).map_err(|why| why.to_string())).try_collect()?;
    if disks.is_empty() {
        Err("a domain needs a disk".into())
    } else {
        Ok(DomainSpec { name: name.parse()?, disks })
    }
}

/// A number is a slot, so a directory of such a name is written `./3`.
pub fn target(text: &OsStr) -> anyhow::Result<DiskRef> {
    match text.to_str().and_then(|text| text.parse().ok()) {
        Some(slot) => Ok(DiskRef::Slot(Slot(slot))),
        None => absolute_location(text.as_ref()).map(DiskRef::Path),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_are_taken_as_people_write_them() {
        for (text, rate) in [
            ("50M", 50_000_000),
            ("50m", 50_000_000),
            ("50MiB", 50 << 20),
            (" 50 MB/s", 50_000_000),
            ("1.5GiB", 3 << 29),
            ("0", 0),
        ] {
            assert_eq!(limit(text), Ok(Limit(NonZeroU64::new(rate))), "{text}");
        }
        for (text, millis) in
            [("7d", 604_800_000), ("0.5", 500), ("1h 30m", 5_400_000), ("2 days ", 172_800_000)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "50", "-1M", "fast", "5 parsecs"] {
            assert!(limit(text).is_err(), "{text}");
        }
        for text in ["", "-1", "nan", "inf", "1e99"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
