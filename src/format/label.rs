//! The label, by which a disk is known wherever it turns up.

use super::frame::{FormatVersion, Framed};
use super::ids::{DiskId, Generation, PoolId, Slot};
use crate::code::Geometry;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub features: Features,
    pub pool: PoolId,
    pub slot: Slot,
    pub identity: Identity,
    #[serde(with = "stored_geometry")]
    pub geometry: Geometry,
}

impl Framed for Label {
    const MAGIC: [u8; 4] = *b"CFSL";
}

impl Label {
    pub fn version(&self) -> FormatVersion {
        self.features.version()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub disk: DiskId,
    pub generation: Generation,
    /// What stripes' records call this disk. A copy that takes a working disk's place keeps it.
    pub holder: Generation,
}

/// Bit sets, by what a release that does not know a bit may do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features {
    pub compatible: u64,
    pub read_only: u64,
    pub incompatible: u64,
}

/// The incompatible feature that makes a pool version 2.
const FORMAT_2: u64 = 1;
const ENCRYPTION: u64 = 2;

impl Features {
    pub const ENCRYPTED: Self =
        Self { compatible: 0, read_only: 0, incompatible: FORMAT_2 | ENCRYPTION };

    pub fn is_encrypted(self) -> bool {
        self.incompatible & ENCRYPTION != 0
    }

    pub fn of(version: FormatVersion) -> Self {
        Self {
            incompatible: if version >= FormatVersion::V2 { FORMAT_2 } else { 0 },
            ..Self::default()
        }
    }

    pub fn version(self) -> FormatVersion {
        if self.incompatible & FORMAT_2 == 0 { FormatVersion::V1 } else { FormatVersion::V2 }
    }

    pub fn unknown_incompatible(self) -> u64 {
        self.incompatible & !(FORMAT_2 | ENCRYPTION)
    }

    pub fn union(self, other: Self) -> Self {
        Self {
            compatible: self.compatible | other.compatible,
            read_only: self.read_only | other.read_only,
            incompatible: self.incompatible | other.incompatible,
        }
    }
}

/// Serde for [`Geometry`], kept out of the public API. Reading checks the rules.
pub mod stored_geometry {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::code::Geometry;

    #[derive(Serialize, Deserialize)]
    struct StoredGeometry {
        n: usize,
        k: usize,
        d: usize,
        h: usize,
    }

    pub fn serialize<S: Serializer>(geometry: &Geometry, to: S) -> Result<S::Ok, S::Error> {
        let g = geometry;
        StoredGeometry { n: g.n(), k: g.k(), d: g.d(), h: g.h() }.serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Geometry, D::Error> {
        let StoredGeometry { n, k, d, h } = StoredGeometry::deserialize(from)?;
        Geometry::new(n, k, d, h).map_err(D::Error::custom)
    }
}
