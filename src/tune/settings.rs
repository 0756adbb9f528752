//! What the operator asks of the controller.

use std::time::Duration;

use serde::{Deserialize, Serialize};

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
        let least = least.max(1);
        Self { least, most: most.max(least), sink_limit: None }
    }

    /// Says that the pool's sink serves only this many jobs at once.
    #[must_use]
    pub fn with_sink_limit(self, jobs: usize) -> Self {
        Self { sink_limit: Some(jobs.max(1)), ..self }
    }
}
