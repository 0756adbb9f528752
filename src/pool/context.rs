//! What a job can tell its pool.

use std::sync::Arc;

use super::shared::Shared;

/// Lets a job tell its size, and keep a failing dependency out of the pool's measurements.
pub struct JobContext {
    shared: Arc<Shared>,
    /// When the service time began, on the pool's clock.
    pub(super) started: u64,
    /// Whether the latest attempt failed.
    pub(super) failed: bool,
    pub(super) readings: u32,
}

impl JobContext {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { shared, started: 0, failed: false, readings: 1 }
    }

    /// Says how many readings the job holds, so that their cost can be told from the job's own.
    pub fn set_readings(&mut self, readings: u32) {
        self.readings = readings;
    }

    /// Reports that the sink failed; call it before each wait to retry. The pool counts as
    /// failing, and keeps its size, until a job succeeds.
    pub fn failed_attempt(&mut self) {
        self.failed = true;
        self.shared.meter.failed_attempt();
    }

    /// Starts a new attempt; call it after a wait to retry. The time so far is not service time.
    pub fn restart_clock(&mut self) {
        self.failed = false;
        self.started = self.shared.meter.now();
    }
}

impl std::fmt::Debug for JobContext {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("JobContext").field("pool", &self.shared.name).finish_non_exhaustive()
    }
}
