//! Whether a pool met its targets.

use super::Scenario;
use super::engine::Run;
use crate::model::{Constraints, TARGET_QUANTILE};

/// One pool in one second, or in several. Its counts are of readings.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Second {
    pub arrivals: f64,
    /// The thread-seconds that those arrivals take on average, in full jobs. So a pool that is busy
    /// with small batches, which would grow if they had to, is not over its utilization for that.
    pub work: f64,
    pub overflows: f64,
    pub jobs: f64,
    pub late: f64,
    pub busy: f64,
    pub thread_seconds: f64,
}

impl Second {
    pub fn total(seconds: &[Self]) -> Self {
        seconds.iter().fold(Self::default(), |sum, next| Self {
            arrivals: sum.arrivals + next.arrivals,
            work: sum.work + next.work,
            overflows: sum.overflows + next.overflows,
            jobs: sum.jobs + next.jobs,
            late: sum.late + next.late,
            busy: sum.busy + next.busy,
            thread_seconds: sum.thread_seconds + next.thread_seconds,
        })
    }

    /// Each target allows some count of jobs, which may be passed by `deviations` of a Poisson count.
    pub fn meets(&self, limits: &Constraints, deviations: f64) -> bool {
        let within = |count: f64, allowed: f64| count <= allowed + deviations * allowed.sqrt();
        let carried = limits.max_utilization * self.thread_seconds * self.arrivals / self.work;
        (self.arrivals == 0.0 || within(self.arrivals, carried))
            && within(self.overflows, limits.max_overflow * self.arrivals)
            && within(self.late, (1.0 - TARGET_QUANTILE) * self.jobs)
    }
}

impl Run {
    /// For each type and each scored second, whether all its pools met their targets. A second is
    /// a small sample, so it gets two standard deviations of grace.
    pub fn in_target(&self, scenario: &Scenario) -> Vec<bool> {
        let (limits, scored) = (scenario.limits(), scenario.scored());
        let mut met = Vec::new();
        for traffic in &scenario.types {
            met.extend((scored.start as usize..scored.end as usize).map(|second| {
                traffic.route.iter().all(|&pool| self.seconds[pool][second].meets(&limits, 2.0))
            }));
        }
        met
    }

    /// All pools together, over the scored seconds.
    pub fn total(&self, scenario: &Scenario) -> Second {
        let start = scenario.scored().start as usize;
        let pools: Vec<_> =
            self.seconds.iter().map(|seconds| Second::total(&seconds[start..])).collect();
        Second::total(&pools)
    }
}
