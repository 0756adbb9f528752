//! One pool under one load, checked once so that no solver meets a bad number.

use std::ops::RangeInclusive;

use super::{Solution, diffusion, exact};

/// The most threads that a model gives one pool.
pub const MAX_THREADS: usize = 10_000;

const RATES: RangeInclusive<f64> = 1e-12..=1e15;
const VARIABILITIES: RangeInclusive<f64> = 0.0..=1e9;

/// An input that no model can work with. The message names the input and what it must be.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ModelError(String);

impl ModelError {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    /// Says where the input was found.
    pub(crate) fn within(self, place: &str) -> Self {
        Self(format!("{place}: {}", self.0))
    }
}

pub(crate) fn check(name: &str, value: f64, range: RangeInclusive<f64>) -> Result<(), ModelError> {
    if range.contains(&value) {
        return Ok(());
    }
    let given = if value.is_nan() { "not a number".into() } else { format!("{value:?}") };
    let (least, most) = range.into_inner();
    Err(ModelError(format!("{name} is {given}; it must be from {least:?} to {most:?}")))
}

/// A pool of identical threads behind one first-come, first-served queue.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Queue {
    pub(crate) arrival_rate: f64,
    pub(crate) service_rate: f64,
    pub(crate) threads: usize,
    pub(crate) places: usize,
    pub(crate) arrival_variability: f64,
    pub(crate) service_variability: f64,
}

impl Queue {
    /// A queue with Poisson arrivals and exponential service. `service_rate` is one thread's, and
    /// `places` counts waiting jobs only, so the K of M/M/c/K is `threads + places`.
    pub fn new(
        arrival_rate: f64,
        service_rate: f64,
        threads: usize,
        places: usize,
    ) -> Result<Self, ModelError> {
        check("arrival_rate", arrival_rate, 0.0..=*RATES.end())?;
        check("service_rate", service_rate, RATES)?;
        if !(1..=MAX_THREADS).contains(&threads) {
            let message = format!("threads is {threads}; it must be from 1 to {MAX_THREADS}");
            return Err(ModelError(message));
        }
        Ok(Self::clamped(arrival_rate, service_rate, threads, places))
    }

    /// Sets the squared coefficients of variation of the gaps between arrivals and of service
    /// time: 0 is clockwork, 1 is exponential, and more is bursty.
    pub fn with_variability(self, arrivals: f64, service: f64) -> Result<Self, ModelError> {
        check("arrival_variability", arrivals, VARIABILITIES)?;
        check("service_variability", service, VARIABILITIES)?;
        Ok(self.varied(arrivals, service))
    }

    /// Solves it as M/M/c/K, whatever its variability. The cost does not grow with the places.
    pub fn exact(&self) -> Solution {
        if self.is_idle() { Solution::idle(self, 1.0) } else { exact::solve(self) }
    }

    /// Solves it as G/G/c/c+K by diffusion, which overstates the overflow of small, lightly
    /// loaded pools.
    pub fn diffusion(&self) -> Solution {
        if self.is_idle() {
            Solution::idle(self, self.service_variability)
        } else {
            diffusion::solve(self)
        }
    }

    /// Solves it exactly where that is possible, and by diffusion otherwise.
    pub fn solve(&self) -> Solution {
        // Without waiting places, only the mean of the service time matters (Erlang's loss formula).
        let insensitive = self.places == 0 || self.service_variability == 1.0;
        if self.arrival_variability == 1.0 && insensitive {
            self.exact().with_service_variability(self.service_variability)
        } else {
            self.diffusion()
        }
    }

    /// For rates that were measured or derived, where an extreme is no one's mistake.
    pub(crate) fn clamped(
        arrival_rate: f64,
        service_rate: f64,
        threads: usize,
        places: usize,
    ) -> Self {
        Self {
            arrival_rate: clamp(arrival_rate, 0.0..=*RATES.end()),
            service_rate: clamp(service_rate, RATES),
            threads: threads.clamp(1, MAX_THREADS),
            places: places.min(u32::MAX as usize),
            arrival_variability: 1.0,
            service_variability: 1.0,
        }
    }

    pub(crate) fn varied(self, arrivals: f64, service: f64) -> Self {
        Self {
            arrival_variability: clamp(arrivals, VARIABILITIES),
            service_variability: clamp(service, VARIABILITIES),
            ..self
        }
    }

    /// Jobs a second with every thread busy.
    pub(crate) fn full_rate(&self) -> f64 {
        self.threads as f64 * self.service_rate
    }

    pub(super) fn is_idle(&self) -> bool {
        self.arrival_rate < *RATES.start()
    }
}

/// Unlike `f64::clamp`, this turns NaN into the lower end.
fn clamp(value: f64, range: RangeInclusive<f64>) -> f64 {
    value.max(*range.start()).min(*range.end())
}
