//! The planner: reads a plan, asks the models, and presents the answer as tables, JSON and plots.

pub mod bursts;
mod file;
pub mod models;
pub mod network;
pub mod paper;
pub mod plot;
pub mod relay;
pub mod simulation;
mod table;
pub mod tandem;
pub mod transient;

use serde::Serialize;

use plot::{Figure, Series};
use simulation::{Effort, Estimate};

/// What every kind of plan takes.
#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// Multiplies every arrival rate.
    pub scale: f64,
    /// Whether a simulation is put beside the model.
    pub simulate: bool,
    pub effort: Effort,
}

impl Options {
    fn simulation(&self) -> Option<Effort> {
        self.simulate.then_some(self.effort)
    }
}

/// An answer. Its JSON gives times in seconds and rates by the second.
pub trait Report: Serialize {
    fn text(&self) -> String;
    fn figure(&self) -> Figure;
}

/// A point for each of a panel's first lines, in its colour, from its x, the model's value and the
/// simulation's. The simulation's is drawn if there is one.
fn marks(points: impl IntoIterator<Item = (f64, f64, Option<Estimate>)>, unit: f64) -> Vec<Series> {
    let points: Vec<_> = points.into_iter().collect();
    let simulated = points.iter().any(|point| point.2.is_some());
    let mut name = if simulated { "simulated" } else { "as planned" };
    let mark = |(index, (x, value, run)): (usize, (f64, f64, Option<Estimate>))| {
        let at = if simulated { run? } else { Estimate { value, margin: 0.0 } }.times(1.0 / unit);
        Some(Series::intervals(std::mem::take(&mut name), [(x, at.value, at.margin)]).colour(index))
    };
    points.into_iter().enumerate().filter_map(mark).collect()
}
