//! A run over time, as a chart.

use tandemd::plan::plot::{Figure, Panel, Series};

use super::{Report, Slice};

impl Report {
    pub fn figure(&self) -> Figure {
        let over_time = |name: &str, value: fn(&Slice) -> Option<f64>| {
            let point = |slice: &Slice| (slice.seconds, value(slice).unwrap_or(f64::NAN));
            Series::line(name, self.timeline.iter().map(point))
        };
        let completed = if self.acknowledges { "acknowledged" } else { "written" };
        let rates = Panel::new("Rate", "time (s)", "messages a second")
            .with(over_time("offered", |slice| Some(slice.offered_rate)))
            .with(over_time(completed, |slice| Some(slice.achieved_rate)))
            .with(over_time("refused or lost", |slice| Some(slice.failed_rate)));
        let latency = Panel::new("Latency", "time of the answer (s)", "latency (ms)")
            .log_y_from(0.01)
            .with(over_time("median", |slice| slice.p50_ms))
            .with(over_time("99th percentile", |slice| slice.p99_ms));
        Figure::new(format!("Load on {}", self.target), vec![rates, latency])
    }
}
