//! The settings that a pool keeps in its journal, as `coopfs set` and `coopfs get` name them.

use strum::{Display, EnumString, VariantNames};

use crate::prelude::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub rotational: Rotational,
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
}

impl Settings {
    pub fn set(&mut self, setting: Setting) {
        match setting {
            Setting::Rotational(value) => self.rotational = value,
        }
    }

    /// Each value by its name, as `set` takes them.
    pub fn to_text(self) -> BTreeMap<String, String> {
        [("rotational".into(), self.rotational.to_string())].into()
    }
}

impl std::str::FromStr for Setting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
        match name.trim().to_ascii_lowercase().as_str() {
            "rotational" => one_of(value).map(Self::Rotational),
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
        let (wanted, mut settings) =
            (Settings { rotational: Rotational::Yes }, Settings::default());
        for (name, value) in wanted.to_text() {
            settings.set(format!(" {name} = {}\r", value.to_uppercase()).parse().unwrap());
        }
        assert_eq!(settings, wanted);
        for (text, complaint) in [
            ("rotational", "NAME=VALUE"),
            ("rotational=", "auto, yes, no"),
            ("spin=yes", "are: rotational"),
        ] {
            assert!(text.parse::<Setting>().unwrap_err().contains(complaint), "{text}");
        }
    }
}
