//! G/G/c/c+K in steady state, by the diffusion approximation of Gelenbe and Czachórski.
//!
//! The number of jobs is a Brownian motion on [0, N]. In the cell (n − 1, n], with i = min(n, c),
//! it has drift β = λ − iμ and variance α = λA + iμB. It rests at 0 until it jumps to 1 at rate
//! λ, and at N until it jumps to N − 1 at rate cμ. No probability flows through the inner cells,
//! so there the density is e^(zx) with z = 2β/α. The two outer cells carry the jumps back.

use super::series::{Geometric, log_add};
use super::solution::{Solution, Wait};
use super::{Queue, exact};

/// Keeps the variance above zero when both arrivals and service are clockwork.
const LEAST_VARIABILITY: f64 = 1e-3;

/// The motion while `busy` threads work.
pub(super) struct Cell {
    /// α/2.
    pub spread: f64,
    /// 2β/α.
    pub slope: f64,
}

impl Cell {
    pub fn new(queue: &Queue, busy: usize) -> Self {
        let departures = busy.min(queue.threads) as f64 * queue.service_rate;
        let variance = queue.arrival_rate * queue.arrival_variability.max(LEAST_VARIABILITY)
            + departures * queue.service_variability.max(LEAST_VARIABILITY);
        Self { spread: variance / 2.0, slope: 2.0 * (queue.arrival_rate - departures) / variance }
    }
}

pub(super) fn solve(queue: &Queue) -> Solution {
    let (threads, places) = (queue.threads, queue.places);
    if threads + places == 1 {
        // Each jump lands on the other barrier, so nothing diffuses.
        return exact::solve(queue).with_service_variability(queue.service_variability);
    }

    // All weights are logarithms, relative to the rest at 0.
    let first = Cell::new(queue, 1);
    let inflow = (queue.arrival_rate / first.spread).ln();
    let mut none_wait = log_add(0.0, inflow + log_ramp(first.slope));
    let mut density = inflow + log_growth(first.slope);
    for busy in 2..=threads.min(threads + places - 1) {
        let slope = Cell::new(queue, busy).slope;
        none_wait = log_add(none_wait, density + log_growth(slope));
        density += slope;
    }

    let Cell { spread, slope } = Cell::new(queue, threads);
    let inner = Geometric { log_ratio: slope, terms: places.saturating_sub(1) as f64 };
    let some_wait = density + log_growth(slope) + inner.log_sum();
    let outflow = (queue.full_rate() / spread).ln();
    let full = density + slope * inner.terms - outflow - log_growth(-slope);
    let last = full + outflow + log_ramp(-slope);

    let accepted = log_add(log_add(none_wait, some_wait), last);
    let total = log_add(accepted, full);
    let share = |weight: f64| (weight - total).exp();
    let waiting =
        share(some_wait) * (1.0 + inner.mean()) + (share(last) + share(full)) * places as f64;
    // Rounding in huge logarithms must not let more through than the threads can serve.
    let accepted = share(accepted).min(queue.full_rate() / queue.arrival_rate).max(1e-300);

    // The wait has the exact model's shape, with this decay and the mean of Little's law.
    let ahead = Geometric { log_ratio: slope, terms: places as f64 };
    let mean_wait = waiting / (queue.arrival_rate * accepted);
    let probability = mean_wait * queue.full_rate() / (1.0 + ahead.mean());
    let wait = Wait {
        probability: probability.min(1.0),
        ahead,
        rate: queue.full_rate() / probability.max(1.0),
    };
    Solution::new(queue, accepted, share(full), wait, queue.service_variability)
}

/// ln((eᶻ − 1)/z), the integral of e^(zx) over a cell.
pub(super) fn log_growth(z: f64) -> f64 {
    if z == 0.0 { 0.0 } else { z.max(0.0) + (-(-z.abs()).exp_m1() / z.abs()).ln() }
}

/// The logarithm of the integral of (e^(zx) − 1)/z over a cell.
fn log_ramp(z: f64) -> f64 {
    match z {
        _ if z.abs() < 1e-4 => (0.5 + z / 6.0).ln(),
        _ if z > 40.0 => z - 2.0 * z.ln(),
        _ => ((z.exp_m1() / z - 1.0) / z).ln(),
    }
}
