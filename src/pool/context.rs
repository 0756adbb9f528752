//! What a job can tell its pool.

use std::sync::Arc;

use super::meter::{Ending, Seat, Timing};
use super::shared::Shared;

/// Lets a job tell its size, and keep a failing dependency out of the pool's measurements.
pub struct JobContext {
    shared: Arc<Shared>,
    seat: Arc<Seat>,
    timing: Timing,
    /// Whether the latest attempt failed.
    failed: bool,
    readings: u32,
}

impl JobContext {
    pub(super) fn new(shared: Arc<Shared>, seat: Arc<Seat>) -> Self {
        Self { shared, seat, timing: Timing::default(), failed: false, readings: 1 }
    }

    /// Starts to time a job. `admitted` is on the pool's clock, and is `None` for one that never waited.
    pub(super) fn begin(&mut self, admitted: Option<u64>, woken: bool) {
        let began = self.shared.meter.begin(&self.seat);
        let admitted = admitted.unwrap_or(began);
        self.timing = Timing { admitted, began, last_attempt: began, woken };
        self.failed = false;
        self.readings = 1;
    }

    pub(super) fn finish(&mut self, has_panicked: bool) {
        let outcome = match (has_panicked, self.failed) {
            (true, _) => Ending::Panicked,
            (false, true) => Ending::GaveUp,
            (false, false) => Ending::Succeeded,
        };
        self.shared.meter.finish(&self.seat, self.timing, self.readings, outcome);
    }

    /// Counts the work so far as one job, and what follows as another.
    #[cfg_attr(not(feature = "daemon"), expect(dead_code))]
    pub(crate) fn begin_next_job(&mut self) {
        self.finish(false);
        self.begin(None, false);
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
        self.timing.last_attempt = self.shared.meter.now();
    }
}

impl std::fmt::Debug for JobContext {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("JobContext").field("pool", &self.shared.name).finish_non_exhaustive()
    }
}
