//! M/M/c/K.
//!
//! The state weights are wₖ = wₖ₋₁ · λ / (μ · min(k, c)). Scaled so that w₀ … w_c sum to 1, w_c
//! is Erlang's loss probability, which a stable recursion gives. Beyond c the weights are
//! geometric with ratio λ/(cμ), and are summed in closed form in logarithms.

use super::Queue;
use super::series::{Geometric, log_add};
use super::solution::{Solution, Wait};

pub(super) fn solve(queue: &Queue) -> Solution {
    let load = queue.arrival_rate / queue.service_rate;
    let (mut all_busy, mut some_free) = (1.0, 0.0);
    for threads in 1..=queue.threads {
        let (threads, lost) = (threads as f64, load * all_busy);
        (all_busy, some_free) = (lost / (threads + lost), threads / (threads + lost));
    }

    // An arrival that must wait finds j others waiting, with j from 0 to places − 1.
    let ahead = Geometric {
        log_ratio: (queue.arrival_rate / queue.full_rate()).ln(),
        terms: queue.places as f64,
    };
    // Above saturation the weights grow, so they are counted back from the full state.
    let shift = ahead.log_ratio.max(0.0);
    let falling = Geometric { log_ratio: -ahead.log_ratio.abs(), ..ahead };
    let log_free = some_free.ln() - shift * ahead.terms;
    let log_waits = all_busy.ln() + falling.log_sum() - shift;
    let log_full = all_busy.ln() + ahead.log_ratio.min(0.0) * ahead.terms;
    let log_accepted = log_add(log_free, log_waits);
    let log_total = log_add(log_accepted, log_full);

    let wait =
        Wait { probability: (log_waits - log_accepted).exp(), ahead, rate: queue.full_rate() };
    Solution::new(queue, (log_accepted - log_total).exp(), (log_full - log_total).exp(), wait, 1.0)
}
