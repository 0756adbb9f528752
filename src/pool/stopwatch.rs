//! Measures a thread that is in no pool, so that capacity can count it.

use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::Mutex;

use super::system::{ThreadId, ThreadTimes};
use crate::tune::{Moments, Sample};

pub(crate) struct Stopwatch {
    grain: u32,
    thread: OnceLock<ThreadId>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    jobs: Sample,
    /// The jobs that those readings would have made, had each been full.
    full_jobs: f64,
    /// When the interval began.
    times: ThreadTimes,
}

impl Stopwatch {
    /// Jobs of up to `grain` readings cost alike.
    pub fn new(grain: u32) -> Self {
        Self { grain, thread: OnceLock::new(), state: Mutex::default() }
    }

    /// Counts a job that could have held `most` readings. Only the measured thread calls this.
    pub fn record(&self, readings: u32, most: u32, time: Duration) {
        self.thread.get_or_init(ThreadId::current);
        let mut state = self.state.lock();
        state.jobs.record_job(readings, time.as_secs_f64());
        state.full_jobs += f64::from(readings) / f64::from(most.max(readings));
    }

    /// Ends an interval. CPU time beyond what was timed is shared equally among the jobs.
    pub fn sample(&self) -> Sample {
        let now = self.thread.get().and_then(ThreadId::times).unwrap_or_default();
        let fresh = State { times: now, ..State::default() };
        let State { mut jobs, full_jobs, times } =
            std::mem::replace(&mut *self.state.lock(), fresh);
        jobs.grain = self.grain;
        jobs.cpu = now.cpu.saturating_sub(times.cpu).as_secs_f64();
        let (Moments { count, sum, squares }, sizes) = (&mut jobs.service, &mut jobs.sizes);
        let rest = (jobs.cpu - *sum).max(0.0) / count.max(1.0);
        *squares += rest * (2.0 * *sum + rest * *count);
        *sum += rest * *count;
        sizes.1 += rest * sizes.0.sum;
        jobs.service_times.iter_mut().for_each(|time| *time += rest as f32);
        (jobs.arrivals, jobs.max_readings) =
            (*count as u64, (sizes.0.sum / full_jobs).round() as u32);
        jobs
    }
}
