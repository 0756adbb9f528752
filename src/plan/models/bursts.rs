//! ON/OFF bursts spread over several queues, after Elhanany and Kahane.
//!
//! Time is slotted. A Markov chain has one OFF state and an ON state for each queue, and each ON
//! slot is one arrival. With load λ and mean burst B, a queue's ON state lasts with probability
//! p = 1 − 1/B, and is entered from OFF with probability q = λ / (B(1 − Σλ)).
//!
//! The gaps of queue i have the generating function F(z) = pz + (1 − p)z·G(z), where G is that of
//! the passage from OFF to its ON state. V servers that each finish with probability μ give
//! D(z) = (1 − μ + μz)^V. With r the root of z = F(D(z)) in (0, 1), an arrival finds a geometric
//! queue of ratio r, and stays for a geometric number of slots of ratio D(r).

use super::rounded;
use crate::model::queue::check;
use crate::model::{MAX_THREADS, ModelError, search};

/// One type's share of the link.
#[derive(Debug, Clone, PartialEq)]
pub struct Stream {
    pub name: String,
    /// Arrivals a slot.
    pub load: f64,
    pub mean_burst: f64,
    /// The chance that one server finishes in a slot.
    pub service: f64,
}

/// Streams that a chain can produce.
#[derive(Debug, Clone, PartialEq)]
pub struct OnOffChain {
    streams: Vec<Stream>,
    /// The chance of going from OFF to each ON state.
    starts: Vec<f64>,
}

/// One queue's steady state. Times are in slots.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Backlog {
    /// r.
    pub root: f64,
    /// The mean number of jobs that an arrival finds.
    pub found: f64,
    pub delay: f64,
}

impl Backlog {
    pub fn delay_quantile(&self, q: f64) -> f64 {
        ((1.0 - q).ln() / (-1.0 / self.delay).ln_1p()).ceil().max(1.0)
    }
}

impl OnOffChain {
    pub fn new(streams: Vec<Stream>) -> Result<Self, ModelError> {
        for stream in &streams {
            check("arrival_rate times slot", stream.load, 1e-12..=1.0)
                .and(check("mean_burst", stream.mean_burst, 1.0..=1e9))
                .and(check("service_rate times slot", stream.service, 1e-12..=1.0))
                .map_err(|error| stream.fault(error))?;
        }
        let load: f64 = streams.iter().map(|stream| stream.load).sum();
        let bursts: f64 = streams.iter().map(|stream| stream.load / stream.mean_burst).sum();
        // The OFF row exceeds 1 exactly when this does.
        if load + bursts > 1.0 + 1e-12 {
            return Err(ModelError::new(format!(
                "slot: the arrivals, with an idle slot after each burst, need {} times the slots \
                 there are; shorten the slot, lower an arrival_rate or raise a mean_burst",
                rounded(load + bursts)
            )));
        }
        let starts = streams.iter().map(|s| s.load / (s.mean_burst * (1.0 - load))).collect();
        Ok(Self { streams, starts })
    }

    pub fn streams(&self) -> &[Stream] {
        &self.streams
    }

    /// The fewest servers that keep up with a stream.
    pub fn stable_from(&self, index: usize) -> usize {
        let stream = &self.streams[index];
        (stream.load / stream.service * (1.0 + 1e-9)) as usize + 1
    }

    pub fn solve(&self, index: usize, servers: usize) -> Result<Backlog, ModelError> {
        let stream = &self.streams[index];
        let needed = self.stable_from(index);
        check("servers", servers as f64, 1.0..=MAX_THREADS as f64).map_err(|e| stream.fault(e))?;
        if servers < needed {
            return Err(stream.fault(ModelError::new(format!(
                "servers is {servers}, so the queue grows without end; it needs at least {needed}"
            ))));
        }
        // Working with 1 − z and 1 − D keeps the digits that a root near 1 would lose.
        let served = |gap: f64| -(servers as f64 * (-stream.service * gap).ln_1p()).exp_m1();
        let (mut low, mut high) = (0.0, 1.0);
        for _ in 0..128 {
            let gap = (low + high) / 2.0;
            if self.gaps_short_of_one(index, served(gap)) > gap { low = gap } else { high = gap }
        }
        Ok(Backlog { root: 1.0 - high, found: (1.0 - high) / high, delay: 1.0 / served(high) })
    }

    /// The fewest servers at which the mean delay is at most `slots`.
    pub fn servers_for(&self, index: usize, slots: f64) -> Option<usize> {
        search::fewest(1, MAX_THREADS, self.stable_from(index), |servers| {
            self.solve(index, servers).is_ok_and(|backlog| backlog.delay <= slots)
        })
    }

    /// 1 − F(1 − w).
    fn gaps_short_of_one(&self, index: usize, w: f64) -> f64 {
        let z = 1.0 - w;
        let others = self.streams.iter().zip(&self.starts).enumerate().filter(|(j, _)| *j != index);
        let detours: f64 = others.map(|(_, (other, q))| q / (w + z / other.mean_burst)).sum();
        let away = w * (1.0 + z * detours);
        w + z / self.streams[index].mean_burst * away / (away + z * self.starts[index])
    }
}

impl Stream {
    fn fault(&self, error: ModelError) -> ModelError {
        error.within(&format!("types.{}", self.name))
    }
}
