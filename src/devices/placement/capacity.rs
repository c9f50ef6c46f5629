//! What a set of disks can hold, and what keeps that below the sum of their sizes.

use super::Disk;
use super::spread::Spread;
use crate::code::Geometry;
use crate::format::Slot;
use crate::prelude::*;

/// A disk counts as full if it is left with less than this part of its limit.
const NEGLIGIBLE_PART: f64 = 0.03;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Usable {
    /// Of users' data.
    pub usable_bytes: u64,
    /// Of the disks' space, which no stripe can use.
    pub unusable_bytes: u64,
    pub limited_by: Bottleneck,
    /// Those that are not full when the pool is.
    pub underused_disks: Vec<Slot>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bottleneck {
    /// All disks fill up.
    Nothing,
    /// Each stripe needs `n` disks, and too few are as large as the largest.
    Width,
    /// No domain may hold much of a stripe, and some have far more space than the others.
    Domains,
}

impl Usable {
    pub fn of(disks: &[Disk], geometry: Geometry) -> Self {
        let (spread, limit) = (Spread::tightest(disks, geometry), |disk: &Disk| disk.room.limit);
        let each = spread.capacity(disks, limit);
        let shares = spread.shares(disks, limit).unwrap_or_else(|| vec![0.0; disks.len()]);
        let is_underused = |disk: &&Disk| {
            shares[disk.slot.index()] * (each as f64) < limit(disk) as f64 * (1.0 - NEGLIGIBLE_PART)
        };
        let open = disks.iter().filter(|disk| disk.is_open());
        let underused_disks = open.clone().filter(is_underused).map(|disk| disk.slot).collect_vec();
        let unspread = Spread { per_domain: spread.width, ..spread }.capacity(disks, limit);
        let all = open.fold(0, |sum, disk| limit(disk).saturating_add(sum));
        Self {
            usable_bytes: each.saturating_mul(geometry.k() as u64),
            unusable_bytes: all.saturating_sub(each.saturating_mul(geometry.n() as u64)),
            limited_by: match underused_disks.is_empty() {
                true => Bottleneck::Nothing,
                false if each < unspread => Bottleneck::Domains,
                false => Bottleneck::Width,
            },
            underused_disks,
        }
    }
}
