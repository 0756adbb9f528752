//! The three models of a pool: which one to believe, and what size it asks for.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::estimator::Estimator;
use super::replay::{Replay, Replayed};
use super::thresholds::models::*;
use super::window::ratio;
use crate::model::{
    Batching, Constraint, Constraints, Operation, Queue, Station, TARGET_QUANTILE, stretch,
};

/// A way to predict what a pool does at some size.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Model {
    /// M/M/c/K.
    #[default]
    Exact,
    /// G/G/c/c+K by diffusion, with the measured variabilities.
    Diffusion,
    /// The recent arrivals and service times, sent through a simulated queue.
    Replay,
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Exact => "exact",
            Self::Diffusion => "diffusion",
            Self::Replay => "replay",
        })
    }
}

/// What a formula needs to know of a pool, apart from its size. With `batching`, its jobs are full
/// batches.
#[derive(Debug, Clone, Copy)]
pub(super) struct Load {
    pub arrival_rate: f64,
    pub service_time: f64,
    pub arrival_variability: f64,
    pub service_variability: f64,
    pub places: usize,
    pub batching: Option<Batching>,
}

/// What one pool must meet.
#[derive(Debug, Clone, Copy)]
pub(super) struct Targets {
    pub limits: Constraints,
    /// Seconds, for the 99th percentile of the response time.
    pub latency: Option<f64>,
}

impl Load {
    /// Offered work, in busy threads.
    pub fn work(&self) -> f64 {
        self.arrival_rate * self.service_time
    }

    pub fn scaled(self, arrivals: f64, service: f64) -> Self {
        let (arrival_rate, service_time) =
            (self.arrival_rate * arrivals, self.service_time * service);
        Self { arrival_rate, service_time, ..self }
    }

    /// A replay has no formula, so diffusion stands in for it.
    pub fn at(&self, model: Model, threads: usize, targets: &Targets) -> Operation {
        let (station, rate) = self.station(model);
        station.operate(rate, threads, &targets.limits, targets.latency)
    }

    /// The fewest threads that meet the targets.
    pub fn size(&self, model: Model, targets: &Targets) -> usize {
        let (station, rate) = self.station(model);
        station.size(rate, &targets.limits, targets.latency)
    }

    pub fn service_p99(&self) -> f64 {
        self.station(Model::Diffusion).0.service_p99()
    }

    /// The jobs that will wait after `seconds` at this size, if `pending` wait now.
    pub fn forecast(&self, model: Model, threads: usize, pending: f64, seconds: f64) -> f64 {
        let drift = (self.arrival_rate - ratio(threads as f64, self.service_time)) * seconds;
        let fluid = (pending + drift).max(0.0);
        let places = self.places.min(FORECAST_PLACES);
        if pending.max(fluid) > (places / 2) as f64
            || threads > FORECAST_PLACES
            || self.batching.is_some()
        {
            return fluid;
        }
        let queue = Queue { places, ..self.station(model).0.queue_at(self.arrival_rate, threads) };
        let busy = if pending > 0.0 { threads } else { (self.work() as usize).min(threads) };
        let transient = crate::model::Transient::new(busy + pending as usize)
            .and_then(|mut pool| pool.advance_within(&queue, seconds, 0).map(|()| pool.waiting()));
        transient.unwrap_or(fluid)
    }

    /// The pool, and its load in the unit that the station counts.
    pub fn station(&self, model: Model) -> (Station, f64) {
        let (readings, per_reading) =
            self.batching.map_or((1.0, 0.0), |of| (of.max_readings, of.per_reading));
        let mut station =
            Station::new(stretch(per_reading, readings) / self.service_time, self.places);
        station.batching = self.batching;
        if model != Model::Exact {
            (station.arrival_variability, station.service_variability) =
                (self.arrival_variability, self.service_variability);
        }
        (station, self.arrival_rate * readings)
    }
}

impl Targets {
    /// The first target that a replay missed, when `strictness` times less is allowed.
    pub fn missed_by(&self, outcome: &Replayed, strictness: f64) -> Option<Constraint> {
        if outcome.overflow * strictness > self.limits.max_overflow {
            Some(Constraint::Overflow)
        } else {
            (outcome.late > 1.0 - TARGET_QUANTILE).then_some(Constraint::Latency)
        }
    }
}

/// Compares each model's predictions with what was measured, and picks one.
#[derive(Debug, Clone, Default)]
pub(super) struct ModelChoice {
    pub model: Model,
    /// Smoothed relative errors, in the order of [`Model`].
    pub errors: [Option<f64>; 3],
    /// The last replay at the pool's own size, and that size.
    pub replayed: Option<(usize, Replayed)>,
    rounds: u32,
    /// A model that has been right where the usual one was wrong, and until when it stays.
    proven: Option<(Model, f64)>,
}

impl ModelChoice {
    /// Scores the models on the samples at the present size. Returns the jobs it replayed.
    pub fn score(&mut self, estimator: &Estimator, load: &Load, limits: Constraints) -> usize {
        let (seen, threads) = (&estimator.present.total, estimator.threads);
        let response = ratio(seen.wait + seen.service.sum, seen.jobs());
        let overflow = ratio(seen.overflows, seen.arrivals);
        // Overflow too rare to count, or to matter, is no evidence.
        let slight = (3.0 * limits.max_overflow).max(ratio(10.0, seen.arrivals));
        let mut judge = |model: Model, predicted_response: f64, predicted_overflow: f64| {
            let apart = |a: f64, b: f64, floor: f64| ratio((a - b).abs(), a.max(b) + floor);
            let error = apart(predicted_response, response, 0.0).max(apart(
                predicted_overflow,
                overflow,
                slight,
            ));
            let smoothed = self.errors[model as usize].get_or_insert(error);
            *smoothed += 0.3 * (error - *smoothed);
        };
        for model in [Model::Exact, Model::Diffusion] {
            let solution = load.at(model, threads, &Targets { limits, latency: None }).solution;
            judge(model, solution.mean_response, solution.overflow);
        }
        self.rounds += 1;
        // Full batches are replayed, and those that were measured need not have been full.
        let replay =
            Replay::new(estimator, seen.arrivals as usize).filter(|_| load.batching.is_none());
        let Some(replay) = replay else { return 0 };
        let outcome = replay.run(threads, load.service_time, None);
        judge(Model::Replay, outcome.mean_response, outcome.overflow);
        self.replayed = Some((threads, outcome));
        replay.jobs()
    }

    pub fn choose(&mut self, now: f64, estimator: &Estimator, load: &Load) {
        let replayable = Replay::new(estimator, usize::MAX).is_some();
        let slack = if self.model == Model::Exact { 0.5 } else { 0.35 };
        let exponential = |variability: f64| (variability - 1.0).abs() < slack;
        let usual = match estimator.arrivals.bursty {
            true if replayable => Model::Replay,
            true => Model::Diffusion,
            false if load.batching.is_some() => Model::Diffusion,
            // Without waiting places only the mean service time matters, and diffusion is poor.
            false if load.places == 0 => Model::Exact,
            false
                if exponential(load.arrival_variability)
                    && exponential(load.service_variability) =>
            {
                Model::Exact
            }
            // A long job delays others only once every thread has one, which diffusion overlooks.
            false if load.service_variability > 1.0 + slack => Model::Exact,
            false => Model::Diffusion,
        };
        let error = |model: Model| self.errors[model as usize];
        // Diffusion may be the nearest at one size, and still ask for five times the threads needed.
        let has_heavy_tail = load.service_variability > 1.0 + slack && !estimator.arrivals.bursty;
        let is_eligible = |model: &Model| *model != Model::Diffusion || !has_heavy_tail;
        let candidates = [Model::Diffusion, Model::Replay].into_iter().filter(is_eligible);
        let best = candidates
            .filter_map(|model| Some((model, error(model)?)))
            .min_by(|a, b| a.1.total_cmp(&b.1));
        if let (Some((best, least)), Some(usual)) = (best, error(usual))
            && self.rounds >= 3
            && usual > WRONG.max(2.0 * least)
        {
            self.proven = Some((best, now + TRUST));
        }
        self.proven.take_if(|(model, until)| {
            now > *until || !is_eligible(model) || (*model == Model::Replay && !replayable)
        });
        // At a size that absorbs the bursts, a formula looks as right as a replay.
        self.model =
            self.proven.filter(|_| usual != Model::Replay).map_or(usual, |(model, _)| model);
    }
}
