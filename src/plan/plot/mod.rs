//! Charts as SVG: a [`Figure`] is a grid of [`Panel`]s, and a panel holds [`Series`].
//!
//! ```
//! use tandemd::plan::plot::{Figure, Panel, Series};
//!
//! let latency = Panel::new("Latency", "time (s)", "latency (ms)")
//!     .log_y()
//!     .with(Series::line("p99", [(0.0, 2.0), (1.0, 900.0)]))
//!     .limit("target", 500.0);
//! assert!(Figure::new("One run", vec![latency]).svg()?.contains("latency (ms)"));
//! # Ok::<(), anyhow::Error>(())
//! ```

mod axis;
mod draw;

use std::path::Path;

use anyhow::Context;

/// Panels under one title, two to a row.
#[derive(Debug, Clone)]
pub struct Figure {
    title: String,
    panels: Vec<Panel>,
}

impl Figure {
    pub fn new(title: impl Into<String>, panels: Vec<Panel>) -> Self {
        Self { title: title.into(), panels }
    }

    pub fn svg(&self) -> anyhow::Result<String> {
        draw::figure(self).context("cannot draw the plot")
    }

    pub fn write(&self, path: &Path) -> anyhow::Result<()> {
        std::fs::write(path, self.svg()?)
            .with_context(|| format!("cannot write the plot to {}", path.display()))
    }
}

/// One pair of axes. They fit the data, and a linear y axis includes 0.
#[derive(Debug, Clone)]
pub struct Panel {
    title: String,
    x_title: String,
    y_title: String,
    log_x: bool,
    log_y: bool,
    floor: Option<f64>,
    series: Vec<Series>,
    limits: Vec<(String, f64)>,
}

impl Panel {
    /// Axis titles carry their unit, as in "time (s)".
    pub fn new(
        title: impl Into<String>,
        x_title: impl Into<String>,
        y_title: impl Into<String>,
    ) -> Self {
        Self {
            title: title.into(),
            x_title: x_title.into(),
            y_title: y_title.into(),
            log_x: false,
            log_y: false,
            floor: None,
            series: Vec::new(),
            limits: Vec::new(),
        }
    }

    pub fn log_x(self) -> Self {
        Self { log_x: true, ..self }
    }

    /// Values of 0 or less are left out.
    pub fn log_y(self) -> Self {
        Self { log_y: true, ..self }
    }

    /// A logarithmic y axis that ends at `floor`, where smaller values are drawn.
    pub fn log_y_from(self, floor: f64) -> Self {
        Self { log_y: true, floor: Some(floor), ..self }
    }

    pub fn with(self, series: Series) -> Self {
        self.with_all([series])
    }

    pub fn with_all(mut self, series: impl IntoIterator<Item = Series>) -> Self {
        self.series.extend(series);
        self
    }

    /// A dashed level across the panel, such as a target.
    pub fn limit(mut self, name: impl Into<String>, y: f64) -> Self {
        self.limits.push((name.into(), y));
        self
    }
}

/// Named points. One that is not finite leaves a gap, and an empty name stays out of the legend.
#[derive(Debug, Clone)]
pub struct Series {
    name: String,
    shape: Shape,
    points: Vec<(f64, f64)>,
    /// Half the height of each point's error bar, or empty.
    margins: Vec<f64>,
    colour: Option<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Shape {
    Line,
    Step,
    Points,
    Bars,
}

impl Series {
    pub fn line(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name.into(), Shape::Line, points.into_iter().collect())
    }

    /// Each value holds until the next point.
    pub fn step(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name.into(), Shape::Step, points.into_iter().collect())
    }

    pub fn points(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name.into(), Shape::Points, points.into_iter().collect())
    }

    /// Bars at whole numbers, which stand side by side with those of the panel's other series.
    pub fn bars(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name.into(), Shape::Bars, points.into_iter().collect())
    }

    /// Points with error bars, each given as x, y and the margin on either side of y.
    pub fn intervals(
        name: impl Into<String>,
        points: impl IntoIterator<Item = (f64, f64, f64)>,
    ) -> Self {
        let (points, margins) = points.into_iter().map(|(x, y, margin)| ((x, y), margin)).unzip();
        Self { margins, ..Self::new(name.into(), Shape::Points, points) }
    }

    /// Takes the colour of the panel's series number `index`, to pair a measurement with a model.
    pub fn colour(self, index: usize) -> Self {
        Self { colour: Some(index), ..self }
    }

    fn new(name: String, shape: Shape, points: Vec<(f64, f64)>) -> Self {
        Self { name, shape, points, margins: Vec::new(), colour: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn svg(panel: Panel) -> String {
        Figure::new("title", vec![panel]).svg().unwrap()
    }

    #[test]
    fn names_stay_text() {
        let series = Series::line("<b>&\u{1b}", [(0.0, 1.0), (1.0, 2.0)]);
        let svg = svg(Panel::new("p", "x (s)", "y (ms)").with(series));
        assert!(svg.contains("&lt;b&gt;&amp;") && !svg.contains(['\u{1b}']), "{svg}");
    }

    #[test]
    fn any_numbers_can_be_drawn() {
        let odd = [f64::NAN, f64::INFINITY, 0.0, -1.0, 1e-300, 1e300, f64::MAX, 5.0];
        for a in odd {
            for b in odd {
                let panel = Panel::new("p", "x", "y").with(Series::step("s", [(a, b), (b, a)]));
                for panel in [panel.clone().log_x().log_y(), panel] {
                    let svg = svg(panel);
                    assert!(!svg.contains("NaN") && !svg.contains("inf"), "{a} {b}");
                }
            }
        }
    }
}
