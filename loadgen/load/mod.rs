//! When each message is due. A schedule reads no clock, and a seed repeats it exactly.

mod options;
mod process;
mod shape;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use anyhow::ensure;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

pub use options::{Amount, Arrivals};
pub use process::Process;
pub use shape::Shape;

use crate::clock::Nanos;

const MOST_COPIES_UNDER_WAY: f64 = 4e6;

/// How much to send, and when.
pub struct Load {
    pub pace: Pace,
    pub duration: Duration,
    /// The most messages.
    pub count: u64,
}

pub enum Pace {
    /// Messages are due on schedule, whatever the server does.
    Open(Box<Schedule>),
    /// Each connection keeps this many messages in flight.
    Closed(usize),
}

impl Load {
    pub fn open(schedule: Schedule, duration: Duration) -> Self {
        Self { pace: Pace::Open(Box::new(schedule)), duration, count: u64::MAX }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Arrival {
    pub due: Nanos,
    /// Copies of one message share its number.
    pub message: u64,
    pub type_index: usize,
}

/// Arrivals without end, in order of time.
pub struct Schedule {
    process: Process,
    shape: Shape,
    mix: Option<WeightedIndex<f64>>,
    random: SmallRng,
    messages: u64,
    work: f64,
    /// The next message that has not been handed on, once it is drawn.
    original: Option<Arrival>,
    copies: BinaryHeap<Reverse<Arrival>>,
}

impl Schedule {
    pub fn new(process: Process, shape: Shape, shares: &[f64], seed: u64) -> anyhow::Result<Self> {
        if let Process::Relayed { delay, .. } = process {
            ensure!(
                shape.peak() * delay.as_secs_f64() <= MOST_COPIES_UNDER_WAY,
                "over 4 million copies would be under way; lower the rate or --relay-delay"
            );
        }
        Ok(Self {
            process,
            shape,
            mix: (shares.len() > 1).then(|| WeightedIndex::new(shares)).transpose()?,
            random: SmallRng::seed_from_u64(seed),
            messages: 0,
            work: 0.0,
            original: None,
            copies: BinaryHeap::new(),
        })
    }

    pub fn peak_rate(&self) -> f64 {
        self.shape.peak()
    }

    /// How many times each message is sent.
    pub fn copies(&self) -> u32 {
        if let Process::Relayed { copies, .. } = self.process { copies } else { 1 }
    }

    /// When the rate is zero for good, the arrival is due at `Nanos::MAX`.
    pub fn next_arrival(&mut self) -> Arrival {
        let Process::Relayed { copies, delay } = self.process else { return self.draw() };
        loop {
            let original = self.original.take().unwrap_or_else(|| self.draw());
            if let Some(&Reverse(copy)) =
                self.copies.peek().filter(|copy| copy.0.due <= original.due)
            {
                self.original = Some(original);
                self.copies.pop();
                return copy;
            }
            for _ in 0..copies {
                let late = delay.as_nanos() as f64 * self.random.sample::<f64, _>(rand_distr::Exp1);
                let due = original.due.saturating_add(late as Nanos);
                self.copies.push(Reverse(Arrival { due, ..original }));
            }
        }
    }

    fn draw(&mut self) -> Arrival {
        let message = self.messages;
        self.messages += 1;
        let (work, chosen) = self.process.advance(message, self.work, &mut self.random);
        self.work = work;
        let mut seconds = self.shape.time_of(work);
        if let Process::Synchronised { period, window } = self.process
            && seconds.is_finite()
        {
            let phase = seconds % period.as_secs_f64();
            seconds -= phase * (1.0 - window.div_duration_f64(period));
        }
        let mixed = || self.mix.as_ref().map(|mix| self.random.sample(mix));
        let type_index = chosen.or_else(mixed).unwrap_or(0);
        Arrival { due: (seconds * 1e9).round() as Nanos, message, type_index }
    }
}
