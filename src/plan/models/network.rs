//! An open Jackson network, as Althoubi, Alshahrani and Peyravi apply it to sensor networks.
//!
//! The nodes' loads solve λ = γ + λP, and each node is then a queue of its own.

use std::collections::BinaryHeap;

use super::delay::Kinds;
use super::node::MOST_MEMBERS;
pub use super::node::Node;
use super::{Delay, rounded};
use crate::model::queue::check;
use crate::model::{ModelError, Solution};

const MOST_NODES: usize = 500;
const MOST_MEAN_HOPS: f64 = 1_000.0;
const MOST_PATHS: usize = 256;
const LONGEST_PATH: usize = 64;
/// A path with less of its source's traffic is not listed.
const LEAST_SHARE: f64 = 1e-3;

#[derive(Debug, Clone, PartialEq)]
pub struct Network {
    nodes: Vec<Node>,
    /// Packets a second into each group of nodes.
    flows: Vec<f64>,
}

/// One way from a source out of the network.
#[derive(Debug, Clone, PartialEq)]
pub struct Path {
    pub nodes: Vec<usize>,
    /// Of all packets.
    pub share: f64,
}

impl Network {
    pub fn new(nodes: Vec<Node>) -> Result<Self, ModelError> {
        check("the number of nodes", nodes.len() as f64, 1.0..=MOST_NODES as f64)?;
        for node in &nodes {
            node.check(nodes.len()).map_err(|error| node.fault(error))?;
        }
        let members = nodes.iter().map(|node| node.count as f64).sum();
        check("the sum of every count", members, 1.0..=MOST_MEMBERS)?;
        let mut network = Self { flows: Vec::new(), nodes };
        if network.arrival_rate() < 1e-12 {
            return Err(ModelError::new("no node has an arrival_rate, so nothing flows"));
        }
        network.check_exits()?;
        let sent = network.nodes.iter().map(Node::sent).collect();
        network.flows = network.balance(sent, |from, to| (to, from));
        for index in 0..network.nodes.len() {
            if let Some(delay) = network.nodes[index].measured_delay {
                network.nodes[index].service_variability = network.variability_for(index, delay)?;
            }
        }
        Ok(network)
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// Packets a second into the whole network.
    pub fn arrival_rate(&self) -> f64 {
        self.nodes.iter().map(Node::sent).sum()
    }

    /// Packets a second at one node of the group.
    pub fn load(&self, index: usize) -> f64 {
        self.flows[index].max(0.0) / self.nodes[index].count as f64
    }

    pub fn utilization(&self, index: usize) -> f64 {
        self.load(index) / self.nodes[index].queue(0.0).full_rate()
    }

    /// The node that saturates first as the load rises.
    pub fn bottleneck(&self) -> usize {
        let busier = |a: &usize, b: &usize| self.utilization(*a).total_cmp(&self.utilization(*b));
        (0..self.nodes.len()).rev().max_by(busier).unwrap_or(0)
    }

    /// Each node's steady state under `scale` times the load.
    pub fn solve(&self, scale: f64) -> Result<Vec<Solution>, ModelError> {
        self.check_stable(self.bottleneck(), scale)?;
        let solve = |(index, node): (usize, &Node)| {
            node.solve(self.load(index) * scale, (1.0 + node.service_variability) / 2.0)
        };
        Ok(self.nodes.iter().enumerate().map(solve).collect())
    }

    /// The mean time from reaching each node to leaving the network, over every path.
    pub fn times_to_exit(&self, solved: &[Solution]) -> Vec<f64> {
        let here = solved.iter().zip(&self.nodes).map(|(at, n)| at.mean_response + n.link_delay);
        self.balance(here.collect(), |from, to| (from, to))
    }

    /// The mean time in the network, by Little's law.
    pub fn mean_delay(&self, solved: &[Solution]) -> f64 {
        let held = |index: usize| {
            self.flows[index] * (solved[index].mean_response + self.nodes[index].link_delay)
        };
        (0..self.nodes.len()).map(held).sum::<f64>() / self.arrival_rate()
    }

    /// The time at one node.
    pub fn delay_at(&self, index: usize, solved: &[Solution]) -> Delay {
        Delay::through_kinds(&[self.nodes[index].kinds(&solved[index])], 0.0)
    }

    pub fn delay_along(&self, path: &Path, solved: &[Solution]) -> Delay {
        let queues: Vec<Kinds> =
            path.nodes.iter().map(|&at| self.nodes[at].kinds(&solved[at])).collect();
        let links = path.nodes.iter().map(|&at| self.nodes[at].link_delay).sum();
        Delay::through_kinds(&queues, links)
    }

    /// The paths that carry the most, by source, the busiest first.
    pub fn paths(&self) -> Vec<Path> {
        // Positive floats order as their bits do. The flag marks a path that has left.
        let entry = |share: f64, left: bool, nodes: Vec<usize>| (share.to_bits(), left, nodes);
        let total = self.arrival_rate();
        let own = |node: usize| self.nodes[node].sent() / total;
        let sources = (0..self.nodes.len()).filter(|&node| own(node) > 0.0);
        let mut open: BinaryHeap<_> = sources.map(|at| entry(own(at), false, vec![at])).collect();
        let mut paths = Vec::new();
        for _ in 0..MOST_PATHS * MOST_NODES {
            let Some((share, left, nodes)) = open.pop().filter(|_| paths.len() < MOST_PATHS) else {
                break;
            };
            let (share, last) = (f64::from_bits(share), &self.nodes[nodes[nodes.len() - 1]]);
            if left {
                paths.push(Path { nodes, share });
                continue;
            }
            let listed = |part: f64| share * part >= LEAST_SHARE * own(nodes[0]);
            let onward = last.to.iter().filter(|to| listed(to.1) && nodes.len() < LONGEST_PATH);
            for &(next, part) in onward {
                open.push(entry(share * part, false, [&nodes[..], &[next]].concat()));
            }
            if listed(last.leaving()) {
                open.push(entry(share * last.leaving(), true, nodes));
            }
        }
        paths.sort_by_key(|path| path.nodes[0]);
        paths
    }

    /// Solves x = b + Px, with each share of P put where `place` says. I − P is an M-matrix once
    /// every packet can leave, so elimination needs no pivoting.
    fn balance(&self, mut x: Vec<f64>, place: fn(usize, usize) -> (usize, usize)) -> Vec<f64> {
        let size = x.len();
        let mut rows = vec![vec![0.0; size]; size];
        for (from, node) in self.nodes.iter().enumerate() {
            rows[from][from] += 1.0;
            for &(to, share) in &node.to {
                let (row, column) = place(from, to);
                rows[row][column] -= share;
            }
        }
        for pivot in 0..size {
            let lead = rows[pivot].clone();
            for row in (0..size).filter(|&row| row != pivot) {
                let factor = rows[row][pivot] / lead[pivot];
                if factor != 0.0 {
                    rows[row].iter_mut().zip(&lead).for_each(|(cell, by)| *cell -= factor * by);
                    x[row] -= factor * x[pivot];
                }
            }
        }
        x.iter().enumerate().map(|(row, value)| value / rows[row][row]).collect()
    }

    fn check_exits(&self) -> Result<(), ModelError> {
        let mut leaves: Vec<bool> = self.nodes.iter().map(|node| node.leaving() > 0.0).collect();
        for _ in 0..self.nodes.len() {
            for (index, node) in self.nodes.iter().enumerate() {
                leaves[index] =
                    leaves[index] || node.to.iter().any(|to| to.1 > 0.0 && leaves[to.0]);
            }
        }
        let circling = leaves.iter().position(|leaves| !leaves).or_else(|| {
            let hops = self.balance(vec![1.0; self.nodes.len()], |from, to| (from, to));
            hops.iter().position(|hops| !(0.0..=MOST_MEAN_HOPS).contains(hops))
        });
        circling.map_or(Ok(()), |index| {
            Err(self.nodes[index].fault(ModelError::new(format!(
                "to leads into a loop that packets do not leave within {MOST_MEAN_HOPS} hops; \
                 let the shares of some node on it add up to less than 1"
            ))))
        })
    }

    fn check_stable(&self, index: usize, scale: f64) -> Result<(), ModelError> {
        let (node, utilization) = (&self.nodes[index], self.utilization(index) * scale);
        if utilization < 1.0 - 1e-7 {
            return Ok(());
        }
        Err(node.fault(ModelError::new(format!(
            "it gets {} packets a second and can serve {}, so its queue grows without end; \
             raise its service_rate or servers, or stay below {} times this load",
            rounded(self.load(index) * scale),
            rounded(node.queue(0.0).full_rate()),
            rounded(1.0 / utilization),
        ))))
    }

    /// The Pollaczek–Khinchine mean, solved for the variance of service.
    fn variability_for(&self, index: usize, delay: f64) -> Result<f64, ModelError> {
        self.check_stable(index, 1.0)?;
        let node = &self.nodes[index];
        let exponential = node.queue(self.load(index)).exact();
        let least = exponential.mean_response - exponential.mean_wait / 2.0;
        let variability = 2.0 * (delay - least) / exponential.mean_wait;
        if (-1e-6..=1e9).contains(&variability) {
            return Ok(variability.max(0.0));
        }
        Err(node.fault(ModelError::new(format!(
            "measured_delay is {} s, which no variability explains; constant service gives {} s",
            rounded(delay),
            rounded(least)
        ))))
    }
}
