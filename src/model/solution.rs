//! What a model says of one pool, and the distributions behind its percentiles.

use super::Queue;
use super::series::{Geometric, poisson_mean};

/// The steady state of a [`Queue`]. Times are in seconds, and are those of accepted jobs.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Solution {
    /// Offered work over what the threads can do. Above 1 the pool is overloaded.
    pub utilization: f64,
    /// The share of arrivals that find the queue full.
    pub overflow: f64,
    /// Jobs accepted a second.
    pub throughput: f64,
    /// The mean number of busy threads.
    pub busy: f64,
    /// The mean number of waiting jobs.
    pub waiting: f64,
    /// The mean number of jobs, waiting or in service.
    pub present: f64,
    /// The mean time in the queue.
    pub mean_wait: f64,
    /// The mean time in the queue and in service.
    pub mean_response: f64,
    wait: Wait,
    service: Service,
}

impl Solution {
    pub(crate) fn new(
        queue: &Queue,
        accepted: f64,
        overflow: f64,
        wait: Wait,
        service_variability: f64,
    ) -> Self {
        let throughput = queue.arrival_rate * accepted;
        let service = Service { mean: 1.0 / queue.service_rate, variability: service_variability };
        let mean_wait = wait.mean();
        Self {
            utilization: queue.arrival_rate / queue.full_rate(),
            overflow,
            throughput,
            busy: throughput * service.mean,
            waiting: throughput * mean_wait,
            present: throughput * (mean_wait + service.mean),
            mean_wait,
            mean_response: mean_wait + service.mean,
            wait,
            service,
        }
    }

    pub(super) fn idle(queue: &Queue, service_variability: f64) -> Self {
        let ahead = Geometric { log_ratio: 0.0, terms: 0.0 };
        let wait = Wait { probability: 0.0, ahead, rate: queue.full_rate() };
        Self::new(queue, 1.0, 0.0, wait, service_variability)
    }

    /// Changes the spread of response times, and no mean.
    pub(crate) fn with_service_variability(mut self, variability: f64) -> Self {
        self.service.variability = variability;
        self
    }

    /// Service more variable than exponential, as two exponential kinds that each give half its
    /// mean: the share of each kind, and the solution for its jobs.
    pub(crate) fn by_kind_of_service(&self) -> Option<[(f64, Self); 2]> {
        let Service { mean, variability } = self.service;
        let rare = (1.0 - ((variability - 1.0) / (variability + 1.0)).sqrt()) / 2.0;
        let kind = |share: f64| {
            let service = Service { mean: mean / (2.0 * share), variability: 1.0 };
            (share, Self { service, ..*self })
        };
        (variability > 1.0).then(|| [rare, 1.0 - rare].map(kind))
    }

    /// The share of accepted jobs that wait at all.
    pub fn wait_probability(&self) -> f64 {
        self.wait.probability
    }

    /// The standard deviation of the response time.
    pub fn jitter(&self) -> f64 {
        (self.wait.variance() + self.service.variability * self.service.mean.powi(2)).sqrt()
    }

    /// The wait that a share `q` of jobs stay within: 0.99 gives the 99th percentile.
    pub fn wait_quantile(&self, q: f64) -> f64 {
        let beyond = share_beyond(q);
        if self.wait.probability <= beyond {
            return 0.0;
        }
        match self.wait.decay() {
            Some(decay) => (self.wait.probability / beyond).ln() / decay,
            None => invert(|time| self.wait.beyond(time), beyond, self.mean_wait),
        }
    }

    /// The response time that a share `q` of jobs stay within. Service that is not exponential is
    /// given a shape that has its mean and variability.
    pub fn response_quantile(&self, q: f64) -> f64 {
        invert(|time| self.response_tail(time), share_beyond(q), self.mean_response)
    }

    /// The share of responses slower than `time`.
    pub(crate) fn response_tail(&self, time: f64) -> f64 {
        match self.wait.decay() {
            Some(decay) => self.response_beyond(time, decay),
            None => self.service.add_to(|time| self.wait.beyond(time), time),
        }
    }

    /// The share of responses slower than `time`, at once. It treats the wait as exponential,
    /// which errs high when the queue is often full.
    pub(crate) fn share_slower_than(&self, time: f64) -> f64 {
        self.response_beyond(time, self.wait.rate / (1.0 + self.wait.ahead.mean()))
    }

    /// The inverse of [`Self::share_slower_than`].
    pub(crate) fn quick_response_quantile(&self, q: f64) -> f64 {
        invert(|time| self.share_slower_than(time), share_beyond(q), self.mean_response)
    }

    fn response_beyond(&self, time: f64, decay: f64) -> f64 {
        let Shape { fixed, chance, scale } = self.service.shape();
        let time = time - fixed;
        if time < 0.0 {
            return 1.0;
        }
        let (service, wait) = ((-time / scale).exp(), (-time * decay).exp());
        // The tail of the sum of two exponentials, in a form that survives equal rates.
        let apart = (1.0 / scale - decay).abs() * time;
        let spread = if apart < 1e-9 { 1.0 } else { -(-apart).exp_m1() / apart };
        let both = service.max(wait) * (1.0 + decay.min(1.0 / scale) * time * spread);
        let waits = self.wait.probability;
        waits * (chance * both + (1.0 - chance) * wait) + (1.0 - waits) * chance * service
    }
}

fn share_beyond(q: f64) -> f64 {
    if q > 0.0 { (1.0 - q).max(1e-12) } else { 1.0 }
}

/// The time at which a falling `tail` reaches `share`, searched for from `guess`.
fn invert(tail: impl Fn(f64) -> f64, share: f64, guess: f64) -> f64 {
    let (mut low, mut high) = (0.0, guess.max(1e-300));
    while tail(high) > share && high < 1e300 {
        (low, high) = (high, 2.0 * high);
    }
    for _ in 0..32 {
        let middle = (low + high) / 2.0;
        if tail(middle) > share { low = middle } else { high = middle }
    }
    high
}

/// With `probability`, a job finds j others `ahead` and waits for j + 1 departures at `rate`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Wait {
    pub probability: f64,
    pub ahead: Geometric,
    pub rate: f64,
}

impl Wait {
    fn mean(&self) -> f64 {
        self.probability * (1.0 + self.ahead.mean()) / self.rate
    }

    fn variance(&self) -> f64 {
        let stages = 1.0 + self.ahead.mean();
        let spread = stages + self.ahead.variance() + (1.0 - self.probability) * stages * stages;
        self.probability * spread / self.rate.powi(2)
    }

    /// The rate of the exponential that a wait follows when the queue's end is out of reach.
    fn decay(&self) -> Option<f64> {
        if self.probability == 0.0 {
            return Some(self.rate);
        }
        let Geometric { log_ratio, terms } = self.ahead;
        (log_ratio * terms < -40.0).then(|| -self.rate * log_ratio.exp_m1())
    }

    fn beyond(&self, time: f64) -> f64 {
        self.probability * poisson_mean(self.rate * time, |gone| self.ahead.share_from(gone))
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
struct Service {
    mean: f64,
    variability: f64,
}

/// A `fixed` time plus, with some `chance`, an exponential one of mean `scale`.
struct Shape {
    fixed: f64,
    chance: f64,
    scale: f64,
}

impl Service {
    fn shape(&self) -> Shape {
        if self.variability <= 1.0 {
            let scale = self.mean * self.variability.sqrt().max(1e-6);
            Shape { fixed: self.mean - scale, chance: 1.0, scale }
        } else {
            let chance = 2.0 / (1.0 + self.variability);
            Shape { fixed: 0.0, chance, scale: self.mean / chance }
        }
    }

    /// The chance that service plus a wait with the given `tail` exceeds `time`.
    fn add_to(&self, tail: impl Fn(f64) -> f64, time: f64) -> f64 {
        const STEPS: usize = 96;
        let Shape { fixed, chance, scale } = self.shape();
        let time = time - fixed;
        if time < 0.0 {
            return 1.0;
        }
        // Simpson's rule over the exponential part, in units of its mean.
        let width = (time / scale).min(24.0) / STEPS as f64;
        let term = |step: usize| {
            let weight = if step.is_multiple_of(STEPS) { 1 } else { 2 + 2 * (step % 2) };
            let service = step as f64 * width;
            weight as f64 * (-service).exp() * tail(time - service * scale)
        };
        let within = (0..=STEPS).map(term).sum::<f64>() * width / 3.0;
        chance * (within + (-time / scale).exp()) + (1.0 - chance) * tail(time)
    }
}
