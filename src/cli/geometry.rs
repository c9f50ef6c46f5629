//! Turns the flags for a geometry into one, and chooses what they leave out.

use anyhow::{Result, ensure};
use clap::Args;
use itertools::iproduct;

use super::text::UsageError;
use crate::code::Geometry;
use crate::devices::placement::{Disk, choose_seats, domains_survived};
use crate::format::WriteMargin;
use crate::prelude::*;
use crate::stripes::predict_traffic;

/// Up to this many disks, a stripe is as wide as the pool unless `-n` says otherwise.
const MAX_WHOLE_WIDTH: usize = 14;
const USUAL_WIDTH: usize = 12;
/// Those of the widest usual geometry. With more, each is too small to be fast.
const MAX_SYMBOLS: usize = 3 << MAX_WHOLE_WIDTH;

#[derive(Args, Clone, Copy, Default, PartialEq)]
pub struct GeometryArgs {
    /// Disks that each stripe lies on [default: all, or 12 of more than 14]
    #[arg(short = 'n', long, value_name = "N")]
    pub width: Option<usize>,
    /// Disks' worth of data in a stripe; the others may be lost [default: n-3]
    #[arg(short = 'k', long, value_name = "K")]
    pub data: Option<usize>,
    /// Disks that help in a repair [default: k+1]
    #[arg(short = 'd', long, value_name = "D")]
    pub helpers: Option<usize>,
    /// Disks that are repaired together at the least traffic [default: 2, or 1 with two parities]
    #[arg(long, value_name = "H")]
    pub repair_group: Option<usize>,
}

impl GeometryArgs {
    /// For a new pool on these disks.
    pub fn on(self, disks: &[Disk]) -> Result<Geometry> {
        let count = disks.len();
        let width = match self.width {
            None if self == Self::default() && count > MAX_WHOLE_WIDTH => usual_width(disks),
            width => width.unwrap_or(count),
        };
        let too_wide =
            format!("a stripe of width {width} needs as many disks, and there are {count}");
        ensure!(width <= count, UsageError(too_wide));
        Ok(self.ranked(width)?[0])
    }

    /// For a pool that has the `old` geometry. It keeps its width and its parities unless told otherwise.
    pub fn instead_of(self, old: Geometry) -> Result<Geometry> {
        let width = self.width.unwrap_or(old.n());
        let data = self.data.unwrap_or(width.saturating_sub(old.r()));
        let is_as_before =
            (width, data, self.helpers, self.repair_group) == (old.n(), old.k(), None, None);
        Ok(if is_as_before { old } else { Self { data: Some(data), ..self }.ranked(width)?[0] })
    }

    /// The geometries of this width that the flags allow, the cheapest to repair first. There is a choice
    /// only where the usual one would be plain Reed-Solomon.
    pub fn ranked(self, n: usize) -> Result<Vec<Geometry>> {
        let usual = Geometry::with_defaults(n, self.data, self.helpers, self.repair_group)?;
        let (k, given_or) = (usual.k(), |given: Option<usize>| given.map_or(1..=n, |it| it..=it));
        let others = iproduct!(given_or(self.helpers), given_or(self.repair_group))
            .filter_map(|(d, h)| Geometry::new(n, k, d, h).ok())
            .filter(|other| {
                usual.d() == k && other.d() > k && other.shard_symbols() <= MAX_SYMBOLS
            });
        let mut all = [usual].into_iter().chain(others).collect_vec();
        all.sort_by_cached_key(|&geometry| one_disk_traffic(geometry).to_bits());
        Ok(all)
    }
}

/// The bytes that the repair of one disk moves for each that it rebuilds.
pub fn one_disk_traffic(geometry: Geometry) -> f64 {
    predict_traffic(geometry, 1)
        .map_or(f64::INFINITY, |(it, _)| it.moved_bytes() as f64 / it.rebuilt_bytes as f64)
}

pub fn losses_that_stop_writes(geometry: Geometry) -> usize {
    geometry.n() + 1 - WriteMargin::default().quorum(geometry)
}

/// How many domains may fail if a stripe is spread as evenly as can be, and may lose `margin` shards.
pub fn domains_that_may_fail(disks: &[Disk], geometry: Geometry, margin: usize) -> usize {
    domains_survived(disks, choose_seats(disks, geometry, &BTreeSet::new()).into_iter(), margin)
}

/// The widest that leaves a write quorum without any one domain, if any does.
fn usual_width(disks: &[Disk]) -> usize {
    let stays_writable = |&n: &usize| {
        let geometry = Geometry::with_defaults(n, None, None, None);
        geometry
            .is_ok_and(|it| domains_that_may_fail(disks, it, losses_that_stop_writes(it) - 1) > 0)
    };
    (2..=USUAL_WIDTH).rev().find(stays_writable).unwrap_or(USUAL_WIDTH)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers(geometry: Result<Geometry>) -> (usize, usize, usize, usize) {
        geometry.map(|it| (it.n(), it.k(), it.d(), it.h())).unwrap()
    }

    #[test]
    fn defaults_keep_what_saves_traffic_and_otherwise_repair_most_cheaply() {
        let with = |width, data| GeometryArgs { width, data, ..GeometryArgs::default() };
        for (flags, disks, domains, wanted) in [
            (with(None, None), 8, 8, (8, 5, 6, 2)),
            (with(None, None), 14, 2, (14, 11, 12, 2)),
            (with(None, Some(4)), 6, 6, (6, 4, 5, 1)),
            (GeometryArgs { repair_group: Some(2), ..with(None, Some(4)) }, 6, 6, (6, 4, 4, 2)),
            (with(None, Some(1)), 3, 3, (3, 1, 1, 2)),
            (with(None, Some(13)), 16, 16, (16, 13, 13, 2)),
            (with(None, None), 15, 15, (12, 9, 10, 2)),
            (with(None, None), 16, 1, (12, 9, 10, 2)),
            (with(None, None), 16, 4, (8, 5, 6, 2)),
            (with(None, None), 20, 5, (10, 7, 8, 2)),
            (with(Some(8), None), 30, 30, (8, 5, 6, 2)),
        ] {
            let disks = Disk::blank((0..disks).map(|disk| (disk % domains, 1)));
            assert_eq!(numbers(flags.on(&disks)), wanted);
        }
        let old = Geometry::new(6, 4, 4, 2).unwrap();
        assert_eq!(numbers(with(None, None).instead_of(old)), (6, 4, 4, 2));
        assert_eq!(numbers(with(Some(8), None).instead_of(old)), (8, 6, 7, 1));
        assert_eq!(numbers(with(None, Some(3)).instead_of(old)), (6, 3, 4, 2));
    }
}
