//! Keeps the readings that are on their way to a sink within what it can take in time, as TCP's
//! window does for bytes.
//!
//! A request that outlasts its timeout is lost whole, and would be lost again. So the window starts
//! small and widens while answers come well within the timeout. A slow answer narrows it, and a
//! failure that took long halves both the request and the requests at once. It reads no clock.

use std::time::Duration;

/// The readings of the first request after a start or an outage.
const FIRST_READINGS: u32 = 64;
/// An answer lets a later request be at most this many times as large as its own.
const MOST_GROWTH: f64 = 4.0;
/// A request is to take this share of the timeout, which leaves room for a sink that slows down.
const AIMED_SHARE: f64 = 0.2;
/// A failure after this share of the timeout is taken for the timeout itself.
const TIMED_OUT_SHARE: f64 = 0.9;
/// A failure that takes this long may be a proxy's own timeout. Failures that go on for this long
/// are an outage, after which the sink may be slower than it was.
const LONG_FAILURE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone)]
pub(super) struct Window {
    timeout: Duration,
    max_readings: u32,
    /// The most readings in one request.
    readings: u32,
    /// Whether it is the sink's speed that bounds `readings`, and not that none larger was tried.
    is_bound_by_time: bool,
    /// The most requests at once.
    requests: usize,
    /// The quickest answer, which stands for the cost of a request however small.
    quickest: Duration,
    /// Counts the halvings. Requests that were sent together fail together, and cause only one.
    halvings: u64,
}

/// A request, as it was when it was sent.
#[derive(Debug, Clone, Copy)]
pub(super) struct Request {
    readings: u32,
    at_once: usize,
    halvings: u64,
}

impl Window {
    pub fn new(timeout: Duration, max_readings: u32) -> Self {
        Self {
            timeout,
            max_readings,
            readings: FIRST_READINGS.min(max_readings),
            is_bound_by_time: false,
            requests: usize::MAX,
            quickest: timeout,
            halvings: 0,
        }
    }

    pub fn readings(&self) -> u32 {
        self.readings
    }

    pub fn requests(&self) -> usize {
        self.requests
    }

    /// The largest batch worth gathering.
    pub fn largest_batch(&self) -> u32 {
        if self.is_bound_by_time { self.readings } else { self.max_readings }
    }

    /// `at_once` counts this request too.
    pub fn send(&self, readings: u32, at_once: usize) -> Request {
        Request { readings, at_once, halvings: self.halvings }
    }

    pub fn answered(&mut self, request: Request, took: Duration) {
        self.quickest = self.quickest.min(took);
        let aim = self.aim();
        // A request's fixed cost makes this too few below the aim, and too many above it.
        let growth = aim.div_duration_f64(took).min(MOST_GROWTH);
        let fitting = (f64::from(request.readings) * growth).ceil() as u32;
        let was_large = request.readings.saturating_mul(2) >= self.readings;
        if took <= aim {
            self.readings = self.readings.max(fitting).min(self.max_readings);
            self.requests = self.requests.saturating_add(1);
        } else if was_large {
            // One slow answer may be chance.
            self.readings = fitting.clamp(self.readings.div_ceil(2), self.readings);
        }
        if was_large {
            self.is_bound_by_time = growth < MOST_GROWTH;
        }
    }

    /// `failing_for` is the time since the sink began to fail.
    pub fn failed(&mut self, request: Request, took: Duration, failing_for: Duration) {
        let is_slow = took >= LONG_FAILURE.min(self.timeout.mul_f64(TIMED_OUT_SHARE));
        if is_slow && request.halvings == self.halvings {
            self.halvings += 1;
            self.readings = self.readings.min(request.readings.div_ceil(2)).max(1);
            self.requests = self.requests.min(request.at_once.div_ceil(2)).max(1);
        } else if failing_for < LONG_FAILURE {
            return;
        }
        // A sink that is down says nothing of how large a batch it could take.
        self.is_bound_by_time = false;
        self.readings = self.readings.min(FIRST_READINGS);
    }

    /// The time that a request should take. Where even the smallest is slow, small requests would
    /// spend all their time on the fixed cost, so the aim moves up to halfway to the timeout.
    fn aim(&self) -> Duration {
        let usual = self.timeout.mul_f64(AIMED_SHARE);
        let longest = self.quickest / 2 + self.timeout / 2;
        self.quickest.div_f64(AIMED_SHARE).min(longest).max(usual)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(30);
    const MAX_READINGS: u32 = 5000;

    /// Sends a request as large as the window allows. Returns its seconds and the readings stored.
    fn send(window: &mut Window, fixed: f64, per_reading: f64) -> (f64, u32) {
        let readings = window.readings();
        let request = window.send(readings, 1);
        let took = Duration::from_secs_f64(fixed + per_reading * f64::from(readings));
        if took >= TIMEOUT {
            window.failed(request, TIMEOUT, Duration::ZERO);
            return (TIMEOUT.as_secs_f64(), 0);
        }
        window.answered(request, took);
        (took.as_secs_f64(), readings)
    }

    #[test]
    fn a_fast_sink_gets_full_batches_after_four_requests() {
        let mut window = Window::new(TIMEOUT, MAX_READINGS);
        let sizes: Vec<_> = (0..5).map(|_| send(&mut window, 0.01, 1e-5).1).collect();
        assert_eq!(sizes, [64, 256, 1024, 4096, 5000]);
        assert_eq!(window.largest_batch(), MAX_READINGS);
    }

    #[test]
    fn any_sink_that_can_store_one_reading_in_time_is_kept_busy_without_timeouts() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..2000 {
            let fixed = 10f64.powf(random.random_range(-3.0..1.3));
            let per_reading = 10f64.powf(random.random_range(-5.0..0.7));
            let mut window = Window::new(TIMEOUT, MAX_READINGS);
            let sent: Vec<_> = (0..60).map(|_| send(&mut window, fixed, per_reading)).collect();
            assert!(sent[20..].iter().all(|(_, stored)| *stored > 0), "{fixed} {per_reading}");
            let (seconds, stored) = sent[59];
            let most = ((TIMEOUT.as_secs_f64() - fixed) / per_reading).min(MAX_READINGS.into());
            let share = f64::from(stored) / seconds / (most / (fixed + per_reading * most));
            assert!(share > 0.55 && (share > 0.8 || fixed > 2.0), "{fixed} {per_reading}: {share}");
        }
    }

    #[test]
    fn requests_that_time_out_together_halve_the_window_once() {
        let mut window = Window::new(TIMEOUT, MAX_READINGS);
        let requests = [window.send(64, 8); 8];
        requests.into_iter().for_each(|request| window.failed(request, TIMEOUT, Duration::ZERO));
        assert_eq!((window.readings(), window.requests()), (32, 4));
        window.answered(window.send(32, 4), Duration::from_millis(10));
        assert_eq!((window.readings(), window.requests()), (128, 5));
    }

    #[test]
    fn an_outage_starts_it_afresh_and_a_refusal_or_a_stall_of_a_small_request_does_not() {
        let mut window = Window::new(TIMEOUT, MAX_READINGS);
        (0..5).for_each(|_| _ = send(&mut window, 0.01, 0.0));
        window.answered(window.send(5, 1), TIMEOUT / 2);
        window.failed(window.send(5000, 1), Duration::ZERO, Duration::ZERO);
        assert_eq!(window.readings(), MAX_READINGS);
        window.failed(window.send(5000, 1), Duration::ZERO, LONG_FAILURE);
        assert_eq!((window.readings(), window.largest_batch()), (FIRST_READINGS, MAX_READINGS));
    }
}
