//! Packets through a network, one hop at a time.

use std::collections::HashMap;
use std::ops::Range;

use rand::Rng;
use rand::rngs::SmallRng;
use serde::Serialize;

use super::parts::{Agenda, Measured, Servers, Tally, Times, exponential, service_time};
use super::{Delay, Effort, Estimate, WARM_UP, afford, enough};
use crate::model::ModelError;
use crate::plan::models::network::{Network, Node, Path};

/// `None` stands where too few packets came to measure.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct NetworkRun {
    pub nodes: Vec<Option<Measured>>,
    pub paths: Vec<Option<Delay<Estimate>>>,
    pub mean_delay: Option<Estimate>,
}

struct Run {
    nodes: Vec<Option<Measured<f64>>>,
    paths: Vec<Option<Delay>>,
    whole: Option<Delay>,
}

/// A packet on its way to the last node of its `route`.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Packet {
    /// The bits of the time at which it was sent.
    born: u64,
    route: Vec<usize>,
}

/// `typical_delay` sets only how long the network is given to fill.
pub fn run(
    network: &Network,
    scale: f64,
    paths: &[Path],
    typical_delay: f64,
    effort: Effort,
) -> Result<NetworkRun, ModelError> {
    let nodes = network.nodes();
    let visits = |index: usize| network.load(index) * nodes[index].count as f64 * scale;
    let hops_a_second: f64 = (0..nodes.len()).map(visits).sum();
    let seconds = effort.jobs_a_run() / hops_a_second;
    let warm_up = (seconds * WARM_UP).max(5.0 * typical_delay);
    afford((seconds + 2.0 * warm_up) * hops_a_second)?;
    let runs = effort.runs(|rng| once(nodes, scale, paths, warm_up..warm_up + seconds, rng));

    let node = |index: usize| Measured::over(runs.iter().map(|run| run.nodes[index]));
    let path = |index: usize| Delay::over(runs.iter().map(|run| run.paths[index]));
    let whole = enough(runs.iter().map(|run| run.whole));
    Ok(NetworkRun {
        nodes: (0..nodes.len()).map(node).collect(),
        paths: (0..paths.len()).map(path).collect(),
        mean_delay: whole.map(|runs| Estimate::over(&runs, |run| run.mean)),
    })
}

fn once(nodes: &[Node], scale: f64, paths: &[Path], window: Range<f64>, rng: &mut SmallRng) -> Run {
    let group = |node: &Node| vec![Servers::new(node.servers, usize::MAX); node.count];
    let mut servers: Vec<Vec<Servers>> = nodes.iter().map(group).collect();
    let times: Vec<Times> = nodes.iter().map(|node| Times::new(node.service_variability)).collect();
    let mut tallies = vec![Tally::new(window.clone()); nodes.len()];
    let mut by_path: HashMap<&[usize], Vec<f64>> =
        paths.iter().map(|path| (&path.nodes[..], Vec::new())).collect();
    let mut whole = Vec::new();

    let mut agenda = Agenda::new();
    // Sources go on past the window, so that the last packets measured meet the same traffic.
    let send = |agenda: &mut Agenda<Packet>, source: usize, after: f64, rng: &mut SmallRng| {
        let time = after + exponential(rng, nodes[source].sent() * scale);
        if time < window.end + window.start {
            agenda.add(time, Packet { born: time.to_bits(), route: vec![source] });
        }
    };
    for source in (0..nodes.len()).filter(|&node| nodes[node].sent() > 0.0) {
        send(&mut agenda, source, 0.0, rng);
    }
    while let Some((now, mut packet)) = agenda.due(f64::INFINITY) {
        let at = packet.route[packet.route.len() - 1];
        if packet.route.len() == 1 {
            send(&mut agenda, at, now, rng);
        }
        let node = &nodes[at];
        let mean = service_time(node.service_rate, node.serial_share, node.servers);
        let service = mean * times[at].draw(rng);
        let wait = servers[at][rng.random_range(0..node.count)].admit(now, service);
        tallies[at].count(now, service, wait);
        let onward = now + wait.unwrap_or(0.0) + service + node.link_delay;

        let mut draw = rng.random::<f64>();
        let next = node.to.iter().find(|(_, share)| {
            draw -= share;
            draw < 0.0
        });
        let born = f64::from_bits(packet.born);
        if let Some(&(next, _)) = next {
            packet.route.push(next);
            agenda.add(onward, packet);
        } else if window.contains(&born) {
            whole.push(onward - born);
            if let Some(delays) = by_path.get_mut(&packet.route[..]) {
                delays.push(onward - born);
            }
        }
    }
    let finish = |(tally, node): (Tally, &Node)| tally.finish(node.count, node.servers);
    let along = |path: &Path| Delay::of_samples(by_path.remove(&path.nodes[..])?);
    Run {
        nodes: tallies.into_iter().zip(nodes).map(finish).collect(),
        paths: paths.iter().map(along).collect(),
        whole: Delay::of_samples(whole),
    }
}
