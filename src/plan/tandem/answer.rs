//! The figures of a plan, as its JSON gives them.

use serde::Serialize;

use super::sweep::Sweep;
use super::{Input, Question, place, text};
use crate::model::{Constraint, Constraints, Plan, Stage, Tandem};
use crate::plan::models::{Delay, pools};
use crate::plan::plot::Figure;
use crate::plan::simulation::tandem::{self as simulation, Measured};
use crate::plan::simulation::{Effort, Estimate};
use crate::plan::{Options, Report};

#[derive(Debug, Clone, Serialize)]
pub struct Answer {
    pub goal: &'static str,
    /// Of every load here: readings a second where some pool takes batches.
    pub unit: &'static str,
    pub arrival_rate: f64,
    pub threads: usize,
    pub budget: Option<usize>,
    pub max_utilization: f64,
    pub max_overflow: f64,
    pub meets_constraints: bool,
    pub problems: Vec<String>,
    pub notes: Vec<String>,
    pub capacity: Option<Capacity>,
    pub bottleneck: Option<Bottleneck>,
    pub pools: Vec<Pool>,
    pub types: Vec<Type>,
    pub steps: Vec<Step>,
    pub simulation: Option<Effort>,
    /// Under the load of `pools`.
    #[serde(skip)]
    pub(in crate::plan) tandem: Tandem,
    #[serde(skip)]
    pub(super) plan: Plan,
    #[serde(skip)]
    pub(super) limits: Constraints,
    #[serde(skip)]
    pub(super) question: Question,
}

/// The most load that the budget carries within the constraints.
#[derive(Debug, Clone, Serialize)]
pub struct Capacity {
    /// As a multiple of the given load.
    pub scale: f64,
    pub jobs_per_second: f64,
    pub types: Vec<TypeCapacity>,
}

#[derive(Debug, Clone, Serialize)]
pub struct TypeCapacity {
    pub r#type: String,
    pub jobs_per_second: f64,
    pub gateways: Option<u64>,
}

/// The pool that gives way first as the load rises.
#[derive(Debug, Clone, Serialize)]
pub struct Bottleneck {
    pub stage: Stage,
    pub r#type: String,
    pub constraint: Option<Constraint>,
    /// The multiple of the load at which it breaks that constraint.
    pub headroom: f64,
    /// The total arrival rate at which some pool, at these sizes, is busy all the time.
    pub saturation_jobs_per_second: f64,
}

#[derive(Debug, Clone, Serialize)]
pub struct Pool {
    pub stage: Stage,
    pub r#type: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sink: Option<String>,
    pub threads: usize,
    pub queue: usize,
    pub model: &'static str,
    pub arrival_rate: f64,
    pub service_rate: f64,
    pub batches: Option<Batches>,
    pub utilization: f64,
    pub overflow: f64,
    pub throughput: f64,
    pub waiting: f64,
    pub mean_wait: f64,
    pub response: Delay,
    pub smallest_queue: Option<usize>,
    pub broken: Option<Constraint>,
    pub amdahl: Option<Amdahl>,
    pub simulated: Option<Measured>,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Batches {
    pub interval: f64,
    pub mean_readings: f64,
}

/// What a pool with serial work serves, in multiples of one thread's rate.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Amdahl {
    pub speedup: f64,
    pub bound: f64,
}

#[derive(Debug, Clone, Serialize)]
pub struct Type {
    pub r#type: String,
    pub arrival_rate: f64,
    pub end_to_end: Delay,
    pub simulated: Option<Delay<Estimate>>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Step {
    #[serde(skip)]
    pub(super) pool: usize,
    pub stage: Stage,
    pub r#type: String,
    /// The total load at the time.
    pub arrival_rate: f64,
    pub from: usize,
    pub to: usize,
    pub broken: Constraint,
}

impl Answer {
    /// `capacity` is the multiple of the input's load at which `plan` was solved.
    pub(super) fn new(
        input: Input,
        question: Question,
        plan: Plan,
        capacity: Option<f64>,
        options: &Options,
    ) -> anyhow::Result<Self> {
        let (limits, scale) = (input.limits, capacity.unwrap_or(1.0));
        let tandem = input.tandem.scaled(scale)?;
        let arrival_rate: f64 = tandem.types().iter().map(|load| load.arrival_rate).sum();
        let simulate =
            |effort| simulation::run(&tandem, &pools::settings(&plan), &input.gaps, effort);
        let simulated = options.simulation().map(simulate).transpose()?;

        let mut pools = pools(&tandem, &plan, &limits);
        for (pool, measured) in pools.iter_mut().zip(simulated.iter().flat_map(|all| &all.pools)) {
            pool.simulated = *measured;
        }
        let types = tandem.types().iter().enumerate().map(|(index, load)| Type {
            r#type: load.name.clone(),
            arrival_rate: load.arrival_rate,
            end_to_end: pools::end_to_end(&tandem, &plan.pools, index),
            simulated: simulated.as_ref().and_then(|all| all.end_to_end[index]),
        });
        let carried = tandem.types().iter().enumerate().map(|(index, load)| TypeCapacity {
            r#type: load.name.clone(),
            jobs_per_second: load.arrival_rate,
            gateways: (input.gateways.get(index).copied().flatten())
                .map(|given| (f64::from(given) * options.scale * scale + 1e-6) as u64),
        });
        let steps = plan.steps.iter().map(|step| Step {
            pool: step.pool,
            stage: pools[step.pool].stage,
            r#type: pools[step.pool].r#type.clone(),
            arrival_rate: arrival_rate / scale * step.scale,
            from: step.from,
            to: step.to,
            broken: step.broken,
        });
        let bottleneck = plan.bottleneck.zip(plan.headroom).map(|(pool, headroom)| Bottleneck {
            stage: pools[pool].stage,
            r#type: pools[pool].r#type.clone(),
            constraint: pools::first_to_break(&tandem, &plan, &limits),
            headroom,
            saturation_jobs_per_second: arrival_rate * pools::saturation(&tandem, &plan),
        });
        Ok(Self {
            goal: match question {
                Question::Consolidation => "consolidation",
                Question::Throughput { .. } => "throughput",
                Question::Evaluate { .. } => "evaluate",
            },
            unit: text::unit(&tandem),
            arrival_rate,
            threads: plan.threads(),
            budget: limits.budget,
            max_utilization: limits.max_utilization,
            max_overflow: limits.max_overflow,
            meets_constraints: plan.meets_constraints(),
            problems: text::problems(&tandem, &plan, &limits),
            capacity: capacity.map(|scale| Capacity {
                scale,
                jobs_per_second: arrival_rate,
                types: carried.collect(),
            }),
            notes: input.notes,
            bottleneck,
            types: types.collect(),
            steps: steps.collect(),
            pools,
            simulation: options.simulation(),
            tandem,
            plan,
            limits,
            question,
        })
    }
}

fn pools(tandem: &Tandem, plan: &Plan, limits: &Constraints) -> Vec<Pool> {
    let solved = plan.pools.iter().zip(pools::stations(tandem)).enumerate();
    let described = solved.map(|(index, (pool, station))| Pool {
        stage: pool.stage,
        r#type: place(tandem, index).1.into(),
        sink: super::sink(tandem, index).map(String::from),
        threads: pool.threads,
        queue: station.queue,
        model: if pools::is_exact(pool) { "exact" } else { "diffusion" },
        arrival_rate: pool.arrival_rate,
        service_rate: station.service_rate,
        batches: station
            .batching
            .map(|_| Batches { interval: pool.batch_interval, mean_readings: pool.batch_readings }),
        utilization: pool.solution.utilization,
        overflow: pool.solution.overflow,
        throughput: pool.solution.throughput,
        waiting: pool.solution.waiting,
        mean_wait: pool.solution.mean_wait,
        response: Delay::through(&[pool.solution], 0.0),
        smallest_queue: pools::smallest_queue(tandem, pool, limits),
        broken: pool.broken,
        amdahl: (station.serial_share > 1e-12).then(|| Amdahl {
            speedup: pools::speedup(&station, pool.threads),
            bound: 1.0 / station.serial_share,
        }),
        simulated: None,
    });
    described.collect()
}

impl Report for Answer {
    fn text(&self) -> String {
        text::answer(self)
    }

    fn figure(&self) -> Figure {
        let sweep = Sweep::of(self);
        let first = match self.question {
            Question::Evaluate { .. } => sweep.throughput(),
            _ => sweep.threads(),
        };
        let rest = [Sweep::utilization, Sweep::overflow, Sweep::waiting, Sweep::response];
        let panels = [first].into_iter().chain(rest.map(|panel| panel(&sweep)));
        Figure::new(text::headline(self), panels.chain([sweep.end_to_end()]).collect())
    }
}
