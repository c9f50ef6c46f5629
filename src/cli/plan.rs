//! The geometries that suit a number of disks, and what their repairs cost.

use std::fmt::Display;

use anyhow::{Result, ensure};
use itertools::iproduct;

use super::geometry::GeometryArgs;
use super::geometry::losses_that_stop_writes;
use super::text::{UsageError, size, table};
use super::theory::Parameters;
use crate::admin::status::warnings;
use crate::code::{Geometry, GeometryError};
use crate::devices::placement::{Bottleneck, Disk, Usable};
use crate::format::{MAX_SLOTS, stored_geometry};
use crate::prelude::*;
use crate::stripes::{predict_traffic, stripe_capacity};
use crate::volume::limit_of_blank;

const VERSION: u32 = 1;
const MAX_PARITIES: usize = 4;

/// Fields may be added, but never changed.
#[derive(Serialize)]
pub struct Plan {
    version: u32,
    disks: usize,
    geometries: Vec<Choice>,
    too_large: Vec<TooLarge>,
    /// The one that `format` would make of the flags, or would refuse.
    #[serde(skip)]
    pub asked: Parameters,
    #[serde(skip)]
    pub refusal: Option<GeometryError>,
}

/// A code that exists, and whose shards have too many symbols for `format`. Its figures are the paper's.
#[derive(Serialize)]
struct TooLarge {
    geometry: Parameters,
    /// Null if no float is large enough.
    shard_symbols: f64,
    capacity: f64,
    one_lost: Bounds,
    h_lost: Bounds,
}

#[derive(Serialize)]
struct Bounds {
    cut_set_bound: f64,
    reed_solomon: Baseline,
}

impl TooLarge {
    fn of(geometry: Parameters) -> Self {
        let (k, shard_symbols) = (geometry.k as f64, geometry.shard_symbols());
        let [one_lost, h_lost] = [1, geometry.h].map(|lost| Bounds {
            cut_set_bound: geometry.cut_set_bound(lost),
            reed_solomon: Baseline {
                one_forwards: geometry.one_forwards(lost),
                each_decodes: k,
                disk_reads: k / lost as f64,
            },
        });
        Self { geometry, shard_symbols, capacity: k / geometry.n as f64, one_lost, h_lost }
    }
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
    shard_symbols: usize,
    one_lost: RepairCost,
    h_lost: RepairCost,
    /// Whether any repair moves less than Reed-Solomon's would.
    gains: bool,
    /// There if the disks' sizes were given.
    #[serde(flatten)]
    usable: Option<Usable>,
}

/// Per byte rebuilt, for full stripes.
#[derive(Serialize)]
struct RepairCost {
    traffic: f64,
    cut_set_bound: f64,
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
        Ok(Self {
            traffic,
            cut_set_bound: Parameters::from(geometry).cut_set_bound(lost),
            disk_reads,
            reed_solomon,
        })
    }

    fn gains(&self) -> bool {
        self.traffic < self.reed_solomon.one_forwards
    }
}

/// Says what keeps the disks from holding more.
pub fn explain(
    Usable { unusable_bytes, limited_by, underused_disks, .. }: &Usable,
    geometry: Geometry,
) -> String {
    let unused =
        format!("{} of {} cannot be used", size(*unusable_bytes), warnings::disks(underused_disks));
    match limited_by {
        Bottleneck::Nothing => "all disks fill up".into(),
        Bottleneck::Width => format!(
            "{unused}, since each stripe needs {} disks and the others are smaller",
            geometry.n()
        ),
        Bottleneck::Domains => format!(
            "{unused}, since each stripe is spread over the domains and the others are smaller"
        ),
    }
}

impl Plan {
    /// Flags ask for the one geometry that `format` would make of them.
    pub fn new(count: usize, sizes: &[u64], shape: GeometryArgs) -> Result<Self> {
        ensure!(count <= MAX_SLOTS, UsageError(format!("a pool has at most {MAX_SLOTS} disks")));
        let limit = |at: usize| sizes.get(at).map_or(0, |&size| limit_of_blank(size));
        let disks = Disk::blank((0..count).map(|at| (at, limit(at))));
        let asked = match shape.on(&disks) {
            Ok(asked) => asked,
            Err(error) => {
                let refusal: GeometryError = error.downcast()?;
                let asked = refusal.too_large().ok_or(refusal.clone())?.into();
                let (geometries, too_large) = (Vec::new(), vec![TooLarge::of(asked)]);
                return Ok(Self {
                    version: VERSION,
                    disks: count,
                    geometries,
                    too_large,
                    asked,
                    refusal: Some(refusal),
                });
            }
        };
        let default = GeometryArgs::default().on(&disks)?;
        let is_open = GeometryArgs { width: None, ..shape } == GeometryArgs::default();
        let mut geometries = if is_open { sensible(asked) } else { vec![asked] };
        if shape == GeometryArgs::default() {
            geometries.extend(roomier(&disks, default));
        }
        let choice = |geometry: Geometry| {
            let (one_lost, h_lost) =
                (RepairCost::of(geometry, 1)?, RepairCost::of(geometry, geometry.h())?);
            anyhow::Ok(Choice {
                geometry,
                default: geometry == default,
                capacity: geometry.k() as f64 / geometry.n() as f64,
                losses_survived: geometry.r(),
                losses_that_stop_writes: losses_that_stop_writes(geometry),
                stripe_bytes: stripe_capacity(geometry),
                shard_symbols: geometry.shard_symbols(),
                gains: one_lost.gains() || h_lost.gains(),
                usable: (!sizes.is_empty()).then(|| Usable::of(&disks, geometry)),
                one_lost,
                h_lost,
            })
        };
        // What would save traffic where the listed ones cannot.
        let wider = geometries.iter().filter(|it| is_open && it.d() == it.k());
        let wider = wider.filter_map(|it| {
            Geometry::new(it.n(), it.k(), it.k() + 1, (it.r() - 1).min(2)).err()?.too_large()
        });
        Ok(Self {
            version: VERSION,
            disks: count,
            too_large: wider.unique().map(|it| TooLarge::of(it.into())).collect(),
            asked: asked.into(),
            refusal: None,
            geometries: geometries.into_iter().map(choice).try_collect()?,
        })
    }
}

/// A narrower stripe with as many parities, if one gets more out of these disks.
fn roomier(disks: &[Disk], default: Geometry) -> Option<Geometry> {
    let with_width = |n: usize| {
        GeometryArgs { width: Some(n), ..GeometryArgs::default() }.instead_of(default).ok()
    };
    let best = (2..=default.n())
        .filter_map(with_width)
        .max_by_key(|&it| Usable::of(disks, it).usable_bytes);
    best.filter(|&best| best != default)
}

/// For each number of parities: what `format` makes of it, and each group size with one more helper
/// than Reed-Solomon has, as far as `format` would take one.
fn sensible(default: Geometry) -> Vec<Geometry> {
    let n = default.n();
    let data = (1..=MAX_PARITIES.min(n / 2).max(default.r())).map(|parities| Some(n - parities));
    let shapes = iproduct!(data, [None, Some(2), Some(3)]).filter_map(|(data, repair_group)| {
        let geometry =
            GeometryArgs { data, repair_group, ..GeometryArgs::default() }.ranked(n).ok()?[0];
        let is_wanted = match repair_group {
            None => true,
            // The runner-up, since with two parities only a group of one leaves room for that helper.
            Some(2) => geometry.r() == 2,
            Some(_) => geometry.d() > geometry.k(),
        };
        is_wanted.then_some(geometry)
    });
    shapes.unique().collect()
}

impl Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let flags = |Parameters { n, k, d, h }, mark: &str| {
            let width = if n < self.disks { format!("-n {n} ") } else { String::new() };
            format!("{width}-k {k} -d {d} --repair-group {h}{mark}")
        };
        let name =
            |choice: &Choice| flags(choice.geometry.into(), if choice.default { " *" } else { "" });
        let percent = |share: f64| format!("{:.0}%", (100.0 * share).floor());
        let overview = self.geometries.iter().map(|choice| {
            let gain = if choice.gains { "saves traffic" } else { "gains nothing" };

            let stripe = size(choice.stripe_bytes as u64);
            let [survived, stop] =
                [choice.losses_survived, choice.losses_that_stop_writes].map(|it| it.to_string());
            let stop = if choice.geometry.n() < self.disks { "-".into() } else { stop };
            vec![
                name(choice),
                percent(choice.capacity),
                survived,
                stop,
                stripe,
                choice.shard_symbols.to_string(),
                gain.into(),
            ]
        });
        let overview = overview.chain(self.too_large.iter().map(
            |&TooLarge { geometry, capacity, .. }| {
                let (survived, none) = ((geometry.n - geometry.k).to_string(), || "-".into());
                vec![
                    flags(geometry, " !"),
                    percent(capacity),
                    survived,
                    none(),
                    none(),
                    geometry.symbols_as_text(),
                    "too large".into(),
                ]
            },
        ));
        let headings = [
            "flags for format",
            ">capacity",
            ">may fail",
            ">writes stop at",
            ">stripe",
            ">symbols",
            "cooperation",
        ];
        writeln!(f, "{}", table(&headings, overview))?;

        let sized = self.geometries.iter().filter_map(|choice| {
            let usable = choice.usable.as_ref()?;
            Some(vec![name(choice), size(usable.usable_bytes), explain(usable, choice.geometry)])
        });
        if let rows @ [_, ..] = &sized.collect_vec()[..] {
            writeln!(f, "\n{}", table(&["flags for format", ">usable", "limit"], rows.to_vec()))?;
        }
        let costs = self.geometries.iter().flat_map(|choice| {
            let costs = [(1, &choice.one_lost), (choice.geometry.h(), &choice.h_lost)];
            costs.into_iter().unique_by(|(lost, _)| *lost).map(|(lost, cost)| {
                let Baseline { one_forwards, each_decodes, disk_reads } = cost.reed_solomon;
                let start =
                    [if lost == 1 { name(choice) } else { String::new() }, lost.to_string()];
                let figures = [
                    cost.traffic,
                    cost.cut_set_bound,
                    one_forwards,
                    each_decodes,
                    cost.disk_reads,
                    disk_reads,
                ];
                start.into_iter().chain(figures.map(|figure| format!("{figure:.2}"))).collect()
            })
        });
        let costs = costs.chain(self.too_large.iter().flat_map(|it| {
            let costs = [(1, &it.one_lost), (it.geometry.h, &it.h_lost)]
                .into_iter()
                .unique_by(|(lost, _)| *lost);
            costs.map(|(lost, Bounds { cut_set_bound: bound, reed_solomon: theirs })| {
                let start = [
                    if lost == 1 { flags(it.geometry, " !") } else { String::new() },
                    lost.to_string(),
                ];
                let figures = [
                    Some(*bound),
                    Some(*bound),
                    Some(theirs.one_forwards),
                    Some(theirs.each_decodes),
                    None,
                    Some(theirs.disk_reads),
                ];
                start
                    .into_iter()
                    .chain(figures.map(|figure| figure.map_or("-".into(), |it| format!("{it:.2}"))))
                    .collect()
            })
        }));
        let headings = [
            "per byte rebuilt",
            ">lost",
            ">traffic",
            ">bound",
            ">RS fwd",
            ">RS each",
            ">reads",
            ">RS reads",
        ];
        writeln!(f, "\n{}\n", table(&headings, costs))?;
        if self.geometries.iter().any(|choice| choice.default) {
            writeln!(f, "* is the default.")?;
        }
        if !self.too_large.is_empty() {
            writeln!(
                f,
                "! is too large to format: a shard has too many symbols. Its traffic is the paper's."
            )?;
        }
        writeln!(
            f,
            "The bound is the cut-set bound, the least that any code moves with d helpers.\n\
             RS is Reed-Solomon: one new disk decodes and forwards (fwd), or each decodes.\n\
             With d = k the code is Reed-Solomon, and with k = 1 a mirror. Saved traffic\n\
             counts only if links are the bottleneck; local disks are bound by their reads."
        )
    }
}
