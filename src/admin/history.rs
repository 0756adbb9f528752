//! The last few minutes, so that the dashboard opens with its charts already drawn.

use std::collections::VecDeque;

use serde::Serialize;

use crate::model::Stage;
use crate::pipeline::Pipeline;
use crate::tune::{PoolReport, Report};

const MOST_POINTS: usize = 300;

#[derive(Debug, Default, Serialize)]
#[serde(transparent)]
pub struct History {
    points: VecDeque<Point>,
}

#[derive(Debug, Serialize)]
struct Point {
    /// Seconds since the start.
    at: f64,
    /// Readings so far, over all types.
    acknowledged: u64,
    delivered: u64,
    /// Of each stage.
    threads: [usize; 3],
    /// Each type's id, and the size of its journal.
    #[serde(skip)]
    journals: Vec<(usize, u64)>,
    /// The mean seconds in the three pools, for the type that spends longest there.
    measured: Option<f64>,
    predicted: Option<f64>,
}

impl History {
    /// The bytes a second that a type's journal has gained over the last minute.
    pub fn growth(&self, id: usize) -> Option<f64> {
        let size = |point: &Point| {
            Some((point.at, point.journals.iter().find(|(own, _)| *own == id)?.1 as f64))
        };
        let (last, first) = (
            size(self.points.back()?)?,
            self.points.iter().rev().take(60).filter_map(size).next_back()?,
        );
        Some((last.1 - first.1) / (last.0 - first.0)).filter(|growth| *growth > 0.0)
    }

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
        // A sink that is down has no time to tell, and a quick one beside it would mislead.
        let stages = pipeline.stages();
        let is_up = stages
            .iter()
            .flat_map(|stages| &stages.branches)
            .all(|branch| branch.failure().is_none());
        let own = of(Stage::Completion).filter(|_| is_up).filter_map(|last| {
            Some(sum(
                times(of(Stage::Handler).find(|first| first.type_name == last.type_name)?)?,
                times(last)?,
            ))
        });
        let slowest = own.max_by(|a, b| a.0.total_cmp(&b.0)).zip(of(Stage::Demux).find_map(times));
        let (measured, predicted) = slowest.map(|(own, demux)| sum(own, demux)).unzip();
        if self.points.len() == MOST_POINTS {
            self.points.pop_front();
        }
        self.points.push_back(Point {
            at,
            acknowledged: stages.iter().map(|stages| stages.metrics().acknowledged.get()).sum(),
            delivered: stages
                .iter()
                .filter_map(|stages| {
                    stages.branches.iter().map(|branch| branch.metrics().delivered.get()).min()
                })
                .sum(),
            journals: pipeline
                .types()
                .iter()
                .map(|path| (path.id, path.stages().journal().bytes()))
                .collect(),
            threads: [Stage::Handler, Stage::Demux, Stage::Completion]
                .map(|stage| of(stage).map(|pool| pool.threads).sum()),
            measured,
            predicted: predicted.filter(|time| time.is_finite()),
        });
    }
}
