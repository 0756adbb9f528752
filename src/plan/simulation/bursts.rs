//! The ON/OFF chain and its queues, from one burst to the next.

use std::collections::VecDeque;

use rand::Rng;
use rand::rngs::SmallRng;
use serde::Serialize;

use super::parts::exponential;
use super::{Delay, Effort, Estimate, WARM_UP, afford, enough};
use crate::model::ModelError;
use crate::plan::models::bursts::Stream;

/// One queue, as simulated. Times are in slots.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct QueueRun {
    pub found: Estimate,
    pub delay: Estimate,
    pub p99: Estimate,
}

#[derive(Debug, Clone, Default)]
struct Line {
    /// The slot in which each job that is present will leave.
    leaving: VecDeque<f64>,
    /// The slot of the last departure, and how many servers had had their turn in it.
    turn: (f64, f64),
    found: f64,
    delays: Vec<f64>,
}

/// `None` stands where too few jobs came to measure.
pub fn run(
    streams: &[Stream],
    servers: &[usize],
    effort: Effort,
) -> Result<Vec<Option<QueueRun>>, ModelError> {
    let longest = streams.iter().map(|stream| stream.mean_burst).fold(1.0, f64::max);
    let jobs = effort.jobs_a_run().max(100.0 * longest);
    afford(jobs)?;
    let idle = 1.0 - streams.iter().map(|stream| stream.load).sum::<f64>();
    let bursts_a_slot = |stream: &Stream| stream.load / stream.mean_burst;
    let bursts: f64 = streams.iter().map(bursts_a_slot).sum();

    let runs = effort.runs(|rng| {
        let mut lines = vec![Line::default(); streams.len()];
        let (mut slot, mut sent) = (0.0, 0.0);
        while sent < jobs * (1.0 + WARM_UP) {
            slot += trials(rng, bursts / idle);
            let mut draw = rng.random::<f64>() * bursts;
            let chosen = streams.iter().position(|stream| {
                draw -= bursts_a_slot(stream);
                draw < 0.0
            });
            let index = chosen.unwrap_or(0);
            for _ in 0..trials(rng, 1.0 / streams[index].mean_burst) as u64 {
                (slot, sent) = (slot + 1.0, sent + 1.0);
                let line = &mut lines[index];
                let (found, delay) = line.join(slot, servers[index], streams[index].service, rng);
                if sent > jobs * WARM_UP {
                    line.found += found as f64;
                    line.delays.push(delay);
                }
            }
        }
        let finish = |line: Line| {
            let found = line.found / line.delays.len() as f64;
            Delay::of_samples(line.delays).map(|delay| (found, delay))
        };
        lines.into_iter().map(finish).collect::<Vec<_>>()
    });
    let outcome = |index: usize| {
        let runs = enough(runs.iter().map(|run| run[index]))?;
        Some(QueueRun {
            found: Estimate::over(&runs, |run| run.0),
            delay: Estimate::over(&runs, |run| run.1.mean),
            p99: Estimate::over(&runs, |run| run.1.p99),
        })
    };
    Ok((0..streams.len()).map(outcome).collect())
}

impl Line {
    /// Each slot gives every server one turn, and each turn that succeeds takes the oldest job.
    /// Returns the jobs found and the slots spent.
    fn join(&mut self, slot: f64, servers: usize, chance: f64, rng: &mut SmallRng) -> (usize, f64) {
        while self.leaving.pop_front_if(|leaves| *leaves <= slot).is_some() {}
        let (found, servers) = (self.leaving.len(), servers as f64);
        let (from, taken) = if found == 0 { (slot + 1.0, 0.0) } else { self.turn };
        let turns = taken + trials(rng, chance);
        let later = ((turns - 1.0) / servers).floor();
        self.turn = (from + later, turns - later * servers);
        self.leaving.push_back(self.turn.0);
        (found, self.turn.0 - slot)
    }
}

/// The number of trials up to the first success.
fn trials(rng: &mut SmallRng, chance: f64) -> f64 {
    exponential(rng, -(-chance.min(1.0)).ln_1p()).floor() + 1.0
}
