//! The last few minutes, so that the dashboard opens with its charts already drawn.

use std::collections::VecDeque;

use serde::Serialize;

use crate::model::Stage;
use crate::pipeline::Pipeline;
use crate::tune::{PoolReport, Report};

const MOST_POINTS: usize = 300;

#[derive(Debug, Default, Serialize)]
#[serde(transparent)]
pub struct History(VecDeque<Point>);

#[derive(Debug, Serialize)]
struct Point {
    /// Seconds since the start.
    at: f64,
    /// Readings so far, over all types.
    acknowledged: u64,
    delivered: u64,
    /// Of each stage.
    threads: [usize; 3],
    /// The mean seconds in the three pools, for the type that spends longest there.
    measured: Option<f64>,
    predicted: Option<f64>,
}

impl History {
    pub fn record(&mut self, at: f64, pipeline: &Pipeline, report: &Report) {
        let of = |stage| report.pools.iter().filter(move |pool| pool.stage == stage);
        let times = |pool: &PoolReport| {
            let measured =
                pool.measured.mean_response.filter(|_| pool.measured.arrival_rate > 0.0)?;
            // An overloaded pool has no steady state, and its figure would dwarf the chart.
            let steady = pool.predicted.filter(|predicted| predicted.utilization < 0.95);
            Some((measured, steady.map_or(f64::NAN, |predicted| predicted.mean_response)))
        };
        let sum = |a: (f64, f64), b: (f64, f64)| (a.0 + b.0, a.1 + b.1);
        let own = of(Stage::Handler)
            .zip(of(Stage::Completion))
            .filter_map(|(first, last)| Some(sum(times(first)?, times(last)?)));
        let slowest = own.max_by(|a, b| a.0.total_cmp(&b.0)).zip(of(Stage::Demux).find_map(times));
        let (measured, predicted) = slowest.map(|(own, demux)| sum(own, demux)).unzip();
        if self.0.len() == MOST_POINTS {
            self.0.pop_front();
        }
        self.0.push_back(Point {
            at,
            acknowledged: pipeline
                .types()
                .iter()
                .map(|path| path.metrics().acknowledged.get())
                .sum(),
            delivered: pipeline.types().iter().map(|path| path.metrics().delivered.get()).sum(),
            threads: [Stage::Handler, Stage::Demux, Stage::Completion]
                .map(|stage| of(stage).map(|pool| pool.threads).sum()),
            measured,
            predicted: predicted.filter(|time| time.is_finite()),
        });
    }
}
