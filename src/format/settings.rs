//! The settings that a pool keeps in its journal, as `coopfs set` and `coopfs get` name them.

use strum::{Display, EnumString, VariantNames};

use super::compression::Codec;
use super::extend::added;
use super::schedule::Schedule;
use crate::code::Geometry;
use crate::prelude::*;
use crate::sys::parse_duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub rotational: Rotational,
    /// How long a stripe with margin to spare waits for more losses before it is repaired.
    #[serde(with = "added")]
    pub lazy_repair: Duration,
    #[serde(with = "added")]
    pub write_margin: WriteMargin,
    #[serde(with = "added")]
    pub snapshots: Schedule,
    #[serde(with = "added")]
    pub compress: Codec,
}

/// How many more disks than `k` must take a write.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    Display,
    EnumString,
    VariantNames,
)]
pub enum WriteMargin {
    #[strum(serialize = "0")]
    Zero,
    #[default]
    #[strum(serialize = "1")]
    One,
}

impl WriteMargin {
    /// The disks that a write needs. Any `k` disks must include one that took it.
    pub fn quorum(self, geometry: Geometry) -> usize {
        // With a single parity, a margin would stop writes at the first loss.
        let margin = usize::from(self == Self::One && geometry.r() > 1);
        (geometry.k() + margin).max(geometry.r() + 1)
    }
}

/// Whether the disks spin. Virtual machines and RAID controllers hide that from the kernel.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    Display,
    EnumString,
    VariantNames,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Rotational {
    /// As the kernel says of each.
    #[default]
    Auto,
    Yes,
    No,
}

/// One `NAME=VALUE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Setting {
    Rotational(Rotational),
    LazyRepair(Duration),
    WriteMargin(WriteMargin),
    Snapshots(Schedule),
    Compress(Codec),
}

impl Settings {
    pub fn set(&mut self, setting: Setting) {
        match setting {
            Setting::Rotational(value) => self.rotational = value,
            Setting::LazyRepair(value) => self.lazy_repair = value,
            Setting::WriteMargin(value) => self.write_margin = value,
            Setting::Snapshots(value) => self.snapshots = value,
            Setting::Compress(value) => self.compress = value,
        }
    }

    /// Each value by its name, as `set` takes them.
    pub fn to_text(self) -> BTreeMap<String, String> {
        [
            ("compress", self.compress.to_string()),
            ("lazy-repair", humantime::format_duration(self.lazy_repair).to_string()),
            ("rotational", self.rotational.to_string()),
            ("snapshots", self.snapshots.to_string()),
            ("write-margin", self.write_margin.to_string()),
        ]
        .map(|(name, value)| (name.into(), value))
        .into()
    }
}

impl std::str::FromStr for Setting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
        match name.trim().to_ascii_lowercase().replace('_', "-").as_str() {
            "lazy-repair" => Ok(Self::LazyRepair(parse_duration(value)?)),
            "write-margin" => one_of(value).map(Self::WriteMargin),
            "rotational" => one_of(value).map(Self::Rotational),
            "snapshots" => value.parse().map(Self::Snapshots),
            "compress" => one_of(value).map(Self::Compress),
            _ => Err(format!(
                "the settings are: {}",
                Settings::default().to_text().keys().join(", ")
            )),
        }
    }
}

fn one_of<T: std::str::FromStr + VariantNames>(value: &str) -> Result<T, String> {
    value.trim().parse().map_err(|_| format!("its value is one of: {}", T::VARIANTS.join(", ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_get_prints_is_what_set_takes_and_a_slip_is_named() {
        let (lazy_repair, write_margin) = (Duration::from_secs(90), WriteMargin::Zero);
        let snapshots = " Daily: 7, hourly:24,".parse().unwrap();
        let wanted = Settings {
            rotational: Rotational::Yes,
            lazy_repair,
            write_margin,
            snapshots,
            compress: Codec::Zstd,
        };
        let mut settings = Settings::default();
        for (name, value) in wanted.to_text() {
            let value = value.replace("yes", "YES");
            settings.set(format!(" {name} = {value}\r").parse().unwrap());
        }
        assert_eq!(settings, wanted);
        for (text, complaint) in [
            ("rotational", "NAME=VALUE"),
            ("rotational=", "auto, yes, no"),
            ("spin=yes", "rotational, snapshots, write-margin"),
            ("snapshots=hourly", "hourly:24"),
            ("snapshots=daily:1,daily:2", "twice"),
            ("snapshots=daily:9999", "at most 2048"),
            ("write-margin=2", "0, 1"),
            ("lazy-repair=soon", "such as"),
        ] {
            assert!(text.parse::<Setting>().unwrap_err().contains(complaint), "{text}");
        }
    }
}
