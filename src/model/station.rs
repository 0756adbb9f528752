//! A pool before its size is chosen, and the constraints that choose it.

use serde::{Deserialize, Serialize};

use super::queue::check;
use super::{Batching, MAX_THREADS, ModelError, Queue, Solution, search};

/// A latency target bounds this quantile of the response time.
pub(crate) const TARGET_QUANTILE: f64 = 0.99;

/// What every pool must meet, and the threads there are for it.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Constraints {
    /// Above 0 and at most 1. The default is 0.8.
    pub max_utilization: f64,
    /// The share of jobs that may find a queue full. The default is 1e-4.
    pub max_overflow: f64,
    /// Threads over all pools. By default there is no limit.
    pub budget: Option<usize>,
}

impl Default for Constraints {
    fn default() -> Self {
        Self { max_utilization: 0.8, max_overflow: 1e-4, budget: None }
    }
}

impl Constraints {
    /// Constraints with every value given.
    pub fn new(max_utilization: f64, max_overflow: f64, budget: Option<usize>) -> Self {
        Self { max_utilization, max_overflow, budget }
    }

    pub(crate) fn check(&self) -> Result<(), ModelError> {
        check("max_utilization", self.max_utilization, 1e-3..=1.0)?;
        check("max_overflow", self.max_overflow, 1e-300..=1.0)
    }

    /// The first constraint that `solution` breaks. `latency` bounds its 99th percentile.
    pub(crate) fn broken_by(
        &self,
        solution: &Solution,
        latency: Option<f64>,
    ) -> Option<Constraint> {
        // A load that sits exactly on the limit meets it, whichever way it was rounded.
        if solution.utilization > self.max_utilization * (1.0 + 1e-12) {
            Some(Constraint::Utilization)
        } else if solution.overflow > self.max_overflow {
            Some(Constraint::Overflow)
        } else {
            let late = |time: &f64| solution.share_slower_than(*time) > 1.0 - TARGET_QUANTILE;
            latency.filter(late).map(|_| Constraint::Latency)
        }
    }

    /// The fewest threads that carry `load`, in busy threads, within the utilization limit.
    pub(crate) fn threads_for(&self, load: f64) -> usize {
        ((load / self.max_utilization * (1.0 - 1e-12)).ceil() as usize).clamp(1, MAX_THREADS)
    }
}

/// One of the things that a pool must meet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Constraint {
    /// [`Constraints::max_utilization`].
    Utilization,
    /// [`Constraints::max_overflow`].
    Overflow,
    /// [`TypeLoad::latency_target`](super::TypeLoad::latency_target).
    Latency,
}

impl std::fmt::Display for Constraint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Utilization => "utilization",
            Self::Overflow => "overflow",
            Self::Latency => "latency",
        })
    }
}

/// One pool of a [`Tandem`](super::Tandem). Start from [`Station::new`] and set what differs.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Station {
    /// Jobs a second that one thread serves.
    pub service_rate: f64,
    /// Waiting places.
    pub queue: usize,
    /// The smallest size. Equal to `max_threads`, it pins the pool.
    pub min_threads: usize,
    /// The largest size.
    pub max_threads: usize,
    /// Jobs here for each job that the stage before passes on.
    pub visits: f64,
    /// The squared coefficient of variation of the gaps between arrivals.
    pub arrival_variability: f64,
    /// The squared coefficient of variation of service time.
    pub service_variability: f64,
    /// The share of the work that only one thread can do at a time (Amdahl's law).
    pub serial_share: f64,
    /// How it gathers readings into jobs, if it does.
    pub batching: Option<Batching>,
}

impl Station {
    /// An M/M/c/K pool of any size, visited once by each job.
    pub fn new(service_rate: f64, queue: usize) -> Self {
        Self {
            service_rate,
            queue,
            min_threads: 1,
            max_threads: MAX_THREADS,
            visits: 1.0,
            arrival_variability: 1.0,
            service_variability: 1.0,
            serial_share: 0.0,
            batching: None,
        }
    }

    pub(super) fn check(&self) -> Result<(), ModelError> {
        Queue::new(0.0, self.service_rate, 1, self.queue)?
            .with_variability(self.arrival_variability, self.service_variability)?;
        check("visits", self.visits, 0.0..=1e9)?;
        check("serial_share", self.serial_share, 0.0..=1.0)?;
        self.batching
            .iter()
            .try_for_each(Batching::check)
            .map_err(|error| error.within("batch"))?;
        let (least, most) = (self.min_threads, self.most());
        if (1..=most).contains(&least) {
            return Ok(());
        }
        Err(ModelError::new(format!("min_threads is {least}; it must be from 1 to {most}")))
    }

    pub(super) fn most(&self) -> usize {
        self.max_threads.min(MAX_THREADS)
    }

    pub(crate) fn queue_at(&self, arrival_rate: f64, threads: usize) -> Queue {
        let slowdown = 1.0 + self.serial_share * (threads as f64 - 1.0);
        Queue::clamped(arrival_rate, self.service_rate / slowdown, threads, self.queue)
            .varied(self.arrival_variability, self.service_variability)
    }

    /// The fewest threads that meet the constraints. When no size does, it drops the latency
    /// target, and then takes as many threads as still help.
    pub(crate) fn size(
        &self,
        arrival_rate: f64,
        limits: &Constraints,
        latency: Option<f64>,
    ) -> usize {
        let guess = limits.threads_for(self.work(arrival_rate));
        let at = |threads, latency| self.operate(arrival_rate, threads, limits, latency);
        let (least, most) = (self.min_threads, self.most());
        let enough =
            search::fewest(least, most, guess, |threads| at(threads, None).broken.is_none());
        let Some(enough) = enough else {
            // This many threads give 95% of the speed that Amdahl's law allows.
            let helpful = 19.0 * (1.0 - self.serial_share) / self.serial_share;
            return (helpful.ceil() as usize).clamp(least, most);
        };
        if latency.is_none_or(|time| self.service_p99() >= time) {
            return enough;
        }

        // Once nothing waits, for a thread or for its batch, more threads cannot shorten a response.
        let settled = search::fewest(enough, most, enough, |threads| {
            let tried = at(threads, latency);
            tried.broken.is_none()
                || tried.interval == 0.0 && tried.solution.wait_probability() < 1e-6
        });
        settled.filter(|&threads| at(threads, latency).broken.is_none()).unwrap_or(enough)
    }

    /// The 99th percentile of the smallest job's service, below which no size brings the response.
    pub(crate) fn service_p99(&self) -> f64 {
        let time =
            self.batching.map_or(1.0, |of| super::stretch(of.per_reading, of.message_readings));
        time * self.queue_at(0.0, 1).diffusion().quick_response_quantile(TARGET_QUANTILE)
    }
}
