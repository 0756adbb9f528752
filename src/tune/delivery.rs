//! What a pool has really delivered, which outranks what a model says that it could.

use super::thresholds::capacity::{DELIVERY_MEMORY, KNOWN_JOBS, KNOWN_READINGS};
use super::window::{Tally, ratio};

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Delivery {
    all_jobs: f64,
    all_readings: f64,
    /// Fading sums over the time since the pool fell behind.
    seconds: f64,
    jobs: f64,
    readings: f64,
}

impl Delivery {
    pub fn observe(&mut self, tally: &Tally, is_behind: bool, interval: f64) {
        self.all_jobs += tally.jobs();
        self.all_readings += tally.sizes.sum;
        let kept = (-tally.seconds / (DELIVERY_MEMORY * interval)).exp();
        let add = |sum: f64, more: f64| if is_behind { sum * kept + more } else { 0.0 };
        self.seconds = add(self.seconds, tally.seconds);
        self.jobs = add(self.jobs, tally.jobs());
        self.readings = add(self.readings, tally.sizes.sum);
    }

    /// Whether it has done enough for a capacity to be stated.
    pub fn is_known(&self) -> bool {
        self.all_jobs >= KNOWN_JOBS && self.all_readings >= KNOWN_READINGS
    }

    /// The readings a second that it has delivered while behind, less one standard error. A short run
    /// of jobs with a heavy tail has seldom met the long ones.
    pub fn rate_while_behind(&self, variability: f64) -> Option<f64> {
        let error = ratio(variability, self.jobs).sqrt();
        (self.jobs > 0.0).then(|| ratio(self.readings, self.seconds) / (1.0 + error))
    }
}
