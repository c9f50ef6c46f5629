//! What the paper's formulas say of a geometry, also of one that is too large to format.

use anyhow::{Context, Result};
use plotters::prelude::*;

use crate::code::Geometry;
use crate::prelude::*;

/// They keep the rules of [`Geometry`], except perhaps that on the number of symbols.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Parameters {
    pub n: usize,
    pub k: usize,
    pub d: usize,
    pub h: usize,
}

impl From<[usize; 4]> for Parameters {
    fn from([n, k, d, h]: [usize; 4]) -> Self {
        Self { n, k, d, h }
    }
}

impl From<Geometry> for Parameters {
    fn from(geometry: Geometry) -> Self {
        [geometry.n(), geometry.k(), geometry.d(), geometry.h()].into()
    }
}

impl Parameters {
    /// The paper's N. It can exceed any integer, and even a float.
    pub fn shard_symbols(self) -> f64 {
        (self.d - self.k + self.h) as f64 * ((self.d - self.k + 1) as f64).powi(self.n as i32)
    }

    pub fn symbols_as_text(self) -> String {
        match self.shard_symbols() {
            ..1e9 => self.shard_symbols().to_string(),
            _ => format!("{}*{}^{}", self.d - self.k + self.h, self.d - self.k + 1, self.n),
        }
    }

    /// The least that any code can move for each byte rebuilt, with `d` helpers or all that are left.
    pub fn cut_set_bound(self, lost: usize) -> f64 {
        let helpers = self.d.min(self.n - lost);
        (helpers + lost - 1) as f64 / (helpers - self.k + lost) as f64
    }

    /// Reed-Solomon's, if one new disk decodes and forwards.
    pub fn one_forwards(self, lost: usize) -> f64 {
        (self.k + lost - 1) as f64 / lost as f64
    }

    /// What this code moves. Fewer than `h` disks cooperate on only some of a shard's instances.
    pub fn traffic(self, lost: usize) -> f64 {
        if lost > self.h {
            return self.one_forwards(lost);
        }
        let together = (self.d - self.k + lost) as f64 / (self.d - self.k + self.h) as f64;
        together * self.cut_set_bound(lost)
            + (1.0 - together) * self.cut_set_bound(1).min(self.one_forwards(lost))
    }

    pub fn write_svg(self, file: &Path) -> Result<()> {
        let mut svg = String::new();
        self.draw(&mut svg).context("cannot draw the chart")?;
        std::fs::write(file, svg).with_context(|| format!("cannot write {file:?}"))
    }

    fn draw(self, svg: &mut String) -> Result<()> {
        let Self { n, k, d, h } = self;
        let (area, losses) =
            (SVGBackend::with_string(svg, (640, 420)).into_drawing_area(), 1..=n - k);
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(format!("Repair traffic, n={n}, k={k}, d={d}, h={h}"), ("sans-serif", 20))
            .margin(15)
            .x_label_area_size(45)
            .y_label_area_size(55)
            .build_cartesian_2d((1..(n - k).max(2)).into_segmented(), 0.0..k as f64 * 1.1)?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc("disks lost")
            .y_desc("bytes moved for each byte rebuilt")
            .label_style(("sans-serif", 15));
        mesh.disable_x_mesh().light_line_style(TRANSPARENT).draw()?;
        let lines: [(_, _, &dyn Fn(usize) -> f64); 4] = [
            ("Reed-Solomon, each decodes", RGBColor(213, 94, 0).stroke_width(2), &|_| k as f64),
            ("Reed-Solomon, one forwards", RGBColor(230, 159, 0).stroke_width(2), &|lost| {
                self.one_forwards(lost)
            }),
            ("coopfs", RGBColor(0, 114, 178).stroke_width(4), &|lost| self.traffic(lost)),
            ("cut-set bound", BLACK.stroke_width(1), &|lost| self.cut_set_bound(lost)),
        ];
        for (name, style, traffic) in lines {
            let points = losses.clone().map(|lost| (SegmentValue::CenterOf(lost), traffic(lost)));
            let line = chart
                .draw_series(LineSeries::new(points, style).point_size(style.stroke_width + 1))?;
            line.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::LowerLeft)
            .label_font(("sans-serif", 15))
            .draw()?;
        Ok(area.present()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stripes::predict_traffic;

    #[test]
    fn the_formula_gives_what_plans_move_and_meets_the_bound_for_one_and_for_h() {
        for [n, k, d, h] in
            [[8, 5, 6, 2], [6, 4, 5, 1], [6, 3, 3, 2], [8, 4, 5, 3], [7, 2, 4, 3], [8, 3, 4, 4]]
        {
            let (geometry, formula) =
                (Geometry::new(n, k, d, h).unwrap(), Parameters { n, k, d, h });
            assert_eq!(formula.shard_symbols(), geometry.shard_symbols() as f64);
            for lost in 1..=n - k {
                let (planned, _) = predict_traffic(geometry, lost).unwrap();
                let moved = planned.moved_bytes() as f64 / planned.rebuilt_bytes as f64;
                assert!((formula.traffic(lost) - moved).abs() < 1e-9, "{geometry}, {lost} lost");
                let excess = moved - formula.cut_set_bound(lost);
                assert!(
                    excess > -1e-9 && (excess < 1e-9 || ![1, h].contains(&lost)),
                    "{geometry}, {lost} lost"
                );
            }
        }
    }
}
