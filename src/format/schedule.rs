//! How many scheduled snapshots a pool keeps, for each length of time.

use strum::{EnumCount, IntoEnumIterator, VariantNames};

use crate::prelude::*;

/// With a record for each, this bounds the work of finding one by its name.
pub const MAX_SNAPSHOTS: usize = 4096;

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    strum::Display,
    strum::EnumString,
    strum::EnumIter,
    EnumCount,
    VariantNames,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Period {
    Minutely,
    Hourly,
    Daily,
    Weekly,
    Monthly,
    Yearly,
}

/// A count for each [`Period`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule([u16; Period::COUNT]);

impl Schedule {
    /// The periods that have a count.
    pub fn periods(self) -> impl Iterator<Item = (Period, usize)> {
        Period::iter().zip(self.0.map(usize::from)).filter(|(_, count)| *count > 0)
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let text = self.periods().map(|(period, count)| format!("{period}:{count}")).join(",");
        f.write_str(if text.is_empty() { "none" } else { &text })
    }
}

impl std::str::FromStr for Schedule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (mut schedule, text) = (Self::default(), text.trim());
        if ["none", "off", "0", ""].iter().any(|off| text.eq_ignore_ascii_case(off)) {
            return Ok(schedule);
        }
        let form = || {
            format!(
                "expected none, or counts such as hourly:24,daily:7, of: {}",
                Period::VARIANTS.join(", ")
            )
        };
        for part in text.split(',').filter(|part| !part.trim().is_empty()) {
            let (period, count) = part.split_once(':').ok_or_else(form)?;
            let period: Period = period.trim().parse().map_err(|_| form())?;
            let count = count.trim().parse().map_err(|_| form())?;
            if mem::replace(&mut schedule.0[period as usize], count) > 0 {
                return Err(format!("{period} is given twice"));
            }
        }
        // The rest is left to users.
        let most = MAX_SNAPSHOTS / 2;
        let fits = schedule.periods().map(|(_, count)| count).sum::<usize>() <= most;
        fits.then_some(schedule).ok_or_else(|| format!("a schedule keeps at most {most} snapshots"))
    }
}
