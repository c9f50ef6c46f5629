//! The geometries that suit a number of disks, and what their repairs cost.

use std::fmt::Display;

use anyhow::Result;
use itertools::iproduct;

use super::args::GeometryArgs;
use super::text::{size, table};
use crate::code::Geometry;
use crate::devices::write_quorum;
use crate::format::stored_geometry;
use crate::prelude::*;
use crate::stripes::{predict_traffic, stripe_capacity};

const VERSION: u32 = 1;
const MAX_PARITIES: usize = 4;

/// Fields may be added, but never changed.
#[derive(Serialize)]
pub struct Plan {
    version: u32,
    geometries: Vec<Choice>,
}

#[derive(Serialize)]
struct Choice {
    #[serde(with = "stored_geometry")]
    geometry: Geometry,
    /// Whether `format` takes it when given no flags.
    default: bool,
    /// The share of the disks that holds data.
    capacity: f64,
    losses_survived: usize,
    losses_that_stop_writes: usize,
    stripe_bytes: usize,
    one_lost: RepairCost,
    h_lost: RepairCost,
    /// Whether any repair moves less than Reed-Solomon's would.
    gains: bool,
}

/// Per byte rebuilt, for full stripes.
#[derive(Serialize)]
struct RepairCost {
    traffic: f64,
    disk_reads: f64,
    reed_solomon: Baseline,
}

#[derive(Serialize)]
struct Baseline {
    one_forwards: f64,
    each_decodes: f64,
    /// If each helper reads its shard only once.
    disk_reads: f64,
}

impl RepairCost {
    fn of(geometry: Geometry, lost: usize) -> Result<Self> {
        let (ours, theirs) = predict_traffic(geometry, lost)?;
        let per_byte = |bytes: u64| bytes as f64 / ours.rebuilt_bytes as f64;
        let reed_solomon = Baseline {
            one_forwards: per_byte(theirs.one_forwards_bytes),
            each_decodes: per_byte(theirs.each_decodes_bytes),
            disk_reads: geometry.k() as f64 / lost as f64,
        };
        let (traffic, disk_reads) = (per_byte(ours.moved_bytes()), per_byte(ours.disk_read_bytes));
        Ok(Self { traffic, disk_reads, reed_solomon })
    }

    fn gains(&self) -> bool {
        self.traffic < self.reed_solomon.one_forwards
    }
}

pub fn losses_that_stop_writes(geometry: Geometry) -> usize {
    geometry.n() + 1 - write_quorum(geometry)
}

impl Plan {
    /// Flags ask for the one geometry that `format` would make of them.
    pub fn new(disks: usize, shape: GeometryArgs) -> Result<Self> {
        let (asked, default) = (shape.on(disks)?, GeometryArgs::default().on(disks)?);
        let geometries =
            if shape == GeometryArgs::default() { sensible(default) } else { vec![asked] };
        let choice = |geometry: Geometry| {
            let (one_lost, h_lost) =
                (RepairCost::of(geometry, 1)?, RepairCost::of(geometry, geometry.h())?);
            anyhow::Ok(Choice {
                geometry,
                default: geometry == default,
                capacity: geometry.k() as f64 / disks as f64,
                losses_survived: geometry.r(),
                losses_that_stop_writes: losses_that_stop_writes(geometry),
                stripe_bytes: stripe_capacity(geometry),
                gains: one_lost.gains() || h_lost.gains(),
                one_lost,
                h_lost,
            })
        };
        Ok(Self { version: VERSION, geometries: geometries.into_iter().map(choice).try_collect()? })
    }
}

/// For each number of parities: what `format` makes of it, and each group size with one more helper
/// than Reed-Solomon has, as far as `format` would take one.
fn sensible(default: Geometry) -> Vec<Geometry> {
    let n = default.n();
    let data = (1..=MAX_PARITIES.min(n / 2).max(default.r())).map(|parities| Some(n - parities));
    let shapes = iproduct!(data, [None, Some(1), Some(3)]).filter_map(|(data, repair_group)| {
        let geometry = GeometryArgs { data, helpers: None, repair_group }.on(n).ok()?;
        let is_wanted = match repair_group {
            None => true,
            // With two parities, only a group of one leaves room for that helper.
            Some(1) => geometry.r() == 2 && geometry.d() > geometry.k(),
            Some(_) => geometry.d() > geometry.k(),
        };
        is_wanted.then_some(geometry)
    });
    shapes.unique().collect()
}

impl Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = |Choice { geometry: g, default, .. }: &Choice| {
            let mark = if *default { " *" } else { "" };
            format!("-k {} -d {} --repair-group {}{mark}", g.k(), g.d(), g.h())
        };
        let overview = self.geometries.iter().map(|choice| {
            let gain = if choice.gains { "saves traffic" } else { "gains nothing" };
            let capacity = format!("{:.0}%", (100.0 * choice.capacity).floor());
            let stripe = size(choice.stripe_bytes as u64);
            let [survived, stop] =
                [choice.losses_survived, choice.losses_that_stop_writes].map(|it| it.to_string());
            vec![name(choice), capacity, survived, stop, stripe, gain.into()]
        });
        let headings = [
            "flags for format",
            ">capacity",
            ">may fail",
            ">writes stop at",
            ">stripe",
            "cooperation",
        ];
        writeln!(f, "{}", table(&headings, overview))?;

        let costs = self.geometries.iter().flat_map(|choice| {
            let costs = [(1, &choice.one_lost), (choice.geometry.h(), &choice.h_lost)];
            costs.into_iter().unique_by(|(lost, _)| *lost).map(|(lost, cost)| {
                let Baseline { one_forwards, each_decodes, disk_reads } = cost.reed_solomon;
                let start =
                    [if lost == 1 { name(choice) } else { String::new() }, lost.to_string()];
                let figures =
                    [cost.traffic, one_forwards, each_decodes, cost.disk_reads, disk_reads];
                start.into_iter().chain(figures.map(|figure| format!("{figure:.2}"))).collect()
            })
        });
        let headings =
            ["per byte rebuilt", ">lost", ">traffic", ">RS fwd", ">RS each", ">reads", ">RS reads"];
        writeln!(f, "\n{}\n", table(&headings, costs))?;
        if self.geometries.iter().any(|choice| choice.default) {
            writeln!(f, "* is the default.")?;
        }
        writeln!(
            f,
            "RS is Reed-Solomon: one new disk decodes and forwards (fwd), or each decodes.\n\
             With d = k the code is Reed-Solomon, and with k = 1 a mirror. Saved traffic\n\
             counts only if links are the bottleneck; local disks are bound by their reads."
        )
    }
}
