//! What a pool reports of one interval.

use std::ops::AddAssign;

/// The count, sum and sum of squares of some times in seconds, or of some sizes.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Moments {
    pub(crate) count: f64,
    pub(crate) sum: f64,
    pub(crate) squares: f64,
}

impl Moments {
    /// Adds one value.
    pub fn record(&mut self, seconds: f64) {
        *self += Self { count: 1.0, sum: seconds, squares: seconds * seconds };
    }

    pub(crate) fn mean(&self) -> Option<f64> {
        (self.count > 0.0).then(|| self.sum / self.count)
    }

    /// The squared coefficient of variation. Few samples are drawn toward the exponential's 1.
    pub(crate) fn variability(&self) -> f64 {
        const PRIOR: f64 = 4.0;
        if self.sum <= 0.0 {
            return 1.0;
        }
        let seen = (self.squares * self.count / self.sum.powi(2) - 1.0).max(0.0);
        seen + (1.0 - seen) * (-self.count / PRIOR).exp()
    }
}

impl AddAssign for Moments {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.sum += other.sum;
        self.squares += other.squares;
    }
}

/// One pool's measurements since its last sample. Times are in seconds.
///
/// Start from the default. `threads`, `queue_capacity`, `arrivals`, `service` and `busy` are
/// enough for sizing; each other field lets the controller see one more thing.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Sample {
    /// The pool's size.
    pub threads: usize,
    /// Its waiting places.
    pub queue_capacity: usize,
    /// Jobs waiting now.
    pub queue_length: usize,
    /// Jobs that wait outside the queue now, to be submitted again.
    pub backlog: f64,
    /// Jobs offered, whether or not they found room.
    pub arrivals: u64,
    /// Jobs that found no room.
    pub overflows: u64,
    /// The gaps before the latest arrivals, oldest first.
    pub gaps: Vec<f32>,
    /// The service times of the jobs that finished.
    pub service: Moments,
    /// How many of those began before the last resize. The controller goes by `busy` instead.
    pub straddlers: u64,
    /// Some of the service times, chosen without regard to their length.
    pub service_times: Vec<f32>,
    /// The waits of the jobs that finished.
    pub wait: Moments,
    /// The part of all those waits that idle threads took to wake.
    pub handoff: f64,
    /// The 99th percentile of wait plus service.
    pub response_p99: Option<f64>,
    /// Thread-seconds spent in jobs, finished or not.
    pub busy: f64,
    /// Thread-seconds on a core, where the system tells.
    pub cpu: f64,
    /// Thread-seconds spent ready to run but waiting for a core, where the system tells.
    pub run_queue: f64,
    /// How long the oldest job now in service has run.
    pub oldest_running: f64,
    /// Whether an attempt has failed and no job has succeeded since.
    pub failing: bool,
    /// Attempts that failed.
    pub failed_attempts: u64,
    /// The most readings that one job may hold. Leave it at 0 if jobs do not grow with the load.
    pub max_readings: u32,
    /// For a pool with a [batch interval](super::PoolSpec::with_batch_interval), the readings in
    /// each message that came to be batched. Its `gaps` are then the times that a full batch's
    /// worth took to come, and its `backlog` counts full batches.
    pub messages: Moments,
    /// The readings in the jobs that finished, and the sum of each job's readings times its time.
    pub(crate) sizes: (Moments, f64),
    /// Those of the jobs in `service_times`.
    pub(crate) job_readings: Vec<u32>,
    /// Jobs of up to this many readings cost alike, as those do that fit one packet.
    pub(crate) grain: u32,
}

impl Sample {
    /// Adds a finished job to `service` and `service_times`. With its `readings`, the controller
    /// can tell the cost of a job from the cost of a reading.
    pub fn record_job(&mut self, readings: u32, seconds: f64) {
        const SERVICE_TIMES: usize = 256;
        let size = f64::from(readings.max(1));
        let earlier_jobs = self.service.count as usize;
        self.service.record(seconds);
        self.sizes.0.record(size);
        self.sizes.1 += size * seconds;
        // The jobs that are kept are spread over the sample. Its first ones began before a resize.
        let stride = (earlier_jobs / SERVICE_TIMES + 1).next_power_of_two();
        if !earlier_jobs.is_multiple_of(stride) {
            return;
        }
        if self.service_times.len() >= SERVICE_TIMES {
            keep_every_other(&mut self.service_times);
            keep_every_other(&mut self.job_readings);
        }
        self.service_times.push(seconds as f32);
        self.job_readings.push(readings.max(1));
    }
}

fn keep_every_other<T: Copy>(values: &mut Vec<T>) {
    *values = values.iter().copied().step_by(2).collect();
}
