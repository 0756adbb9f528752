//! Recent samples, pooled for as long as nothing changes.

use std::collections::VecDeque;
use std::ops::AddAssign;

use super::thresholds::window::*;
use super::{Moments, Sample};
use crate::model::stretch;

/// The sums of one or more samples.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tally {
    pub seconds: f64,
    pub thread_seconds: f64,
    pub arrivals: f64,
    pub overflows: f64,
    /// The readings in each message that was offered.
    pub offered: Moments,
    pub failures: f64,
    pub service: Moments,
    /// The readings in each of those jobs, and the sum of each one's readings times its time.
    pub sizes: Moments,
    pub sized_time: f64,
    pub wait: f64,
    pub handoff: f64,
    pub busy: f64,
    /// How much the time that the jobs in service have run grew.
    pub unfinished: f64,
    pub cpu: f64,
    pub run_queue: f64,
    /// Each sample's 99th percentile times its jobs.
    pub p99_sum: f64,
}

impl Tally {
    pub fn of(sample: &Sample, seconds: f64) -> Self {
        let Moments { count, sum, squares } = sample.service;
        let timed = sample.busy > 0.0 && sample.failed_attempts == 0 && !sample.failing;
        let sound = sane(sum) > 0.0 && squares.is_finite();
        let (sizes, sized_time) = match sample.sizes {
            _ if !sound => Default::default(),
            given if given.0.count == count => given,
            _ => (Moments { count, sum: count, squares: count }, sum),
        };
        let each = |total: f64| if sizes.count > 0.0 { total / sizes.count } else { 1.0 };
        let (arrivals, messages) = (sample.arrivals as f64, sample.messages);
        let offered = match sane(messages.sum) > 0.0 && messages.squares.is_finite() {
            true => messages,
            false => Moments {
                count: arrivals,
                sum: arrivals * each(sizes.sum),
                squares: arrivals * each(sizes.squares),
            },
        };
        Self {
            offered,
            sizes,
            sized_time,
            failures: sample.failed_attempts as f64,
            seconds,
            thread_seconds: seconds * sample.threads.max(1) as f64,
            arrivals,
            overflows: sample.overflows.min(sample.arrivals) as f64,
            service: if sound { sample.service } else { Moments::default() },
            wait: sane(sample.wait.sum),
            handoff: sane(sample.handoff),
            busy: sane(sample.busy),
            unfinished: if timed { sane(sample.busy) - sane(sum) } else { 0.0 },
            cpu: sane(sample.cpu),
            run_queue: sane(sample.run_queue),
            p99_sum: sample.response_p99.map_or(0.0, sane) * count,
        }
    }

    pub fn jobs(&self) -> f64 {
        self.service.count
    }

    pub fn arrival_rate(&self) -> f64 {
        ratio(self.arrivals, self.seconds)
    }

    pub fn throughput(&self) -> f64 {
        ratio(self.jobs(), self.seconds)
    }

    pub fn utilization(&self) -> f64 {
        ratio(self.busy, self.thread_seconds)
    }

    /// The part of the service times spent waiting for a core. The system's figure also holds the
    /// wake-ups between jobs.
    pub fn starved(&self) -> f64 {
        (self.run_queue - self.handoff).min(self.service.sum - self.cpu).max(0.0)
    }

    /// The mean service time that a free core would give.
    pub fn service_time(&self) -> f64 {
        self.wall_time() * ratio(self.service.sum - self.starved(), self.service.sum).max(1e-3)
    }

    /// The mean service time.
    ///
    /// After a pool grows, its short jobs finish first. For exponential times, adding what the
    /// unfinished ones have run removes that bias exactly. Equal times have none.
    pub fn wall_time(&self) -> f64 {
        let sum = self.service.sum;
        // Where attempts fail, the busy time holds the waits between them.
        let weight = if self.failures > 0.0 { 0.0 } else { self.service.variability().min(1.0) };
        let unfinished = (self.unfinished * weight).clamp(-0.5 * sum, 3.0 * sum);
        ratio(sum + unfinished, self.jobs())
    }

    /// The mean job's time as a multiple of the time for one reading.
    pub fn stretch(&self, per_reading: f64) -> f64 {
        stretch(per_reading, self.sizes.mean().unwrap_or(1.0))
    }

    /// The squared coefficient of variation of service time among jobs of one size.
    pub fn variability(&self, per_reading: f64) -> f64 {
        let (Moments { count, sum, squares }, fixed) = (self.service, 1.0 - per_reading);
        let unit = ratio(sum, count * self.stretch(per_reading));
        let fitted = unit * (fixed * sum + per_reading * self.sized_time);
        let sizes = 2.0 * fixed * self.sizes.sum + per_reading * self.sizes.squares;
        let fitted_squares = unit * unit * (fixed * fixed * count + per_reading * sizes);
        let residual = ratio(squares - 2.0 * fitted + fitted_squares, fitted_squares);
        Moments { count, sum: count, squares: count * (1.0 + residual) }.variability()
    }

    /// The relative standard error of the mean service time.
    pub fn service_error(&self, per_reading: f64) -> f64 {
        (self.variability(per_reading) / self.jobs().max(1.0)).sqrt()
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.seconds += other.seconds;
        self.thread_seconds += other.thread_seconds;
        self.arrivals += other.arrivals;
        self.overflows += other.overflows;
        self.offered += other.offered;
        self.failures += other.failures;
        self.service += other.service;
        self.sizes += other.sizes;
        self.sized_time += other.sized_time;
        self.wait += other.wait;
        self.handoff += other.handoff;
        self.busy += other.busy;
        self.unfinished += other.unfinished;
        self.cpu += other.cpu;
        self.run_queue += other.run_queue;
        self.p99_sum += other.p99_sum;
    }
}

/// Another program's sample may hold anything.
pub(super) fn sane(value: f64) -> f64 {
    if (0.0..1e15).contains(&value) { value } else { 0.0 }
}

/// A quotient that is 0 where there is nothing to divide by.
pub(super) fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Window {
    entries: VecDeque<Tally>,
    pub total: Tally,
}

impl Window {
    /// Adds a sample, and forgets those more than `span` seconds back. `events` counts what the
    /// window is to estimate.
    pub fn push(&mut self, entry: Tally, span: f64, events: fn(&Tally) -> f64) {
        self.entries.push_back(entry);
        let mut seconds = self.total.seconds + entry.seconds;
        let mut count = events(&self.total) + events(&entry);
        while let Some(oldest) = self.entries.front() {
            (seconds, count) = (seconds - oldest.seconds, count - events(oldest));
            if seconds < if count < ENOUGH_EVENTS { 10.0 * span } else { span } {
                break;
            }
            self.entries.pop_front();
        }
        if self.entries.len() > MOST_ENTRIES {
            self.merge_shortest();
        }
        self.total = self.sum(0..self.entries.len());
    }

    /// Forgets what came before a change, and returns it. `distance` gives the standard
    /// deviations between older and newer samples.
    pub fn cut_at_change(&mut self, distance: impl Fn(&Tally, &Tally) -> f64) -> Option<Tally> {
        let length = self.entries.len();
        let splits = (0..6).rev().map(|power| 1 << power).filter(|&newer| newer < length);
        let (mut older, mut counted) = (Tally::default(), 0);
        let mut best = None;
        let mut farthest = CHANGE;
        for split in splits.map(|newer| length - newer) {
            older += self.sum(counted..split);
            counted = split;
            let newer = self.sum(split..length);
            let distance = distance(&older, &newer);
            if distance > farthest {
                (farthest, best) = (distance, Some((split, older, newer)));
            }
        }
        let (split, older, newer) = best?;
        self.entries.drain(..split);
        self.total = newer;
        Some(older)
    }

    /// The fewest latest samples that cover `seconds`, or all there are.
    pub fn latest(&self, seconds: f64) -> Tally {
        let mut sum = Tally::default();
        for entry in self.entries.iter().rev() {
            sum += *entry;
            if sum.seconds >= seconds {
                break;
            }
        }
        sum
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.total = Tally::default();
    }

    fn sum(&self, entries: std::ops::Range<usize>) -> Tally {
        let mut sum = Tally::default();
        self.entries.range(entries).for_each(|entry| sum += *entry);
        sum
    }

    /// Joins two neighbours in the older part, where detail matters least.
    fn merge_shortest(&mut self) {
        let pair = |first: &usize| self.entries[*first].seconds + self.entries[first + 1].seconds;
        let first = (0..MOST_ENTRIES * 3 / 4).min_by(|a, b| pair(a).total_cmp(&pair(b)));
        if let Some(first) = first
            && let Some(second) = self.entries.remove(first + 1)
        {
            self.entries[first] += second;
        }
    }
}
