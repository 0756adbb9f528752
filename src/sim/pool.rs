//! One simulated pool: who is in it, and what it would have measured.

use std::collections::VecDeque;
use std::ops::Range;

use super::policy::Setting;
use super::scenario::Station;
use crate::pipeline::Batcher;
use crate::tune::{Moments, Sample};

/// As in the real pool's samples.
const GAPS: usize = 4032;

/// A job of the pool: some of its readings, which came one after another.
#[derive(Debug, Clone, Copy)]
pub(super) struct Waiting {
    pub first: u32,
    pub count: u32,
    /// When it got a place.
    pub admitted: f64,
}

impl Waiting {
    pub fn readings(&self) -> Range<usize> {
        self.first as usize..(self.first + self.count) as usize
    }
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
    /// In the jobs that finished.
    pub readings: u64,
    pub busy: f64,
    pub thread_seconds: f64,
}

#[derive(Debug)]
pub(super) struct SimPool {
    /// Each reading that has come: its index among the scenario's jobs, and when.
    pub readings: Vec<(u32, f64)>,
    pub batcher: Batcher,
    pub open: Option<Waiting>,
    pub threads: usize,
    /// Up to this size, a job that finds no thread free starts one.
    pub grows_to: usize,
    /// The jobs that the sink is serving.
    pub in_sink: usize,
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
    pub fn new(setting: Setting, station: &Station, start: f64, sampled: bool) -> Self {
        Self {
            readings: Vec::new(),
            batcher: Batcher::new(station.max_readings(), setting.interval),
            open: None,
            threads: setting.threads,
            grows_to: 0,
            in_sink: 0,
            places: station.table.queue,
            busy: 0,
            peak_busy: 0,
            queue: VecDeque::new(),
            backlog: VecDeque::new(),
            seats: Vec::new(),
            counters: Counters::default(),
            failing: false,
            alarm: None,
            free_seats: Vec::new(),
            counted_until: start,
            detail: sampled.then(Detail::default),
        }
    }

    pub fn setting(&self) -> Setting {
        Setting { threads: self.threads, interval: self.batcher.interval }
    }

    /// When the open batch closes.
    pub fn closes_at(&self) -> f64 {
        self.open.map_or(f64::INFINITY, |open| self.batcher.due(open.count))
    }

    /// Adds a batch to the last that waits, if that has room.
    pub fn join(&mut self, batch: Waiting) -> bool {
        let last = self.backlog.back_mut().or(self.queue.back_mut());
        let last = last.filter(|last| self.batcher.can_join(last.count, batch.count));
        last.map(|last| last.count += batch.count).is_some()
    }

    /// A full batch from the backlog, as the daemon reads one back from its journal.
    pub fn read_back(&mut self) -> Option<Waiting> {
        let mut batch = self.backlog.pop_front()?;
        if let Some(next) = self.backlog.front_mut() {
            let taken = next.count.min(self.batcher.full_readings - batch.count);
            (batch.count, next.first, next.count) =
                (batch.count + taken, next.first + taken, next.count - taken);
            self.backlog.pop_front_if(|next| next.count == 0);
        }
        Some(batch)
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
        self.counters.readings += u64::from(job.waiting.count);
        let Some(Detail { sample, responses, resized_at, .. }) = &mut self.detail else { return };
        sample.wait.record(wait);
        sample.record_job(job.waiting.count, service);
        sample.straddlers += u64::from(job.attempt_began < *resized_at);
        sample.cpu += job.cpu;
        sample.run_queue += job.run_queue;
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
        let mut sample = Sample {
            threads: self.threads,
            queue_capacity: self.places,
            queue_length: self.queue.len(),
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
        };
        let kept = self.backlog.front().zip(self.backlog.back());
        let kept = kept.map_or(0, |(first, last)| last.readings().end - first.readings().start);
        self.batcher.complete(&mut sample, kept as f64);
        sample
    }
}
