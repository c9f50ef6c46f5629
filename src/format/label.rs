//! The label, by which a disk is known wherever it turns up.

use super::frame::Framed;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub disk: DiskId,
    pub generation: Generation,
    /// What stripes' records call this disk. A copy that takes a working disk's place keeps it.
    pub holder: Generation,
}

/// Bit sets, by what a release that does not know a bit may do. None is defined yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features {
    pub compatible: u64,
    pub read_only: u64,
    pub incompatible: u64,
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
