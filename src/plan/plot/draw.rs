//! Lays out a figure. The legend has a strip of its own, so that it never covers data.

use plotters::coord::Shift;
use plotters::prelude::*;

use super::axis::Axis;
use super::{Figure, Panel, Series, Shape};

const WIDTH: i32 = 580;
const CHART_HEIGHT: i32 = 290;
const HEADING: i32 = 40;
const LEGEND_ROW: i32 = 18;
/// Where the plotting area starts.
const LEFT: i32 = 78;
const MOST_IN_LEGEND: usize = 16;

/// Okabe and Ito's colours, which colour-blind readers can tell apart, with a darker yellow.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(140, 130, 20),
];
const GREY: RGBColor = RGBColor(100, 100, 100);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn<T = ()> = Result<T, DrawingAreaErrorKind<std::io::Error>>;

pub(super) fn figure(figure: &Figure) -> Drawn<String> {
    let columns = figure.panels.len().clamp(1, 2);
    let legends: Vec<Vec<Entry>> = figure.panels.iter().map(legend).collect();
    let above = |row: &[Vec<Entry>]| {
        28 + LEGEND_ROW * row.iter().flatten().map(|entry| entry.row + 1).max().unwrap_or(0)
    };
    let tops: Vec<i32> = legends.chunks(columns).map(above).collect();
    let start =
        |row: usize| HEADING + tops[..row].iter().map(|top| top + CHART_HEIGHT).sum::<i32>();
    let size = (columns as i32 * WIDTH, start(tops.len()));

    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, (size.0 as u32, size.1 as u32));
        let root = root.into_drawing_area();
        root.fill(&WHITE)?;
        root.draw_text(&shown(&figure.title, 55 * columns), &bold(22), (16, 12))?;
        for (index, (panel, legend)) in figure.panels.iter().zip(&legends).enumerate() {
            let (row, left) = (index / columns, (index % columns) as i32 * WIDTH);
            let cell = root.clone().shrink((left, start(row)), (WIDTH, tops[row] + CHART_HEIGHT));
            cell.draw_text(&shown(&panel.title, 60), &bold(18), (LEFT, 6))?;
            legend.iter().try_for_each(|entry| entry.draw(&cell))?;
            chart(panel, &cell.margin(tops[row], 0, 0, 0))?;
        }
        root.present()?;
    }
    Ok(svg)
}

fn chart(panel: &Panel, area: &Area) -> Drawn {
    let lifted = |y: f64| panel.floor.filter(|floor| y < *floor).unwrap_or(y);
    let points = || panel.series.iter().flat_map(|series| &series.points);
    let bar_tops = panel.series.iter().flat_map(|series| {
        series.points.iter().zip(&series.margins).map(|((_, y), margin)| y + margin)
    });
    let heights = points().map(|point| point.1).chain(bar_tops).map(lifted);
    let levels = panel.limits.iter().map(|limit| limit.1);
    let is_bars = |series: &&Series| series.shape == Shape::Bars;
    let groups = panel.series.iter().filter(is_bars).count() as f64;
    let x = Axis::fitting(points().map(|point| point.0), panel.log_x, false);
    let x = if groups > 0.0 { x.padded(0.5) } else { x };
    let y = Axis::fitting(heights.chain(levels).chain([0.0]), panel.log_y, true);

    let mut chart = ChartBuilder::on(area)
        .margin_top(8)
        .margin_right(26)
        .margin_bottom(12)
        .margin_left(8)
        .x_label_area_size(42)
        .y_label_area_size(LEFT - 8)
        .build_cartesian_2d(x.clone(), y.clone())?;
    chart
        .configure_mesh()
        .bold_line_style(RGBColor(228, 228, 228))
        .label_style(plain(15))
        .axis_desc_style(plain(16))
        .x_label_formatter(&|tick| x.label(*tick))
        .y_label_formatter(&|tick| y.label(*tick))
        .x_desc(shown(&panel.x_title, 70))
        .y_desc(shown(&panel.y_title, 40))
        .draw()?;

    for (_, level) in panel.limits.iter().filter(|(_, y)| Axis::can_show(*y, panel.log_y)) {
        let ends = [(x.range().start, *level), (x.range().end, *level)];
        chart.draw_series(DashedLineSeries::new(ends, 6, 5, GREY.stroke_width(1)))?;
    }
    let visible =
        |&(x, y): &(f64, f64)| Axis::can_show(x, panel.log_x) && Axis::can_show(y, panel.log_y);
    for (index, series) in panel.series.iter().enumerate() {
        let colour = colour_of(series, index);
        let points: Vec<_> = series.points.iter().map(|&(x, y)| (x, lifted(y))).collect();
        for run in points.split(|point| !visible(point)) {
            if series.shape == Shape::Bars {
                let before = panel.series[..index].iter().filter(is_bars).count() as f64;
                let [left, right] = [before, before + 1.0].map(|edge| 0.8 * edge / groups - 0.4);
                let bar = |&(x, y): &(f64, f64)| [(x + left, y), (x + right, 0.0)];
                chart.draw_series(run.iter().map(|at| Rectangle::new(bar(at), colour.filled())))?;
            } else if series.shape == Shape::Points || run.len() == 1 {
                chart.draw_series(run.iter().map(|at| Circle::new(*at, 3, colour.filled())))?;
            } else if !run.is_empty() {
                // A series that the next one repeats is drawn wider, so that both can be seen.
                let hidden = panel.series[index + 1..].iter().any(|s| s.points == series.points);
                let style = colour.stroke_width(if hidden { 5 } else { 2 });
                chart.draw_series([PathElement::new(path(run, series.shape), style)])?;
            }
        }
        let bars = points.iter().zip(&series.margins).filter(|(at, m)| visible(at) && **m > 0.0);
        chart.draw_series(bars.map(|(&(x, y), margin)| {
            PathElement::new([(x, y - margin), (x, y + margin)], colour.stroke_width(1))
        }))?;
    }
    Ok(())
}

fn path(points: &[(f64, f64)], shape: Shape) -> Vec<(f64, f64)> {
    if shape != Shape::Step {
        return points.to_vec();
    }
    let treads = points.windows(2).flat_map(|pair| [pair[0], (pair[1].0, pair[0].1)]);
    treads.chain(points.last().copied()).collect()
}

fn colour_of(series: &Series, index: usize) -> RGBColor {
    COLOURS[series.colour.unwrap_or(index) % COLOURS.len()]
}

struct Entry {
    name: String,
    mark: Mark,
    left: i32,
    row: i32,
}

enum Mark {
    Line(RGBColor),
    Point(RGBColor),
    Dashes,
    None,
}

fn legend(panel: &Panel) -> Vec<Entry> {
    let named = panel.series.iter().enumerate().filter(|(_, series)| !series.name.is_empty());
    let mut marks: Vec<(String, Mark)> = named
        .map(|(index, series)| {
            let mark = if series.shape == Shape::Points { Mark::Point } else { Mark::Line };
            (shown(&series.name, 66), mark(colour_of(series, index)))
        })
        .collect();
    if marks.len() > MOST_IN_LEGEND {
        let rest = marks.drain(MOST_IN_LEGEND..).count();
        marks.push((format!("and {rest} more"), Mark::None));
    }
    marks.extend(panel.limits.iter().map(|(name, _)| (shown(name, 48), Mark::Dashes)));

    let (mut next, mut row) = (LEFT, 0);
    let place = |(name, mark): (String, Mark)| {
        // The viewer chooses the font, so widths are estimates. CJK letters are twice as wide.
        let width = 40 + name.chars().map(|c| if c < '\u{1100}' { 7 } else { 13 }).sum::<i32>();
        if next > LEFT && next + width > WIDTH {
            (next, row) = (LEFT, row + 1);
        }
        next += width;
        Entry { name, mark, left: next - width, row }
    };
    marks.into_iter().map(place).collect()
}

impl Entry {
    fn draw(&self, area: &Area) -> Drawn {
        let (x, y) = (self.left, 35 + self.row * LEGEND_ROW);
        let stroke = |from, to, style| area.draw(&PathElement::new([(from, y), (to, y)], style));
        match self.mark {
            Mark::Line(colour) => stroke(x, x + 18, colour.stroke_width(3))?,
            Mark::Point(colour) => area.draw(&Circle::new((x + 12, y), 3, colour.filled()))?,
            Mark::Dashes => {
                stroke(x, x + 7, GREY.stroke_width(1))?;
                stroke(x + 11, x + 18, GREY.stroke_width(1))?;
            }
            Mark::None => {}
        }
        area.draw_text(&self.name, &plain(15), (x + 23, y - 5))
    }
}

/// Shortens `text` and replaces the characters that XML forbids. The backend escapes the rest.
fn shown(text: &str, most: usize) -> String {
    let forbidden = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    let mut letters = text.chars().map(|c| if forbidden(c) { '\u{fffd}' } else { c });
    let start: String = letters.by_ref().take(most).collect();
    if letters.next().is_some() { start + "…" } else { start }
}

fn plain(size: u32) -> TextStyle<'static> {
    ("sans-serif", size).into()
}

fn bold(size: u32) -> TextStyle<'static> {
    ("sans-serif", size, FontStyle::Bold).into()
}
