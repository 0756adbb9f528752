//! Seeded simulations of the planner's systems. They take a model's inputs and none of its
//! formulas. Each is run ten times, and the spread of the runs gives the confidence interval.

pub mod bursts;
pub mod network;
mod parts;
pub mod relay;
pub mod schedule;
pub mod tandem;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde::Serialize;

use super::models::{Delay, rounded};
use crate::model::ModelError;

const RUNS: usize = 10;
/// The share of a run that is added at its start, and not measured.
const WARM_UP: f64 = 0.1;
/// No simulation takes on more jobs than this, over all its runs.
const MOST_JOBS: f64 = 1e8;

/// How much to simulate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Effort {
    pub seed: u64,
    /// Over all runs.
    pub jobs: u64,
}

impl Effort {
    fn jobs_a_run(self) -> f64 {
        self.jobs as f64 / RUNS as f64
    }

    fn runs<T>(self, mut run: impl FnMut(&mut SmallRng) -> T) -> Vec<T> {
        let mut seeds = SmallRng::seed_from_u64(self.seed);
        (0..RUNS).map(|_| run(&mut SmallRng::from_rng(&mut seeds))).collect()
    }
}

/// Refuses a system whose shortest useful run is too long.
fn afford(jobs_a_run: f64) -> Result<(), ModelError> {
    let jobs = jobs_a_run * RUNS as f64;
    if jobs <= MOST_JOBS {
        return Ok(());
    }
    Err(ModelError::new(format!(
        "a simulation of this would take {} jobs, and the limit is {MOST_JOBS:e}; \
         leave out --simulate, or lower --jobs or the rates",
        rounded(jobs)
    )))
}

/// A mean over runs, and the half-width of its 95% confidence interval.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Estimate {
    pub value: f64,
    pub margin: f64,
}

impl Estimate {
    /// `runs` holds from 2 to [`RUNS`] results.
    fn over<T>(runs: &[T], value: impl Fn(&T) -> f64) -> Self {
        const STUDENT: [f64; RUNS - 1] =
            [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262];
        let count = runs.len() as f64;
        let mean = runs.iter().map(&value).sum::<f64>() / count;
        let squares: f64 = runs.iter().map(|run| (value(run) - mean).powi(2)).sum();
        let error = (squares / (count - 1.0) / count).sqrt();
        Self { value: mean, margin: STUDENT[runs.len() - 2] * error }
    }

    pub fn times(self, factor: f64) -> Self {
        Self { value: self.value * factor, margin: self.margin * factor }
    }
}

/// The results of the runs that had one, if they are enough for an interval.
fn enough<T>(runs: impl Iterator<Item = Option<T>>) -> Option<Vec<T>> {
    Some(runs.flatten().collect::<Vec<T>>()).filter(|runs| runs.len() >= 2)
}

impl Delay {
    fn of_samples(mut times: Vec<f64>) -> Option<Self> {
        let last = times.len().checked_sub(1)?;
        let count = times.len() as f64;
        let mean = times.iter().sum::<f64>() / count;
        let jitter = (times.iter().map(|time| (time - mean).powi(2)).sum::<f64>() / count).sqrt();
        let [p50, p95, p99] = [0.5, 0.95, 0.99].map(|q| {
            *times.select_nth_unstable_by(((q * count) as usize).min(last), f64::total_cmp).1
        });
        Some(Self { mean, jitter, p50, p95, p99 })
    }
}

impl Delay<Estimate> {
    fn over(runs: impl Iterator<Item = Option<Delay>>) -> Option<Self> {
        let runs = enough(runs)?;
        Some(Self {
            mean: Estimate::over(&runs, |run| run.mean),
            jitter: Estimate::over(&runs, |run| run.jitter),
            p50: Estimate::over(&runs, |run| run.p50),
            p95: Estimate::over(&runs, |run| run.p95),
            p99: Estimate::over(&runs, |run| run.p99),
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;

    #[test]
    fn intervals_cover_the_truth_19_times_in_20() {
        let covers = |seed: &u64| {
            let runs = Effort { seed: *seed, jobs: 0 }.runs(|rng| rng.random::<f64>());
            let estimate = Estimate::over(&runs, |run| *run);
            (estimate.value - 0.5).abs() <= estimate.margin
        };
        let covered = (0..4000).filter(covers).count();
        assert!((3740..3860).contains(&covered), "{covered}");
    }
}
