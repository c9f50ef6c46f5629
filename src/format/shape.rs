//! What a pool is made of: each disk's role and failure domain, and the geometry of new stripes.

use super::counters::PlacementTotals;
use super::ids::StripeId;
use super::label::stored_geometry;
use crate::code::Geometry;
use crate::prelude::*;

/// Slots are never used again, so this also bounds the disks that are added over a pool's life.
pub const MAX_SLOTS: usize = 4096;

const MAX_DOMAIN_LEN: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskRecord {
    pub role: Role,
    /// The failure domain that the user has named.
    pub named: Option<DomainName>,
    /// The one that the disk was last seen to be in.
    pub detected: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    #[default]
    Active,
    /// It has stayed away, so its shards are rebuilt on other disks. It is active once it is back.
    Out,
    /// The user is removing it.
    Draining,
    Removed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, derive_more::Display)]
pub struct DomainName(String);

impl std::str::FromStr for DomainName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim();
        let is_sound =
            (1..=MAX_DOMAIN_LEN).contains(&name.len()) && !name.contains(char::is_control);
        let rule = || format!("a domain's name has 1 to {MAX_DOMAIN_LEN} bytes of plain text");
        is_sound.then(|| Self(name.into())).ok_or_else(rule)
    }
}

impl DiskRecord {
    pub fn domain(&self) -> Option<&str> {
        self.named.as_ref().map(|name| &*name.0).or(self.detected.as_deref())
    }
}

/// A pool has none until it is reshaped, since the labels keep the geometry that it was made with.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Shape {
    #[serde(with = "stored_geometry")]
    pub geometry: Geometry,
    pub reshaping: Option<Reshaping>,
}

/// A pass through the stripes, which rewrites those of other geometries.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Reshaping {
    /// What cancelling goes back to.
    #[serde(with = "stored_geometry")]
    pub from: Geometry,
    /// The first stripe that has not been looked at.
    pub next: StripeId,
    /// Stripes from here on have the new geometry. It is set once no other can be sealed.
    pub end: Option<StripeId>,
    pub done: PlacementTotals,
    pub total: PlacementTotals,
}

impl From<Geometry> for Reshaping {
    fn from(from: Geometry) -> Self {
        let (next, end, done, total) = Default::default();
        Self { from, next, end, done, total }
    }
}
