//! Chooses the next size to run a sink at.
//!
//! A size c is worth log(throughput) − γ·log(c), so threads are added while a further 1% of them
//! buys over γ% of throughput. The best size has the most worth on average over the likely curves.
//! The regret is what knowing the true curve would add to that. While it is large, a size that
//! would tell the curves apart gets a bonus in proportion to it.

use super::belief::SinkBelief;
use super::curve::{AtOnce, sizes};
use crate::tune::thresholds::search::*;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Choice {
    /// The size that is expected to be worth most.
    pub best: usize,
    /// The size to run at next, counting what it would teach.
    pub next: usize,
}

/// What is expected of one size, against the present one.
#[derive(Debug, Clone, Copy)]
struct Prospect {
    size: usize,
    at_once: AtOnce,
    /// The mean of the change in the logarithm of a job's time, and of its square.
    slowdown: f64,
    slowdown_square: f64,
}

impl Prospect {
    fn worth(&self, slowdown: f64) -> f64 {
        (1.0 - THREAD_PRICE) * self.at_once.log - slowdown
    }
}

/// Chooses among the sizes from a fraction of `present` up to `largest`.
pub(super) fn choose(belief: &SinkBelief, present: usize, largest: usize) -> Choice {
    let smallest = (present as f64 / MOST_STEP_DOWN).ceil() as usize;
    let in_reach = sizes().skip_while(|size| *size < smallest).take_while(|size| *size < largest);
    let prospect = |size: usize| Prospect {
        size,
        at_once: AtOnce::new(size as f64),
        slowdown: 0.0,
        slowdown_square: 0.0,
    };
    let here = prospect(present).at_once;
    let mut prospects: Vec<_> = in_reach.chain([present, largest]).map(prospect).collect();
    let mut worth_if_known = 0.0;
    for (curve, probability) in belief.curves() {
        let log_time_here = curve.log_time(here);
        let mut most = f64::NEG_INFINITY;
        for prospect in &mut prospects {
            let slowdown = curve.log_time(prospect.at_once) - log_time_here;
            prospect.slowdown += probability * slowdown;
            prospect.slowdown_square += probability * slowdown * slowdown;
            most = most.max(prospect.worth(slowdown));
        }
        // Threads that could be shed only in later steps count too.
        let beyond_reach = curve.excess(AtOnce::new(smallest as f64));
        worth_if_known += probability * (most + THREAD_PRICE * beyond_reach);
    }

    let worth = |prospect: &Prospect| {
        prospect.worth(prospect.slowdown) + if prospect.size == present { INERTIA } else { 0.0 }
    };
    let highest = |score: &dyn Fn(&Prospect) -> f64| {
        *prospects.iter().max_by(|a, b| score(a).total_cmp(&score(b))).expect("the present is one")
    };
    let best = highest(&worth);
    let regret = worth_if_known - best.worth(best.slowdown);
    let bonus = if regret > BEARABLE_REGRET { CURIOSITY * regret } else { 0.0 };
    let next = highest(&|prospect| {
        let disagreement = prospect.slowdown_square - prospect.slowdown.powi(2);
        worth(prospect) + bonus * disagreement / (disagreement + belief.noise())
    });
    Choice { best: best.size, next: next.size }
}
