//! `plan paper`: the experiments of Yue, Xu, Wang, Liu and Chen, "Analytical Modeling and
//! Performance Optimization of a Proactor-based Server for Wireless Sensor Network" (2014).

use serde::Serialize;

use super::Options;
use super::models::pools;
use super::plot::Figure;
use super::table::{Quantity, SIMULATED, Table, optional, paragraphs, simulation_note};
use super::tandem::sweep::Sweep;
use super::tandem::{Answer, Input, Question, Type, label};
use crate::model::{Constraints, Station, Tandem, TypeLoad};

/// The arrival rates of its Table 3.
const RATE_PAIRS: [[u16; 2]; 13] = [
    [100, 100],
    [143, 121],
    [182, 143],
    [294, 238],
    [333, 294],
    [375, 333],
    [429, 375],
    [462, 429],
    [500, 462],
    [600, 500],
    [700, 636],
    [889, 778],
    [1000, 889],
];
/// It states no budget. Its last pair takes 37 threads.
const BUDGETS: [usize; 4] = [16, 24, 37, 40];
const STEP: f64 = 20.0;

/// What it prints for each pool at 500 + 500 jobs/s: its sizes, and the "simulation" half of its
/// Table 2. The times stand there as response times, and are waiting times.
const PUBLISHED: [Published; 5] = [
    Published { threads: 6, overflow: 1.31e-4, utilization: None, waiting: 0.0, wait: None },
    Published { threads: 6, overflow: 1.27e-4, utilization: None, waiting: 0.0, wait: None },
    Published {
        threads: 4,
        overflow: 0.0,
        utilization: Some(0.76),
        waiting: 1.73,
        wait: Some(0.0017),
    },
    Published {
        threads: 4,
        overflow: 0.0,
        utilization: Some(0.76),
        waiting: 1.63,
        wait: Some(0.0033),
    },
    Published {
        threads: 5,
        overflow: 0.0,
        utilization: Some(0.75),
        waiting: 1.40,
        wait: Some(0.0028),
    },
];

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Published {
    pub threads: usize,
    pub overflow: f64,
    pub utilization: Option<f64>,
    pub waiting: f64,
    pub wait: Option<f64>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Experiments {
    pub consolidation: Answer,
    pub iterations: usize,
    pub published: [Published; 5],
    /// A consolidation for each pair of rates in Table 3.
    pub rate_pairs: Vec<Answer>,
    pub budgets: Vec<Answer>,
}

/// The network of its Table 1.
fn network([first, second]: [u16; 2], budget: Option<usize>) -> anyhow::Result<Input> {
    let load = |name, rate: u16, completion| {
        TypeLoad::new(name, rate.into(), Station::new(787.0, 0), Station::new(completion, 10_000))
    };
    let types = vec![load("1", first, 190.0), load("2", second, 148.0)];
    let tandem = Tandem::new(Station::new(400.0, 10_000), types)?;
    Ok(Input::new(tandem, Constraints::new(0.8, 1e-4, budget)))
}

pub fn run(options: &Options) -> anyhow::Result<Experiments> {
    let nominal = network([500, 500], None)?;
    let consolidation = nominal.clone().answer(Question::Consolidation, options)?;
    let sizes: Vec<usize> = consolidation.pools.iter().map(|pool| pool.threads).collect();
    let options = &Options { simulate: false, ..*options };
    let consolidate = |rates| network(rates, None)?.answer(Question::Consolidation, options);
    let raise = |budget| {
        network(RATE_PAIRS[0], Some(budget))?
            .answer(Question::Throughput { step: Some(STEP) }, options)
    };
    Ok(Experiments {
        consolidation,
        iterations: pools::rounds(&nominal.tandem, &nominal.limits, &sizes).len(),
        published: PUBLISHED,
        rate_pairs: RATE_PAIRS.into_iter().map(consolidate).collect::<anyhow::Result<_>>()?,
        budgets: BUDGETS.into_iter().map(raise).collect::<anyhow::Result<_>>()?,
    })
}

impl Experiments {
    pub fn text(&self) -> String {
        let (sizes, iterations) = (sizes(&self.consolidation), self.iterations);
        paragraphs([
            format!(
                "Consolidation at 500 + 500 jobs/s: {sizes} threads in {iterations} iterations."
            ),
            self.comparison(),
            listing("The rates of its throughput experiment (Table 3):", &self.rate_pairs),
            listing(
                "Equal rates raised in steps of 20 jobs/s until a budget is spent:",
                &self.budgets,
            ),
            simulation_note(self.consolidation.simulation),
        ])
    }

    /// Figures 3 to 8, each with its number.
    pub fn figures(&self) -> Vec<(u8, Figure)> {
        let rising =
            Sweep::across(&self.rate_pairs, "pair of rates, from 100 + 100 to 1000 + 889 jobs/s");
        let rounds = Sweep::of(&self.consolidation);
        let sizing =
            vec![rounds.threads(), rounds.throughput(), rounds.utilization(), rounds.overflow()];
        let figures = [
            (
                3,
                "Throughput goal: sizes and throughput",
                vec![rising.threads(), rising.throughput()],
            ),
            (4, "Throughput goal: queues", vec![rising.waiting()]),
            (5, "Throughput goal: times", vec![rising.response(), rising.end_to_end()]),
            (6, "Consolidation at 500 + 500 jobs/s", sizing),
            (7, "Consolidation: queues", vec![rounds.waiting()]),
            (8, "Consolidation: times", vec![rounds.response(), rounds.end_to_end()]),
        ];
        let titled = |(number, title, panels)| {
            (number, Figure::new(format!("Figure {number}. {title}"), panels))
        };
        figures.map(titled).into()
    }

    fn comparison(&self) -> String {
        let mut table =
            Table::new(["", "threads", "overflow", "utilization", "waiting", "mean wait"]);
        for (index, (pool, paper)) in self.consolidation.pools.iter().zip(PUBLISHED).enumerate() {
            let (overflow, busy) = (pool.overflow.number(), pool.utilization.percent());
            let (waiting, wait) = (pool.waiting.number(), pool.mean_wait.time());
            let name = label(&self.consolidation.tandem, index);
            table.row(name, [pool.threads.to_string(), overflow, busy, waiting, wait]);
            if let Some(run) = pool.simulated {
                let wait = run.waiting.times(1.0 / run.throughput.value);
                let cells =
                    [run.overflow.number(), run.utilization.percent(), run.waiting.number()];
                table.row(SIMULATED, [String::new()].into_iter().chain(cells).chain([wait.time()]));
            }
            let (overflow, busy) =
                (paper.overflow.number(), optional(paper.utilization, f64::percent));
            let (waiting, wait) = (paper.waiting.number(), optional(paper.wait, f64::time));
            table.row("  published", [paper.threads.to_string(), overflow, busy, waiting, wait]);
        }
        table.to_string()
    }
}

fn sizes(answer: &Answer) -> String {
    answer.pools.iter().map(|pool| pool.threads.to_string()).collect::<Vec<_>>().join(", ")
}

fn listing(heading: &str, answers: &[Answer]) -> String {
    let mut table = Table::new(["jobs/s", "sizes", "threads", "longest queue", "end to end"]);
    for answer in answers {
        let each = |show: fn(&Type) -> String, between: &str| {
            answer.types.iter().map(show).collect::<Vec<_>>().join(between)
        };
        let longest = answer.pools.iter().map(|pool| pool.waiting).fold(0.0, f64::max);
        let times = each(|of| of.end_to_end.mean.time(), ", ");
        let cells = [sizes(answer), answer.threads.to_string(), longest.number(), times];
        table.row(each(|of| of.arrival_rate.number(), " + "), cells);
    }
    format!("{heading}\n{table}")
}
