//! What the operator asks of the controller.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::{Constraints, MAX_THREADS, Stage};

/// What the sizes are chosen for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Goal {
    /// The fewest threads that meet the constraints.
    #[default]
    Consolidation,
    /// The most load that the thread budget carries.
    Throughput,
    /// Decide as for consolidation, and apply nothing.
    Advise,
    /// Decide nothing.
    Off,
}

/// The goal and its constraints. Start from the default.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The default is consolidation.
    pub goal: Goal,
    /// The time between decisions. The default is a second.
    pub interval: Duration,
    /// The default is 0.8.
    pub max_utilization: f64,
    /// The share of jobs that may find a queue full. The default is 1e-4.
    pub max_overflow: f64,
    /// The budget over all pools, for each core. The default is 64.
    pub threads_per_core: usize,
    /// Sets the budget outright.
    pub max_threads: Option<usize>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            goal: Goal::default(),
            interval: Duration::from_secs(1),
            max_utilization: 0.8,
            max_overflow: 1e-4,
            threads_per_core: 64,
            max_threads: None,
        }
    }
}

impl Settings {
    /// The constraints on a machine with `cores`. A value out of range is moved into it.
    pub(crate) fn constraints(&self, cores: f64) -> Constraints {
        let share = |value: f64, least: f64| if value > least { value.min(1.0) } else { least };
        let by_cores = (cores * self.threads_per_core as f64).ceil() as usize;
        let budget = self.max_threads.unwrap_or(by_cores).max(1);
        Constraints::new(
            share(self.max_utilization, 1e-3),
            share(self.max_overflow, 1e-300),
            Some(budget),
        )
    }

    pub(crate) fn period(&self) -> Duration {
        self.interval.clamp(Duration::from_millis(1), Duration::from_secs(86_400))
    }
}

/// The sizes that one pool may take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Bounds {
    pub(crate) least: usize,
    pub(crate) most: usize,
    pub(crate) sink_limit: Option<usize>,
}

impl Bounds {
    /// From `least` to `most` threads. Equal values pin the pool.
    pub fn new(least: usize, most: usize) -> Self {
        let least = least.clamp(1, MAX_THREADS);
        Self { least, most: most.clamp(least, MAX_THREADS), sink_limit: None }
    }

    /// Says that the pool's sink serves only this many jobs at once.
    #[must_use]
    pub fn with_sink_limit(self, jobs: usize) -> Self {
        Self { sink_limit: Some(jobs.max(1)), ..self }
    }
}

/// One pool, as the controller knows it before any measurement.
///
/// A type's handlers feed the demultiplexer, which feeds the completion pool of the same name. Any
/// stage may be missing: a server with one pool describes it as a handler.
#[derive(Debug, Clone, PartialEq)]
pub struct PoolSpec {
    pub(crate) stage: Stage,
    pub(crate) type_name: Option<String>,
    pub(crate) sink: Option<String>,
    pub(crate) bounds: Bounds,
    pub(crate) latency_target: Option<Duration>,
    pub(crate) batch_delay: Duration,
    pub(crate) batch_interval: Option<(Duration, Duration)>,
}

impl PoolSpec {
    /// A first stage. Its senders may be held back while it is busy.
    pub fn handler(type_name: &str, bounds: Bounds) -> Self {
        Self::new(Stage::Handler, Some(type_name), bounds)
    }

    /// The stage that all types share.
    pub fn demux(bounds: Bounds) -> Self {
        Self::new(Stage::Demux, None, bounds)
    }

    /// A last stage.
    pub fn completion(type_name: &str, bounds: Bounds) -> Self {
        Self::new(Stage::Completion, Some(type_name), bounds)
    }

    /// Names one of a type's several completion pools, each of which gets all of the type's work.
    #[must_use]
    pub fn with_sink<'a>(self, name: impl Into<Option<&'a str>>) -> Self {
        Self { sink: name.into().map(String::from), ..self }
    }

    /// Bounds the batching delay plus the 99th percentile of the pool's response time.
    #[must_use]
    pub fn with_latency_target(self, target: impl Into<Option<Duration>>) -> Self {
        Self { latency_target: target.into(), ..self }
    }

    /// The longest that work waits for its batch to close, before it reaches the pool.
    #[must_use]
    pub fn with_batch_delay(self, batch_delay: Duration) -> Self {
        Self { batch_delay, ..self }
    }

    /// Lets the controller [choose](super::Controller::batch_intervals) the time between the pool's
    /// batches: `usual`, unless a constraint calls for another, and at most `longest`. A batch must
    /// join the one that waits before it, if that has room. The batch delay then holds only under
    /// the goals that apply nothing.
    #[must_use]
    pub fn with_batch_interval(self, usual: Duration, longest: Duration) -> Self {
        Self { batch_interval: Some((usual.min(longest), longest)), ..self }
    }

    pub(crate) fn new(stage: Stage, type_name: Option<&str>, bounds: Bounds) -> Self {
        let type_name = type_name.map(String::from);
        Self {
            stage,
            type_name,
            sink: None,
            bounds,
            latency_target: None,
            batch_delay: Duration::ZERO,
            batch_interval: None,
        }
    }

    pub(crate) fn usual_interval(&self) -> f64 {
        self.batch_interval.map_or(self.batch_delay, |(usual, _)| usual).as_secs_f64()
    }

    /// What the latency target leaves for the pool's own response and chosen interval, in seconds.
    pub(crate) fn latency(&self) -> Option<f64> {
        let delay = self.batch_interval.map_or(self.batch_delay, |_| Duration::ZERO);
        Some(self.latency_target?.saturating_sub(delay).as_secs_f64())
    }
}
