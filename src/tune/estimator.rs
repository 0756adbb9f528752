//! What one pool's samples say about its load, its service and its sink.

use std::collections::VecDeque;

use super::Sample;
use super::arrivals::Arrivals;
use super::cost::Cost;
use super::delivery::Delivery;
use super::models::Load;
use super::search::Period;
use super::thresholds::cost::{CAUTION, CAUTION_SPAN};
use super::thresholds::estimator::*;
use super::thresholds::search::FULL;
use super::window::{Tally, Window, ratio, sane};
use crate::model::stretch;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) enum Sink {
    #[default]
    Working,
    Failing,
    Hung,
    /// Jobs have just ended after a hang, and their times were set aside.
    Recovering,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Estimator {
    pub arrivals: Arrivals,
    /// Samples with finished jobs, since service time last changed.
    service: Window,
    /// Samples since the size or the load last changed.
    pub present: Window,
    /// As if each job had held one reading.
    pub service_times: VecDeque<f32>,
    pub cost: Cost,
    pub delivery: Delivery,
    /// The likeliest share that `cost` gives.
    pub per_reading: f64,
    /// The most readings that a job may hold, or 0 if jobs do not grow.
    pub max_readings: f64,
    /// Thread-seconds run since a job last finished.
    unfinished: f64,
    /// Of the jobs that finished last.
    last_time: f64,
    /// The mean readings of those jobs, and of the ones before.
    job_readings: f64,
    earlier_job_readings: f64,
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
    /// Whether the last sample changed the service time.
    pub service_changed: bool,
}

impl Estimator {
    /// `batches` says that the pool has a batch interval.
    pub fn observe(&mut self, sample: &Sample, seconds: f64, interval: f64, batches: bool) {
        let mut tally = Tally::of(sample, seconds);
        if batches {
            tally.offered =
                if sample.messages.count > 0.0 { tally.offered } else { Default::default() };
        }
        let (span, threads) =
            (SPAN * interval.max(1.0), sample.threads.clamp(1, crate::model::MAX_THREADS));
        self.max_readings = sample.max_readings.into();
        let batch = batches.then_some(self.max_readings.max(1.0));
        let load_changed = self.arrivals.observe(tally, &sample.gaps, batch, span);
        self.sink = self.judge_sink(sample, &tally, interval);
        self.service_changed = false;
        // What passed for a hang may have been a large job, and those tell the most.
        self.cost.observe(sample, threads != self.threads);
        self.per_reading = self.cost.per_reading(0.5);
        let unfinished = std::mem::take(&mut self.unfinished) + tally.unfinished;
        if self.sink == Sink::Working && tally.jobs() > 0.0 {
            self.note_service(Tally { unfinished, ..tally }, sample, span);
        } else if self.sink == Sink::Working {
            self.unfinished = unfinished;
        }
        if load_changed || self.service_changed || threads != self.threads {
            self.present.clear();
        }
        self.present.push(tally, PRESENT_SPAN * interval, |tally| 10.0 * tally.arrivals);
        (self.threads, self.places) = (threads, sample.queue_capacity);
        (self.queue_length, self.backlog) = (sample.queue_length, sane(sample.backlog));
        self.last = tally;
        self.delivery.observe(&tally, self.is_behind(), interval);
        if let Some(readings) = tally.sizes.mean() {
            self.earlier_job_readings = std::mem::replace(&mut self.job_readings, readings);
        }
    }

    /// Some service times of the sample that was just observed, each as if its job had been of the
    /// mean size. Those that passed for a hang count too, since a crowd may be their cause.
    pub fn comparable_times(&self, sample: &Sample) -> Vec<f64> {
        let last = &self.last;
        let Some(mean) = last.service.mean() else { return Vec::new() };
        let usual = last.stretch(self.per_reading);
        let sizes = sample.job_readings.iter().chain(std::iter::repeat(&1));
        let scaled = |(time, size): (&f32, &u32)| {
            f64::from(*time) * usual / stretch(self.per_reading, (*size).into())
        };
        let times = sample.service_times.iter().zip(sizes).map(scaled);
        let times: Vec<_> = times.filter(|time| sane(*time) > 0.0).collect();
        if times.is_empty() { vec![mean] } else { times }
    }

    /// That sample as the search needs it.
    pub fn period<'a>(&self, times: &'a [f64]) -> Period<'a> {
        let last = &self.last;
        let size_effect = |probability| {
            let share = self.cost.per_reading(probability);
            let [now, before] = [self.job_readings, self.earlier_job_readings]
                .map(|readings| stretch(share, readings.max(1.0)));
            (now / before).ln()
        };
        let size_error = (size_effect(CAUTION) - size_effect(1.0 - CAUTION)) / CAUTION_SPAN;
        Period {
            seconds: last.seconds,
            threads: self.threads,
            at_once: ratio(last.busy, last.seconds).min(crate::model::MAX_THREADS as f64),
            jobs: last.jobs(),
            mean_time: last.service.mean().unwrap_or(0.0),
            variability: self.service().variability(self.per_reading),
            times,
            refusals: last.failures,
            size_effect: size_effect(0.5),
            size_effect_variance: size_error.powi(2),
        }
    }

    /// The mean time of a job of one reading, with the wait for a core.
    pub fn one_reading_time(&self) -> f64 {
        self.service().wall_time() / self.service().stretch(self.per_reading)
    }

    /// The pooled samples behind the service time.
    pub fn service(&self) -> &Tally {
        &self.service.total
    }

    /// The load in jobs of `readings`, without the wait for a core. `None` until a job finishes.
    pub fn load(&self, readings: f64, per_reading: f64) -> Option<Load> {
        let service = self.service();
        let growth = stretch(per_reading, readings) / service.stretch(per_reading);
        (service.jobs() > 0.0).then(|| Load {
            arrival_rate: self.arrivals.rate() / readings,
            service_time: service.service_time() * growth,
            arrival_variability: self.arrivals.variability,
            service_variability: service.variability(self.per_reading),
            places: self.places,
            batching: None,
        })
    }

    /// Jobs that wait, in the queue or outside it.
    pub fn pending(&self) -> f64 {
        self.queue_length as f64 + self.backlog
    }

    /// Whether more jobs wait than chance explains.
    pub fn is_behind(&self) -> bool {
        self.backlog >= 1.0 || self.queue_length > 32 + 4 * self.threads
    }

    /// The share of its load that the pool delivers, if its backlog grows though it never rests.
    pub fn share_delivered(&self) -> Option<f64> {
        let delivered =
            self.delivery.rate_while_behind(self.service().variability(self.per_reading))?;
        let share = ratio(delivered, self.arrivals.rate());
        (share > 0.0 && share < 1.0 && self.last.utilization() >= FULL).then_some(share)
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
        // The job that runs may hold all that came during the last one.
        let gathered = (self.arrivals.rate() * self.last_time).min(self.max_readings);
        let share = self.cost.per_reading(CAUTION);
        let growth = stretch(share, gathered) / self.service().stretch(share);
        // The job that is found running is a long one more often than not, by this factor.
        let length_bias = self.service().variability(self.per_reading).max(1.0).midpoint(1.0);
        let usual = self.service().service.mean().map(|time| time * growth.max(1.0) * length_bias);
        self.last_time = tally.service.mean().unwrap_or(self.last_time);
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

    fn note_service(&mut self, tally: Tally, sample: &Sample, span: f64) {
        let per_reading = self.per_reading;
        self.service.push(tally, span, Tally::jobs);
        let before = self.service.cut_at_change(|older, newer| {
            let growth = newer.stretch(per_reading) / older.stretch(per_reading);
            // The cube root of a mean of skewed times is close to normal (Wilson and Hilferty).
            let apart = |change: f64| 3.0 * ((change / growth).cbrt() - 1.0).abs();
            // The jobs that finish are a biased few as a burst ends, and those that do not are as
            // a hang begins. A true change shows both ways.
            let change = |time: fn(&Tally) -> f64| {
                apart(ratio(time(newer) * older.jobs(), time(older) * newer.jobs()))
            };
            let change =
                change(|of| of.service.sum).min(change(|of| of.service.sum + of.unfinished));
            let spread = older.variability(per_reading).max(newer.variability(per_reading));
            let variance = spread * (1.0 / older.jobs() + 1.0 / newer.jobs());
            // Real service times drift together, which no number of jobs averages out.
            change / (variance + 1e-4).sqrt()
        });
        self.service_changed = before.is_some();
        if before.is_some() {
            self.service_times.clear();
        }
        // A few from each sample, so that the replay's mix changes slowly.
        let room = (SERVICE_TIMES - self.service_times.len()).max(32);
        let sizes = sample.job_readings.iter().chain(std::iter::repeat(&1));
        let unit = |(time, size): (&f32, &u32)| time / stretch(per_reading, (*size).into()) as f32;
        let times = sample.service_times.iter().zip(sizes).map(unit);
        self.service_times.extend(times.take(room).filter(|time| sane((*time).into()) > 0.0));
        self.service_times.drain(..self.service_times.len().saturating_sub(SERVICE_TIMES));
    }
}
