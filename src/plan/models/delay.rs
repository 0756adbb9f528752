//! The time through one queue, or through several in a row.

use serde::Serialize;

use crate::model::Solution;

/// Points of the grid on which distributions are added.
const GRID: usize = 256;

/// A delay's distribution, in seconds. `jitter` is its standard deviation.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Delay<T = f64> {
    pub mean: T,
    pub jitter: T,
    pub p50: T,
    pub p95: T,
    pub p99: T,
}

/// One queue's jobs, as kinds that each have a share and a distribution.
pub(super) type Kinds = Vec<(f64, Solution)>;

impl Delay {
    /// The response times of `queues`, taken as independent, plus a `fixed` time.
    pub fn through(queues: &[Solution], fixed: f64) -> Self {
        Self::through_kinds(&queues.iter().map(|&all| vec![(1.0, all)]).collect::<Vec<_>>(), fixed)
    }

    /// Adds a wait that this `share` of the jobs meet, spread evenly up to `longest`. Percentiles
    /// are added as they stand, which errs high unless the rest of the delay is fixed.
    pub fn after_uniform(self, longest: f64, share: f64) -> Self {
        if share <= 0.0 {
            return self;
        }
        let quantile = |q: f64| longest * (1.0 - (1.0 - q) / share).max(0.0);
        Self {
            mean: self.mean + longest * share / 2.0,
            jitter: self.jitter.hypot(longest * (share / 3.0 - share * share / 4.0).sqrt()),
            p50: self.p50 + quantile(0.5),
            p95: self.p95 + quantile(0.95),
            p99: self.p99 + quantile(0.99),
        }
    }

    pub(super) fn through_kinds(queues: &[Kinds], fixed: f64) -> Self {
        let (mut mean, mut variance) = (0.0, 0.0);
        for kinds in queues {
            let here: f64 = kinds.iter().map(|(share, kind)| share * kind.mean_response).sum();
            mean += here;
            for (share, kind) in kinds {
                variance += share * (kind.jitter().powi(2) + (kind.mean_response - here).powi(2));
            }
        }
        let jitter = f64::sqrt(variance);
        let quantile = |q: f64| match (queues.len(), queues.first().map(Vec::as_slice)) {
            (1, Some([(_, only)])) if only.by_kind_of_service().is_none() => {
                only.response_quantile(q)
            }
            _ => {
                // Cantelli's and Markov's inequalities each bound the quantile.
                let at_most = (mean + jitter * (q / (1.0 - q)).sqrt()).min(mean / (1.0 - q));
                quantile_of_sum(queues, q, at_most)
            }
        };
        let [p50, p95, p99] = [0.5, 0.95, 0.99].map(|q| fixed + quantile(q));
        Self { mean: mean + fixed, jitter, p50, p95, p99 }
    }
}

fn quantile_of_sum(queues: &[Kinds], q: f64, at_most: f64) -> f64 {
    let step = at_most / (GRID - 1) as f64;
    let mut sum = [0.0; GRID];
    sum[0] = 1.0;
    for kinds in queues {
        let (before, mut tail) = (std::mem::replace(&mut sum, [0.0; GRID]), 1.0);
        for point in 0..GRID {
            let time = (point as f64 + 0.5) * step;
            let beyond = kinds.iter().map(|(share, kind)| share * tail_of(kind, time)).sum();
            let mass = std::mem::replace(&mut tail, beyond) - beyond;
            for (total, earlier) in sum[point..].iter_mut().zip(&before) {
                *total += mass * earlier;
            }
        }
    }
    let mut below = 0.0;
    for (point, mass) in sum.into_iter().enumerate() {
        if below + mass >= q {
            return (point as f64 - 0.5 + (q - below) / mass).max(0.0) * step;
        }
        below += mass;
    }
    at_most
}

/// The exact tail is costly for a queue that is often full, and the quick form is as good for one
/// that is not.
fn tail_of(queue: &Solution, time: f64) -> f64 {
    if time < queue.mean_response - 8.0 * queue.jitter() {
        return 1.0;
    }
    let tail =
        if queue.overflow < 1e-4 { Solution::share_slower_than } else { Solution::response_tail };
    match queue.by_kind_of_service() {
        Some(kinds) => kinds.iter().map(|(share, kind)| share * tail(kind, time)).sum(),
        None => tail(queue, time),
    }
}
