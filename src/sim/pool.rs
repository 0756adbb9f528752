//! One simulated pool: who is in it, and what it would have measured.

use std::collections::VecDeque;

use crate::tune::{Moments, Sample};

/// As in the real pool's samples.
const GAPS: usize = 4032;
const SERVICE_TIMES: usize = 256;

#[derive(Debug, Clone, Copy)]
pub(super) struct Waiting {
    /// Its index among the jobs.
    pub job: u32,
    /// When it first came to the pool, and when it got a place.
    pub offered: f64,
    pub admitted: f64,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Running {
    pub waiting: Waiting,
    pub began: f64,
    pub attempt_began: f64,
    /// The wait before the next attempt, if this one failed.
    pub backoff: Option<f64>,
    pub cpu: f64,
    pub run_queue: f64,
}

/// Totals since the start.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Counters {
    pub arrivals: u64,
    pub overflows: u64,
    pub failed_attempts: u64,
    pub service: Moments,
    pub busy: f64,
    pub thread_seconds: f64,
}

#[derive(Debug, Default)]
pub(super) struct SimPool {
    pub threads: usize,
    pub places: usize,
    pub busy: usize,
    /// The most that were busy at once since a policy last reset it.
    pub peak_busy: usize,
    pub queue: VecDeque<Waiting>,
    pub backlog: VecDeque<Waiting>,
    pub seats: Vec<Option<Running>>,
    pub counters: Counters,
    pub failing: bool,
    /// The queue length that calls the policy early.
    pub alarm: Option<usize>,
    free_seats: Vec<usize>,
    counted_until: f64,
    /// Kept only for a policy that asks for samples.
    detail: Option<Detail>,
}

#[derive(Debug, Default)]
struct Detail {
    sample: Sample,
    responses: Vec<f64>,
    sampled: Counters,
    last_arrival: Option<f64>,
    resized_at: f64,
}

impl SimPool {
    pub fn new(threads: usize, places: usize, start: f64, sampled: bool) -> Self {
        let detail = sampled.then(Detail::default);
        Self { threads, places, counted_until: start, detail, ..Self::default() }
    }

    /// Brings the integrals over time up to `now`.
    pub fn advance(&mut self, now: f64) {
        let passed = now - std::mem::replace(&mut self.counted_until, now);
        self.counters.busy += passed * self.busy as f64;
        // A surplus thread stays until its job ends.
        self.counters.thread_seconds += passed * self.threads.max(self.busy) as f64;
    }

    pub fn has_room(&self) -> bool {
        self.busy + self.queue.len() < self.threads + self.places
    }

    pub fn resize(&mut self, now: f64, threads: usize) {
        self.advance(now);
        self.threads = threads;
        if let Some(detail) = &mut self.detail {
            detail.resized_at = now;
        }
    }

    pub fn arrive(&mut self, now: f64) {
        self.counters.arrivals += 1;
        if let Some(detail) = &mut self.detail {
            detail
                .sample
                .gaps
                .extend(detail.last_arrival.replace(now).map(|last| (now - last) as f32));
        }
    }

    /// Gives the next job a free thread, and returns its seat.
    pub fn begin(&mut self, now: f64) -> Option<usize> {
        let waiting = if self.busy < self.threads { self.queue.pop_front()? } else { return None };
        self.advance(now);
        self.busy += 1;
        self.peak_busy = self.peak_busy.max(self.busy);
        let seat = self.free_seats.pop().unwrap_or_else(|| {
            self.seats.push(None);
            self.seats.len() - 1
        });
        let (began, attempt_began) = (now, now);
        self.seats[seat] = Some(Running {
            waiting,
            began,
            attempt_began,
            backoff: None,
            cpu: 0.0,
            run_queue: 0.0,
        });
        Some(seat)
    }

    pub fn finish(&mut self, now: f64, seat: usize, job: &Running) {
        self.advance(now);
        self.busy -= 1;
        self.seats[seat] = None;
        self.free_seats.push(seat);
        self.failing = false;
        let (wait, service) = (job.began - job.waiting.admitted, now - job.attempt_began);
        self.counters.service.record(service);
        let Some(Detail { sample, responses, resized_at, .. }) = &mut self.detail else { return };
        sample.wait.record(wait);
        sample.service.record(service);
        sample.straddlers += u64::from(job.attempt_began < *resized_at);
        sample.cpu += job.cpu;
        sample.run_queue += job.run_queue;
        if sample.service_times.len() < SERVICE_TIMES {
            sample.service_times.push(service as f32);
        }
        responses.push(wait + service);
    }

    /// Ends an interval.
    pub fn sample(&mut self, now: f64) -> Sample {
        let Some(detail) = &mut self.detail else { return Sample::default() };
        let mut sample = std::mem::take(&mut detail.sample);
        let (before, after) =
            (std::mem::replace(&mut detail.sampled, self.counters), self.counters);
        sample.gaps.drain(..sample.gaps.len().saturating_sub(GAPS));
        if !detail.responses.is_empty() {
            let rank = (0.99 * detail.responses.len() as f64).ceil() as usize - 1;
            sample.response_p99 =
                Some(*detail.responses.select_nth_unstable_by(rank, f64::total_cmp).1);
            detail.responses.clear();
        }
        Sample {
            threads: self.threads,
            queue_capacity: self.places,
            queue_length: self.queue.len(),
            backlog: self.backlog.len() as f64,
            arrivals: after.arrivals - before.arrivals,
            overflows: after.overflows - before.overflows,
            busy: after.busy - before.busy,
            oldest_running: self
                .seats
                .iter()
                .flatten()
                .map(|job| now - job.began)
                .fold(0.0, f64::max),
            failing: self.failing,
            failed_attempts: after.failed_attempts - before.failed_attempts,
            ..sample
        }
    }
}
