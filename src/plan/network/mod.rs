//! `plan network`: loads and delays from the sensors to the data center.

mod file;

use serde::Serialize;

use super::table::{
    DELAY_HEADINGS, Quantity, SIMULATED, Table, delay_cells, optional, paragraphs, simulation_note,
    time_unit,
};
use super::{Options, Report, marks};
use crate::config::file::Source;
use crate::model::Solution;
use crate::plan::models::Delay;
use crate::plan::models::network::{self, Network};
use crate::plan::plot::{Figure, Panel, Series};
use crate::plan::simulation::tandem::Measured;
use crate::plan::simulation::{self, Effort, Estimate};

/// The text lists this many paths, and a panel draws [`MOST_LINES`].
const MOST_ROWS: usize = 40;
const MOST_LINES: usize = 5;

#[derive(Debug, Clone, Serialize)]
pub struct Answer {
    pub arrival_rate: f64,
    pub mean_delay: f64,
    pub simulated_mean_delay: Option<Estimate>,
    pub saturation: Saturation,
    pub nodes: Vec<Node>,
    pub paths: Vec<Path>,
    pub simulation: Option<Effort>,
    #[serde(skip)]
    network: Network,
    #[serde(skip)]
    scale: f64,
}

/// The node that saturates first, and the load at which it does.
#[derive(Debug, Clone, Serialize)]
pub struct Saturation {
    pub node: String,
    pub scale: f64,
    pub arrival_rate: f64,
}

/// One node of a group.
#[derive(Debug, Clone, Serialize)]
pub struct Node {
    pub name: String,
    pub count: usize,
    pub servers: usize,
    pub arrival_rate: f64,
    pub utilization: f64,
    pub waiting: f64,
    pub service_variability: f64,
    pub response: Delay,
    pub wait_p99: f64,
    /// The mean time from here out of the network, over every path.
    pub to_exit: f64,
    pub simulated: Option<Measured>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Path {
    pub nodes: Vec<String>,
    pub share: f64,
    pub delay: Delay,
    pub simulated: Option<Delay<Estimate>>,
    #[serde(skip)]
    route: network::Path,
}

pub fn answer(path: &std::path::Path, options: &Options) -> anyhow::Result<Answer> {
    let (source, scale) = (Source::read(path)?, options.scale);
    let network = file::parse(&source)?;
    let solved = network.solve(scale).map_err(|error| super::file::locate(&source, error))?;
    let (routes, mean_delay) = (network.paths(), network.mean_delay(&solved));
    let simulate = |effort| simulation::network::run(&network, scale, &routes, mean_delay, effort);
    let simulated = options.simulation().map(simulate).transpose()?;

    let to_exit = network.times_to_exit(&solved);
    let nodes =
        network.nodes().iter().zip(&solved).enumerate().map(|(index, (node, state))| Node {
            name: node.name.clone(),
            count: node.count,
            servers: node.servers,
            arrival_rate: state.throughput,
            utilization: state.utilization,
            waiting: state.waiting,
            service_variability: node.service_variability,
            response: network.delay_at(index, &solved),
            wait_p99: state.wait_quantile(0.99),
            to_exit: to_exit[index],
            simulated: simulated.as_ref().and_then(|run| run.nodes[index]),
        });
    let paths = routes.into_iter().enumerate().map(|(index, route)| Path {
        nodes: route.nodes.iter().map(|&node| network.nodes()[node].name.clone()).collect(),
        share: route.share,
        delay: network.delay_along(&route, &solved),
        simulated: simulated.as_ref().and_then(|run| run.paths[index]),
        route,
    });
    let (first, arrival_rate) = (network.bottleneck(), network.arrival_rate() * scale);
    let room = 1.0 / solved[first].utilization;
    let node = network.nodes()[first].name.clone();
    Ok(Answer {
        arrival_rate,
        mean_delay,
        simulated_mean_delay: simulated.as_ref().and_then(|run| run.mean_delay),
        saturation: Saturation { node, scale: room, arrival_rate: arrival_rate * room },
        nodes: nodes.collect(),
        paths: paths.collect(),
        simulation: options.simulation(),
        network,
        scale,
    })
}

impl Answer {
    fn headline(&self) -> String {
        let (rate, delay) = (self.arrival_rate.number(), self.mean_delay.time());
        format!("Network: {rate} packets/s, with a mean delay of {delay}")
    }

    fn node_table(&self) -> String {
        let load = ["node", "count", "packets/s", "utilization", "waiting"];
        let times = ["mean", "jitter", "p99", "to exit", "variability"];
        let mut table = Table::new(load.into_iter().chain(times));
        fn cells<T: Quantity>(rate: T, busy: T, waiting: T, time: Delay<T>) -> [String; 6] {
            let [mean, jitter, _, _, p99] = delay_cells(&time);
            [rate.number(), busy.percent(), waiting.number(), mean, jitter, p99]
        }
        for node in &self.nodes {
            let count = optional((node.count > 1).then_some(node.count), |count| count.to_string());
            let model = cells(node.arrival_rate, node.utilization, node.waiting, node.response);
            let varied = Some(node.service_variability).filter(|variability| *variability != 1.0);
            let rest = [node.to_exit.time(), optional(varied, f64::number)];
            table.row(&node.name, [count].into_iter().chain(model).chain(rest));
            if let Some(run) = node.simulated {
                let cells = cells(run.throughput, run.utilization, run.waiting, run.response);
                table.row(SIMULATED, [String::new()].into_iter().chain(cells));
            }
        }
        table.to_string()
    }

    fn path_table(&self) -> String {
        let mut table = Table::new(["path", "share"].into_iter().chain(DELAY_HEADINGS));
        let mut listed = 0.0;
        let mut shown = top(&self.paths, MOST_ROWS, |path| path.share);
        shown.sort_by_key(|path| path.route.nodes[0]);
        for path in shown {
            listed += path.share;
            table.row(
                path.name(),
                [path.share.percent()].into_iter().chain(delay_cells(&path.delay)),
            );
            if let Some(run) = &path.simulated {
                table.row(SIMULATED, [String::new()].into_iter().chain(delay_cells(run)));
            }
        }
        if listed < 1.0 - 1e-6 {
            table.row("other paths", [(1.0 - listed).percent()]);
        }
        table.to_string()
    }
}

impl Path {
    fn name(&self) -> String {
        self.nodes.join(" → ")
    }
}

/// The `most` items with the highest `rank`.
fn top<T>(items: &[T], most: usize, rank: fn(&T) -> f64) -> Vec<&T> {
    let mut items: Vec<&T> = items.iter().collect();
    items.sort_by(|a, b| rank(b).total_cmp(&rank(a)));
    items.truncate(most);
    items
}

impl Report for Answer {
    fn text(&self) -> String {
        let Saturation { node, scale, arrival_rate } = &self.saturation;
        let summary = format!(
            "{}{}.\n{node} saturates first, at {} times this load: {} packets/s in all.",
            self.headline(),
            optional(self.simulated_mean_delay, |delay| format!(" (simulated: {})", delay.time())),
            scale.number(),
            arrival_rate.number()
        );
        let varied = self.nodes.iter().any(|node| node.service_variability != 1.0);
        let caveat = "Some service is not exponential, so the times are approximations.";
        paragraphs([
            summary,
            self.node_table(),
            self.path_table(),
            optional(varied.then_some(caveat), String::from),
            simulation_note(self.simulation),
        ])
    }

    fn figure(&self) -> Figure {
        const AXIS: &str = "load of the whole network (packets/s)";
        let end = (self.saturation.scale * 0.95).max(1.0);
        let solve = |nth: u8| {
            let times = end * f64::from(nth) / 60.0;
            Some((times * self.arrival_rate, self.network.solve(times * self.scale).ok()?))
        };
        let loads: Vec<(f64, Vec<Solution>)> = (0..=60).filter_map(solve).collect();
        let (unit, name) = time_unit(self.mean_delay);

        let busiest = top(&self.nodes, MOST_LINES, |node| node.utilization);
        let lines = busiest.iter().map(|node| {
            let at = |times: f64| (times * self.arrival_rate, times * node.utilization * 100.0);
            Series::line(&node.name, [0.0, self.saturation.scale].map(at))
        });
        let rate = self.arrival_rate;
        let busy = (busiest.iter())
            .map(|node| (rate, node.utilization, node.simulated.map(|run| run.utilization)));
        let utilization = Panel::new("The busiest nodes", AXIS, "utilization (%)");
        let whole = loads.iter().map(|(x, solved)| (*x, self.network.mean_delay(solved) / unit));
        let mut panels = vec![
            utilization.with_all(lines).with_all(marks(busy, 0.01)).limit("saturation", 100.0),
            Panel::new("All packets", AXIS, format!("mean delay ({name})"))
                .with(Series::line("model", whole))
                .with_all(marks([(rate, self.mean_delay, self.simulated_mean_delay)], unit)),
        ];

        let slowest = top(&self.paths, MOST_LINES, |path| path.share * path.delay.mean);
        let along = |path: &&Path| -> Vec<Delay> {
            loads.iter().map(|(_, solved)| self.network.delay_along(&path.route, solved)).collect()
        };
        let curves: Vec<Vec<Delay>> = slowest.iter().map(along).collect();
        let mut panel = |what, model: fn(&Delay) -> f64, run: fn(Delay<Estimate>) -> Estimate| {
            let lines = slowest.iter().zip(&curves).map(|(path, curve)| {
                let points = loads.iter().zip(curve).map(|(load, at)| (load.0, model(at) / unit));
                Series::line(path.name(), points)
            });
            let points =
                slowest.iter().map(|path| (rate, model(&path.delay), path.simulated.map(run)));
            let panel =
                Panel::new(format!("The main paths: {what}"), AXIS, format!("{what} ({name})"));
            panels.push(panel.with_all(lines).with_all(marks(points, unit)));
        };
        panel("jitter", |delay| delay.jitter, |delay| delay.jitter);
        panel("99th percentile", |delay| delay.p99, |delay| delay.p99);
        Figure::new(self.headline(), panels)
    }
}
