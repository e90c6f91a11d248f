//! SVG plots. Each brings its own white ground, so it reads the same on light and dark pages.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::case::{History, Load, Strategy};
use super::measure::Outcome;
use super::metrics::METRICS;
use crate::output::figure;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const WIDTH: u32 = 780;
const HEADER: u32 = 44;
const INK: RGBColor = RGBColor(0x24, 0x29, 0x2f);
const GRID: RGBColor = RGBColor(0xe4, 0xe7, 0xeb);

/// Blue and orange, which stay apart under colour blindness.
fn colour(strategy: Strategy) -> RGBColor {
    match strategy {
        Strategy::Leveled => RGBColor(0x00, 0x72, 0xb2),
        Strategy::Tiered => RGBColor(0xe6, 0x8a, 0x00),
    }
}

fn text(size: u32, anchor: HPos) -> TextStyle<'static> {
    font(size).pos(Pos::new(anchor, VPos::Center))
}

fn font(size: u32) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&INK)
}

/// The outcomes, and the cases along each direction of a plot.
pub struct Plots<'a> {
    pub outcomes: &'a [Outcome],
    pub strategies: &'a [Strategy],
    pub loads: &'a [Load],
    pub histories: &'a [History],
}

impl Plots<'_> {
    pub fn draw(&self, dir: &Path) -> Result<()> {
        let loads = self.loads.len() as u32;
        let title = "Disk size in MiB, over the seconds of the load";
        self.sheet(dir, "disk-size", title, 175 * loads, |area| self.disk_sizes(area))?;
        for metric in METRICS {
            if let Some((name, title)) = metric.plot {
                self.sheet(dir, name, title, 36 + 48 * loads, |area| self.bars(area, metric.of))?;
            }
        }
        Ok(())
    }

    /// One file: the title and the legend, and below them what `body` draws.
    fn sheet(
        &self,
        dir: &Path,
        name: &str,
        title: &str,
        height: u32,
        body: impl FnOnce(&Area) -> Result<()>,
    ) -> Result<()> {
        let path = dir.join(format!("{name}.svg"));
        let sheet = SVGBackend::new(&path, (WIDTH, HEADER + height)).into_drawing_area();
        sheet.fill(&WHITE)?;
        sheet.draw_text(title, &text(21, HPos::Left), (14, 23))?;
        for (x, &strategy) in (WIDTH as i32 - 180..).step_by(92).zip(self.strategies) {
            sheet.draw(&Rectangle::new([(x, 16), (x + 14, 30)], colour(strategy).filled()))?;
            sheet.draw_text(strategy.title(), &text(17, HPos::Left), (x + 20, 23))?;
        }
        body(&sheet.margin(HEADER, 0, 0, 0))?;
        sheet.present().with_context(|| format!("writing {}", path.display()))
    }

    fn of(&self, load: Load, history: History) -> impl Iterator<Item = &Outcome> {
        self.outcomes.iter().filter(move |o| o.case.load == load && o.case.history == history)
    }

    /// A panel for each load and history. The panels of one load share their scales.
    fn disk_sizes(&self, area: &Area) -> Result<()> {
        for (row, &load) in area.split_evenly((self.loads.len(), 1)).iter().zip(self.loads) {
            let points = self
                .outcomes
                .iter()
                .filter(|o| o.case.load == load)
                .flat_map(|o| &o.disk_over_time);
            let (seconds, size) =
                points.fold((1e-3f64, 1e-3f64), |a, b| (a.0.max(b.0), a.1.max(b.1)));
            for (panel, &history) in
                row.split_evenly((1, self.histories.len())).iter().zip(self.histories)
            {
                let caption = format!("{}, {}", load.title(), history.title());
                panel.draw_text(&caption, &text(17, HPos::Left), (46, 12))?;
                let mut chart = ChartBuilder::on(panel)
                    .margin_top(26)
                    .margin_right(14)
                    .x_label_area_size(30)
                    .y_label_area_size(46)
                    .build_cartesian_2d(0.0..seconds, 0.0..size * 1.05)?;
                let tick = |value: &f64| format!("{}", (value * 1e3).round() / 1e3);
                chart
                    .configure_mesh()
                    .x_labels(5)
                    .y_labels(5)
                    .max_light_lines(0)
                    .bold_line_style(GRID)
                    .axis_style(INK)
                    .label_style(font(15))
                    .x_label_formatter(&tick)
                    .y_label_formatter(&tick)
                    .draw()?;
                for outcome in self.of(load, history) {
                    let style = colour(outcome.case.strategy).stroke_width(2);
                    chart.draw_series(LineSeries::new(
                        outcome.disk_over_time.iter().copied(),
                        style,
                    ))?;
                }
            }
        }
        Ok(())
    }

    /// A row for each load and a column for each history, with a labelled bar for each strategy.
    /// All bars share one scale.
    fn bars(&self, area: &Area, value: fn(&Outcome) -> f64) -> Result<()> {
        let longest = self.outcomes.iter().map(value).fold(f64::MIN_POSITIVE, f64::max);
        let (names, columns) = area.split_horizontally(112);
        let rows = || (30..).step_by(48).zip(self.loads);
        for (top, load) in rows() {
            names.draw_text(load.title(), &text(17, HPos::Right), (102, top + 18))?;
        }
        for (column, &history) in
            columns.split_evenly((1, self.histories.len())).iter().zip(self.histories)
        {
            let room = f64::from(column.dim_in_pixel().0 - 62);
            column.draw_text(history.title(), &text(17, HPos::Left), (0, 13))?;
            for (top, &load) in rows() {
                for (y, outcome) in (top..).step_by(18).zip(self.of(load, history)) {
                    let end = 1 + (room * value(outcome) / longest) as i32;
                    column.draw(&Rectangle::new(
                        [(0, y), (end, y + 16)],
                        colour(outcome.case.strategy).filled(),
                    ))?;
                    column.draw_text(
                        &figure(value(outcome)),
                        &text(15, HPos::Left),
                        (end + 5, y + 8),
                    )?;
                }
            }
        }
        Ok(())
    }
}
