//! One node of a network: an M/M/c queue, whose waits service with a squared coefficient of
//! variation B multiplies by (1 + B)/2. For one server that is the Pollaczek–Khinchine mean.

use super::delay::Kinds;
use crate::model::queue::check;
use crate::model::series::Geometric;
use crate::model::solution::Wait;
use crate::model::{ModelError, Queue, Solution, Station};

pub(super) const MOST_MEMBERS: f64 = 1e6;
/// Shares that miss 1 by less than this add up to 1.
const ROUNDING: f64 = 1e-9;

/// `count` like nodes, which share evenly what is sent to them. Rates are each one's.
#[derive(Debug, Clone, PartialEq)]
pub struct Node {
    pub name: String,
    pub count: usize,
    pub arrival_rate: f64,
    pub service_rate: f64,
    pub servers: usize,
    pub service_variability: f64,
    pub serial_share: f64,
    /// A measured mean time at the node, from which `service_variability` is worked out.
    pub measured_delay: Option<f64>,
    /// The fixed time from leaving this node to reaching the next.
    pub link_delay: f64,
    /// The next nodes and their shares. The rest leaves the network.
    pub to: Vec<(usize, f64)>,
}

impl Node {
    /// Packets a second that the group itself creates.
    pub fn sent(&self) -> f64 {
        self.arrival_rate * self.count as f64
    }

    pub(super) fn leaving(&self) -> f64 {
        let rest = 1.0 - self.to.iter().map(|to| to.1).sum::<f64>();
        if rest < ROUNDING { 0.0 } else { rest }
    }

    pub(super) fn queue(&self, arrival_rate: f64) -> Queue {
        let unbounded = Station::new(self.service_rate, usize::MAX);
        Station { serial_share: self.serial_share, ..unbounded }
            .queue_at(arrival_rate, self.servers)
    }

    /// M/M/c, with every wait `stretch` times as long.
    pub(super) fn solve(&self, arrival_rate: f64, stretch: f64) -> Solution {
        let queue = self.queue(arrival_rate);
        let exponential = queue.exact();
        let wait = Wait {
            probability: exponential.wait_probability(),
            ahead: Geometric { log_ratio: exponential.utilization.max(1e-300).ln(), terms: 1e15 },
            rate: queue.full_rate() / stretch,
        };
        Solution::new(&queue, 1.0, 0.0, wait, self.service_variability)
    }

    /// When service is two exponentials that each give half its mean, the Pollaczek–Khinchine
    /// transform of the wait has two poles, so waits are of two exponential kinds too.
    pub(super) fn kinds(&self, solved: &Solution) -> Kinds {
        if self.service_variability < 1.0 + 1e-6 {
            return vec![(1.0, *solved)];
        }
        // Rates are in units of what the node can serve.
        let (spare, product) = (1.0 - solved.utilization, 2.0 / (1.0 + self.service_variability));
        let middle = (1.0 + spare) / 2.0;
        let fast = middle + (middle * middle - product * spare).sqrt();
        let slow = product * spare / fast;
        let share = spare * (product - slow) / (slow * (fast - slow));
        let kind = |(share, pole): (f64, f64)| (share, self.solve(solved.throughput, spare / pole));
        [(share, slow), (1.0 - share, fast)].map(kind).into()
    }

    pub(super) fn check(&self, nodes: usize) -> Result<(), ModelError> {
        check("count", self.count as f64, 1.0..=MOST_MEMBERS)?;
        check("servers", self.servers as f64, 1.0..=crate::model::MAX_THREADS as f64)?;
        check("serial_share", self.serial_share, 0.0..=1.0)?;
        check("link_delay", self.link_delay, 0.0..=1e10)?;
        Queue::new(self.arrival_rate, self.service_rate, self.servers, 0)?
            .with_variability(1.0, self.service_variability)?;
        for &(next, share) in &self.to {
            check("to's node", next as f64, 0.0..=(nodes - 1) as f64)?;
            check("to's share", share, 0.0..=1.0)?;
        }
        let total: f64 = self.to.iter().map(|to| to.1).sum();
        if total > 1.0 + ROUNDING {
            let message = format!("to has shares that add up to {total:.4}, which is more than 1");
            return Err(ModelError::new(message));
        }
        Ok(())
    }

    pub(super) fn fault(&self, error: ModelError) -> ModelError {
        error.within(&format!("nodes.{}", self.name))
    }
}
