//! What the simulations are built from.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;

use rand::Rng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, Exp1, Gamma};
use serde::Serialize;

use super::{Delay, Estimate, enough};

pub(super) fn exponential(rng: &mut SmallRng, rate: f64) -> f64 {
    rng.sample::<f64, _>(Exp1) / rate
}

/// Random times with a mean of 1 and a given squared coefficient of variation.
#[derive(Debug, Clone, Copy)]
pub(super) enum Times {
    Constant,
    Gamma(Gamma<f64>),
    /// Two exponentials, each giving half the mean. `rare` is the chance of the longer.
    Hyperexponential {
        rare: f64,
    },
}

impl Times {
    pub fn new(variability: f64) -> Self {
        if variability > 1.0 {
            let rare = (1.0 - ((variability - 1.0) / (variability + 1.0)).sqrt()) / 2.0;
            return Self::Hyperexponential { rare };
        }
        let gamma = Gamma::new(1.0 / variability, variability).ok();
        gamma.filter(|_| variability > 1e-9).map_or(Self::Constant, Self::Gamma)
    }

    pub fn draw(&self, rng: &mut SmallRng) -> f64 {
        match *self {
            Self::Constant => 1.0,
            Self::Gamma(gamma) => gamma.sample(rng),
            Self::Hyperexponential { rare } => {
                let chance = if rng.random_bool(rare) { rare } else { 1.0 - rare };
                exponential(rng, 2.0 * chance)
            }
        }
    }
}

/// Things that are due, earliest first. Times are not negative, so they order as their bits do.
#[derive(Debug, Clone)]
pub(super) struct Agenda<T = ()>(BinaryHeap<Reverse<(u64, T)>>);

impl<T: Ord> Agenda<T> {
    pub fn new() -> Self {
        Self(BinaryHeap::new())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn add(&mut self, time: f64, what: T) {
        self.0.push(Reverse((time.to_bits(), what)));
    }

    /// Takes the earliest, if it is due by `time`.
    pub fn due(&mut self, time: f64) -> Option<(f64, T)> {
        self.0.peek().filter(|Reverse((next, _))| f64::from_bits(*next) <= time)?;
        self.0.pop().map(|Reverse((next, what))| (f64::from_bits(next), what))
    }
}

/// Servers behind one first-come, first-served queue.
#[derive(Debug, Clone)]
pub(super) struct Servers {
    count: usize,
    places: usize,
    busy_until: Agenda,
    /// When each waiting job will start.
    starts: VecDeque<f64>,
}

impl Servers {
    pub fn new(count: usize, places: usize) -> Self {
        Self { count, places, busy_until: Agenda::new(), starts: VecDeque::new() }
    }

    /// The wait of a job that arrives `now`, or `None` if the queue is full.
    pub fn admit(&mut self, now: f64, service: f64) -> Option<f64> {
        while self.busy_until.due(now).is_some() {}
        while self.starts.pop_front_if(|start| *start <= now).is_some() {}
        let mut start = now;
        if self.busy_until.len() == self.count {
            if self.starts.len() >= self.places {
                return None;
            }
            start = self.busy_until.due(f64::INFINITY)?.0;
            self.starts.push_back(start);
        }
        self.busy_until.add(start + service, ());
        Some(start - now)
    }
}

/// One queue, as simulated.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Measured<T = Estimate> {
    pub utilization: T,
    pub overflow: T,
    pub throughput: T,
    pub waiting: T,
    pub response: Delay<T>,
}

impl Measured {
    pub(super) fn over(runs: impl Iterator<Item = Option<Measured<f64>>>) -> Option<Self> {
        let runs = enough(runs)?;
        Some(Self {
            utilization: Estimate::over(&runs, |run| run.utilization),
            overflow: Estimate::over(&runs, |run| run.overflow),
            throughput: Estimate::over(&runs, |run| run.throughput),
            waiting: Estimate::over(&runs, |run| run.waiting),
            response: Delay::over(runs.iter().map(|run| Some(run.response)))?,
        })
    }
}

/// Counts the jobs that reach a queue within a window of time.
#[derive(Debug, Clone)]
pub(super) struct Tally {
    window: Range<f64>,
    offered: f64,
    work: f64,
    waited: f64,
    responses: Vec<f64>,
}

impl Tally {
    pub fn new(window: Range<f64>) -> Self {
        Self { window, offered: 0.0, work: 0.0, waited: 0.0, responses: Vec::new() }
    }

    pub fn count(&mut self, now: f64, service: f64, wait: Option<f64>) {
        if self.window.contains(&now) {
            self.offered += 1.0;
            self.work += service;
            self.waited += wait.unwrap_or(0.0);
            self.responses.extend(wait.map(|wait| wait + service));
        }
    }

    /// The figures for one of `queues` like queues, each with that many `servers`.
    pub fn finish(self, queues: usize, servers: usize) -> Option<Measured<f64>> {
        let seconds = (self.window.end - self.window.start) * queues as f64;
        let served = self.responses.len() as f64;
        Some(Measured {
            utilization: self.work / (seconds * servers as f64),
            overflow: 1.0 - served / self.offered,
            throughput: served / seconds,
            waiting: self.waited / seconds,
            response: Delay::of_samples(self.responses)?,
        })
    }
}

/// The mean service time of one of `threads` threads, under Amdahl's law.
pub(super) fn service_time(service_rate: f64, serial_share: f64, threads: usize) -> f64 {
    (serial_share * threads as f64 + 1.0 - serial_share) / service_rate
}
