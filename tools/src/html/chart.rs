//! Charts as inline SVG. Titles and legends are HTML around it, so that they wrap on a phone.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::markup::{element, escape};

const SIZE: (u32, u32) = (640, 280);
const FONT: (&str, u32) = ("sans-serif", 15);
/// As many as fit side by side on a phone.
const MAX_GROUP_LABELS: usize = 7;
/// As a share of the chart, so that a lone bar still looks like one.
const MAX_BAR_WIDTH: f64 = 0.12;

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const PALETTE: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
];
const REFERENCE: RGBColor = RGBColor(31, 41, 51);
const GRID: RGBColor = RGBColor(228, 231, 235);

type Axes<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// Values are finite and not negative: the axes start at zero.
pub(crate) struct Chart {
    /// Says what the vertical axis measures, with its unit.
    pub(crate) title: String,
    pub(crate) plot: Plot,
    /// The name and height of a dashed line across the chart.
    pub(crate) reference: Option<(String, f64)>,
}

pub(crate) enum Plot {
    /// Each series has one value for each group.
    Bars { groups: Vec<String>, series: Vec<Series<f64>> },
    /// Each series has points `(x, y)`, in order.
    Lines { x_label: String, series: Vec<Series<(f64, f64)>> },
    /// Each series has one value for each stop: a rising `x` above zero, on a log scale, and its name.
    Curves { x_label: String, stops: Vec<(f64, String)>, series: Vec<Series<f64>> },
}

#[derive(Clone)]
pub(crate) struct Series<T> {
    name: String,
    values: Vec<T>,
}

impl<T> Series<T> {
    /// A series with an empty name is left out of the legend.
    pub(crate) fn new(name: &str, values: impl IntoIterator<Item = T>) -> Self {
        Self { name: name.into(), values: values.into_iter().collect() }
    }
}

impl Chart {
    pub(super) fn figure(&self) -> Result<String> {
        let names: Vec<_> = match &self.plot {
            Plot::Bars { series, .. } | Plot::Curves { series, .. } => {
                series.iter().map(|it| &it.name).collect()
            }
            Plot::Lines { series, .. } => series.iter().map(|it| &it.name).collect(),
        };
        let axis = match &self.plot {
            Plot::Bars { .. } => String::new(),
            Plot::Lines { x_label, .. } | Plot::Curves { x_label, .. } => {
                format!("<p class=\"axis\">{}</p>\n", escape(x_label))
            }
        };
        let mut legend = String::new();
        let named = names.iter().enumerate().filter(|(_, name)| !name.is_empty());
        legend.extend(named.map(|(n, name)| key("series", colour(n), name)));
        legend.extend(self.reference.iter().map(|(name, _)| key("reference", REFERENCE, name)));
        let (caption, svg) = (element("figcaption", &self.title), self.svg()?);
        Ok(format!("<figure>\n{caption}<ul class=\"legend\">{legend}</ul>\n{svg}{axis}</figure>\n"))
    }

    fn ranges(&self) -> (Range<f64>, Range<f64>) {
        let (right, top) = match &self.plot {
            Plot::Bars { groups, series } => {
                (groups.len() as f64, largest(series, |&height| height))
            }
            Plot::Lines { series, .. } => (largest(series, |it| it.0), largest(series, |it| it.1)),
            Plot::Curves { series, .. } => (1.0, largest(series, |&height| height)),
        };
        let top = self.reference.as_ref().map_or(top, |&(_, height)| top.max(height));
        let from_zero = |end: f64| 0.0..if end.is_normal() { end } else { 1.0 };
        (from_zero(right), from_zero(top * 1.08))
    }

    fn svg(&self) -> Result<String> {
        let mut svg = String::new();
        self.draw(&SVGBackend::with_string(&mut svg, SIZE).into_drawing_area())?;
        Ok(svg)
    }

    fn draw(&self, area: &DrawingArea<SVGBackend, Shift>) -> Result<()> {
        let (x, y) = self.ranges();
        let mut axes = ChartBuilder::on(area)
            .margin(10)
            .x_label_area_size(26)
            .y_label_area_size(44)
            .build_cartesian_2d(x.clone(), y)?;
        axes.configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(TRANSPARENT)
            .label_style(FONT)
            .x_labels(if matches!(self.plot, Plot::Lines { .. }) { 8 } else { 0 })
            .y_labels(7)
            .x_label_formatter(&tick)
            .y_label_formatter(&tick)
            .draw()?;
        match &self.plot {
            Plot::Bars { groups, series } => {
                draw_bars(&mut axes, series)?;
                label_groups(&mut axes, groups)?;
            }
            Plot::Lines { series, .. } => {
                axes.draw_series(series.iter().enumerate().map(|(n, line)| {
                    PathElement::new(line.values.clone(), colour(n).stroke_width(3))
                }))?;
            }
            Plot::Curves { stops, series, .. } => draw_curves(&mut axes, stops, series)?,
        }
        if let Some((_, height)) = self.reference {
            let ends = [(x.start, height), (x.end, height)];
            axes.draw_series([DashedPathElement::new(ends, 7, 5, REFERENCE.stroke_width(2))])?;
        }
        Ok(area.present()?)
    }
}

/// Group `n` lies between `n` and `n + 1` on the horizontal axis.
fn draw_bars(axes: &mut Axes, series: &[Series<f64>]) -> Result<()> {
    let width = (0.75 / series.len() as f64).min(axes.x_range().end * MAX_BAR_WIDTH);
    let gap = (1.0 - width * series.len() as f64) / 2.0;
    for (n, bars) in series.iter().enumerate() {
        axes.draw_series(bars.values.iter().enumerate().map(|(group, &height)| {
            let left = group as f64 + gap + n as f64 * width;
            Rectangle::new([(left, height), (left + width, 0.0)], colour(n).filled())
        }))?;
    }
    Ok(())
}

fn label_groups(axes: &mut Axes, groups: &[String]) -> Result<()> {
    let step = groups.len().div_ceil(MAX_GROUP_LABELS).max(1);
    let mut shown = groups.iter().enumerate().rev().step_by(step);
    shown.try_for_each(|(group, name)| label(axes, group as f64 + 0.5, name))
}

/// The stops lie between 0 and 1 on the horizontal axis, with half a label's room at each end.
fn draw_curves(axes: &mut Axes, stops: &[(f64, String)], series: &[Series<f64>]) -> Result<()> {
    let (Some((first, _)), Some((last, _))) = (stops.first(), stops.last()) else { return Ok(()) };
    let room = 1.0 / MAX_GROUP_LABELS as f64;
    let share = |x: f64| if last > first { (x / first).log(last / first) } else { 0.5 };
    let places: Vec<_> = stops.iter().map(|&(x, _)| room / 2.0 + share(x) * (1.0 - room)).collect();
    for (n, curve) in series.iter().enumerate() {
        let points: Vec<_> = places.iter().copied().zip(curve.values.iter().copied()).collect();
        axes.draw_series(points.iter().map(|&point| Circle::new(point, 4, colour(n).filled())))?;
        axes.draw_series([PathElement::new(points, colour(n).stroke_width(3))])?;
    }
    let mut free_from = 0.0;
    for (&place, (_, name)) in places.iter().zip(stops) {
        if place >= free_from {
            label(axes, place, name)?;
            free_from = place + room;
        }
    }
    Ok(())
}

fn label(axes: &mut Axes, x: f64, name: &str) -> Result<()> {
    let style = TextStyle::from(FONT).pos(Pos::new(HPos::Center, VPos::Top));
    axes.draw_series([EmptyElement::at((x, 0.0)) + Text::new(name.to_owned(), (0, 10), &style)])?;
    Ok(())
}

fn largest<T>(series: &[Series<T>], of: impl Fn(&T) -> f64) -> f64 {
    series.iter().flat_map(|series| &series.values).map(of).fold(0.0, f64::max)
}

fn colour(series: usize) -> RGBColor {
    PALETTE[series % PALETTE.len()]
}

fn key(class: &str, RGBColor(red, green, blue): RGBColor, name: &str) -> String {
    let style = format!("color:rgb({red},{green},{blue})");
    format!("<li><i class=\"{class}\" style=\"{style}\"></i>{}</li>", escape(name))
}

/// A short label for a round number: `0.25`, `40`, `1.5k`, `20M`.
fn tick(&value: &f64) -> String {
    let (unit, suffix) = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|&(unit, _)| value >= unit)
        .unwrap_or((1.0, ""));
    // The narrower type drops the noise that sums of steps leave in the last digits.
    format!("{}{suffix}", (value / unit) as f32)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bars(heights: &[f64], reference: Option<f64>) -> Chart {
        let groups = (0..heights.len()).map(|n| format!("group {n}")).collect();
        let plot = Plot::Bars { groups, series: vec![Series::new("", heights.to_vec())] };
        Chart { title: String::new(), plot, reference: reference.map(|y| (String::new(), y)) }
    }

    #[test]
    fn ticks_are_short() {
        assert_eq!([0.0, 0.1 + 0.2, 1500.0, 2e7].map(|it| tick(&it)), ["0", "0.3", "1.5k", "20M"]);
    }

    #[test]
    fn the_axis_reaches_the_reference_and_is_never_empty() {
        assert!(bars(&[1.0], Some(30.0)).ranges().1.contains(&30.0));
        assert_eq!(bars(&[], None).ranges(), (0.0..1.0, 0.0..1.0));
    }

    #[test]
    fn many_groups_keep_all_their_bars_and_the_last_label() {
        let svg = bars(&[1.0; 35], None).svg().unwrap();
        assert_eq!(svg.matches("<rect").count(), 35);
        assert_eq!(svg.matches("group ").count(), MAX_GROUP_LABELS);
        assert!(svg.contains("group 34"));
    }
}
