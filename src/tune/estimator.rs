//! What one pool's samples say about its load, its service and its sink.

use std::collections::VecDeque;

use super::Sample;
use super::arrivals::Arrivals;
use super::models::Load;
use super::window::{Tally, Window, ratio, sane};

/// Estimates rest on this many intervals, and on no fewer seconds.
const SPAN: f64 = 60.0;
/// Measured values, and the models' errors, rest on this many intervals.
const PRESENT_SPAN: f64 = 20.0;
/// Service times kept for a replay.
const SERVICE_TIMES: usize = 512;
/// A pool hangs when nothing has finished and a job has run this many service times.
const HUNG: f64 = 15.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sink {
    Working,
    Failing,
    Hung,
    /// Jobs have just ended after a hang, and their times were set aside.
    Recovering,
}

#[derive(Debug, Clone)]
pub(super) struct Estimator {
    pub arrivals: Arrivals,
    /// Samples with finished jobs, since service time last changed.
    service: Window,
    /// Samples since the size or the load last changed.
    pub present: Window,
    pub service_times: VecDeque<f32>,
    /// Thread-seconds run since a job last finished.
    unfinished: f64,
    pub last: Tally,
    pub threads: usize,
    pub places: usize,
    pub queue_length: usize,
    pub backlog: f64,
    pub sink: Sink,
    /// Whether the last hang's long jobs were set aside. If the next jobs hang too, they are slow.
    excused: bool,
    /// While jobs from before the end of a hang still run, the seconds since that end.
    stragglers: Option<f64>,
    /// Whether the last sample changed the service time, and if so the throughput before it.
    pub service_changed: Option<f64>,
}

impl Estimator {
    pub fn new(threads: usize) -> Self {
        Self {
            arrivals: Arrivals::new(),
            service: Window::default(),
            present: Window::default(),
            service_times: VecDeque::new(),
            unfinished: 0.0,
            last: Tally::default(),
            threads,
            places: 0,
            queue_length: 0,
            backlog: 0.0,
            sink: Sink::Working,
            excused: false,
            stragglers: None,
            service_changed: None,
        }
    }

    pub fn observe(&mut self, sample: &Sample, seconds: f64, interval: f64) {
        let tally = Tally::of(sample, seconds);
        let span = SPAN * interval.max(1.0);
        let load_changed = self.arrivals.observe(tally, &sample.gaps, span);
        self.sink = self.judge_sink(sample, &tally, interval);
        self.service_changed = None;
        let unfinished = std::mem::take(&mut self.unfinished) + tally.unfinished;
        if self.sink == Sink::Working && tally.jobs() > 0.0 {
            self.note_service(Tally { unfinished, ..tally }, &sample.service_times, span);
        } else if self.sink == Sink::Working {
            self.unfinished = unfinished;
        }
        let threads = sample.threads.clamp(1, crate::model::MAX_THREADS);
        if load_changed || self.service_changed.is_some() || threads != self.threads {
            self.present.clear();
        }
        self.present.push(tally, PRESENT_SPAN * interval, |tally| 10.0 * tally.arrivals);
        (self.threads, self.places) = (threads, sample.queue_capacity);
        (self.queue_length, self.backlog) = (sample.queue_length, sane(sample.backlog));
        self.last = tally;
    }

    /// The pooled samples behind the service time.
    pub fn service(&self) -> &Tally {
        &self.service.total
    }

    /// The load to size for, which leaves out the wait for a core. `None` until a job finishes.
    pub fn load(&self) -> Option<Load> {
        let service = self.service();
        (service.jobs() > 0.0).then(|| Load {
            arrival_rate: self.arrivals.rate(),
            service_time: service.service_time(),
            arrival_variability: self.arrivals.variability,
            service_variability: service.service.variability(),
            places: self.places,
        })
    }

    /// The load as jobs meet it: each holds its thread from the moment that thread is called.
    pub fn felt_load(&self) -> Option<Load> {
        let service = self.service();
        let service_time = ratio(service.service.sum + service.handoff, service.jobs());
        self.load().map(|load| Load { service_time, ..load })
    }

    /// Jobs that wait, in the queue or outside it.
    pub fn pending(&self) -> f64 {
        self.queue_length as f64 + self.backlog
    }

    /// Whether more jobs wait than chance explains.
    pub fn is_behind(&self) -> bool {
        self.backlog >= 1.0 || self.queue_length > 32 + 4 * self.threads
    }

    pub fn is_down(&self) -> bool {
        matches!(self.sink, Sink::Failing | Sink::Hung)
    }

    /// Whether the wait for a core, during jobs and before them, is a large part of a job's time.
    pub fn is_starved(&self) -> bool {
        let service = self.service();
        service.run_queue > 0.25 * service.service.sum
    }

    /// Whether the threads never rest while arrivals only match what they finish. That is how
    /// senders look that wait for their turn, and their demand may be any amount higher.
    pub fn holds_senders_back(&self, interval: f64) -> bool {
        let recent = self.present.latest(0.75 * interval);
        let waited =
            recent.wait > 0.5 * recent.service.sum || recent.overflows > 0.5 * recent.arrivals;
        recent.seconds >= 0.5 * interval
            && recent.jobs() >= 20.0
            && recent.utilization() > 0.97
            && waited
            && (recent.arrivals / recent.jobs() - 1.0).abs() < 0.05
    }

    fn judge_sink(&mut self, sample: &Sample, tally: &Tally, interval: f64) -> Sink {
        if sample.failing && tally.busy > 0.0 && tally.jobs() <= sample.failed_attempts as f64 {
            return Sink::Failing;
        }
        let usual = self.service().service.mean();
        let overdue = |usual: f64| sample.oldest_running > (HUNG * usual).max(interval / 4.0);
        if tally.jobs() == 0.0 {
            return if usual.is_some_and(overdue) { Sink::Hung } else { Sink::Working };
        }
        let after_hang = self.sink == Sink::Hung;
        let excuse = after_hang && !self.excused;
        // The hung jobs may end over several samples.
        let since = self.stragglers.or(excuse.then_some(0.0)).map(|since| since + tally.seconds);
        self.stragglers =
            since.filter(|since| sample.oldest_running > *since && *since < 2.0 * interval);
        self.excused = after_hang;
        if since.is_some() { Sink::Recovering } else { Sink::Working }
    }

    fn note_service(&mut self, tally: Tally, times: &[f32], span: f64) {
        self.service.push(tally, span, Tally::jobs);
        let before = self.service.cut_at_change(|older, newer| {
            // The cube root of a mean of skewed times is close to normal (Wilson and Hilferty).
            let apart = |change: f64| 3.0 * (change.cbrt() - 1.0).abs();
            // The jobs that finish are a biased few as a burst ends, and those that do not are as
            // a hang begins. A true change shows both ways.
            let finished =
                ratio(newer.service.sum * older.jobs(), older.service.sum * newer.jobs());
            let change = apart(finished).min(apart(ratio(newer.wall_time(), older.wall_time())));
            let spread = older.service.variability().max(newer.service.variability());
            let variance = spread * (1.0 / older.jobs() + 1.0 / newer.jobs());
            // Real service times drift together, which no number of jobs averages out.
            change / (variance + 1e-4).sqrt()
        });
        self.service_changed = before.map(|before| before.throughput());
        if before.is_some() {
            self.service_times.clear();
        }
        // A few from each sample, so that the replay's mix changes slowly.
        let room = (SERVICE_TIMES - self.service_times.len()).max(32);
        self.service_times
            .extend(times.iter().take(room).filter(|time| sane((**time).into()) > 0.0));
        self.service_times.drain(..self.service_times.len().saturating_sub(SERVICE_TIMES));
    }
}
