//! Times, sizes and disks as people type them.

use std::num::NonZeroU64;

use bytesize::ByteSize;

use crate::admin::{DiskRef, absolute_location};
use crate::format::Slot;
use crate::prelude::*;
use crate::tasks::Limit;

/// Below this, one stripe would take an hour, and a number is more likely to lack its unit.
const LEAST_RATE: u64 = 1000;

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let text = text.trim();
    let seconds = text.parse().ok().and_then(|secs| Duration::try_from_secs_f64(secs).ok());
    let duration = seconds.or_else(|| humantime::parse_duration(text).ok());
    duration.ok_or("expected a number of seconds, or a time with its unit, such as 0.5, 90s or 7d")
}

pub fn timeout(text: &str) -> Result<Duration, &'static str> {
    let sensible = |timeout: &Duration| (1..=3600).contains(&timeout.as_secs());
    Some(duration(text)?).filter(sensible).ok_or("expected a time from 1s to 1h")
}

pub fn limit(text: &str) -> Result<Limit, &'static str> {
    let size = text.trim().trim_end_matches("/s").parse::<ByteSize>().ok();
    let rate = size.map(|size| size.0).filter(|rate| !(1..LEAST_RATE).contains(rate));
    let wrong = "expected a size per second with its unit, such as 50M or 50MiB, or 0 for no limit";
    rate.map(|rate| Limit(NonZeroU64::new(rate))).ok_or(wrong)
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
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "50", "-1M", "fast", "5 parsecs"] {
            assert!(limit(text).is_err(), "{text}");
        }
        for text in ["", "-1", "nan", "inf", "1e99"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
