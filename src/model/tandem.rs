//! The network: a handler pool per type, one demultiplexer, and a completion pool per type.
//!
//! The handlers' throughputs add up to the demultiplexer's arrivals, and its throughput splits in
//! the same proportions among the types. A type with several sinks gives each all of its share.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::queue::check;
use super::{
    Constraint, Constraints, MAX_THREADS, ModelError, Operation, Queue, Solution, Station, Step,
    search,
};

/// A pool's place on the path of a job.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// The first stage, one pool per type.
    Handler,
    /// The second stage, shared by all types.
    Demux,
    /// The third stage, one pool per type.
    Completion,
}

impl Stage {
    /// The name used in metrics and JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Handler => "handler",
            Self::Demux => "demux",
            Self::Completion => "completion",
        }
    }
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// One type's load and its two pools.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct TypeLoad {
    /// The type's name.
    pub name: String,
    /// Jobs offered to the handlers a second.
    pub arrival_rate: f64,
    /// The first stage.
    pub handlers: Station,
    /// The third stage.
    pub completion: Station,
    /// Bounds `batch_delay` plus the 99th percentile of the completion pool's response time.
    pub latency_target: Option<Duration>,
    /// The longest that a job waits for its batch to close, before the completion pool.
    pub batch_delay: Duration,
    /// The name of the sink behind `completion`. It is empty for a type's only one.
    pub sink: String,
    /// Its other sinks.
    pub branches: Vec<Branch>,
}

/// A sink's own completion pool. The fields mean what they do in [`TypeLoad`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Branch {
    /// The sink's name.
    pub sink: String,
    /// Its pool.
    pub completion: Station,
    /// Its target.
    pub latency_target: Option<Duration>,
    /// Its batches' delay.
    pub batch_delay: Duration,
}

impl Branch {
    /// Its pool's table in a file.
    pub(crate) fn key(&self, type_name: &str) -> String {
        match &*self.sink {
            "" => format!("types.{type_name}.completion"),
            sink => format!("types.{type_name}.sinks.{sink}.completion"),
        }
    }

    /// A sink with no latency target and no batching.
    pub fn new(sink: impl Into<String>, completion: Station) -> Self {
        Self { sink: sink.into(), completion, latency_target: None, batch_delay: Duration::ZERO }
    }
}

impl TypeLoad {
    /// A type with these sinks. `None` if there are none.
    pub fn branching(
        name: impl Into<String>,
        arrival_rate: f64,
        handlers: Station,
        sinks: impl IntoIterator<Item = Branch>,
    ) -> Option<Self> {
        let mut sinks = sinks.into_iter();
        let Branch { sink, completion, latency_target, batch_delay } = sinks.next()?;
        let (name, branches) = (name.into(), sinks.collect());
        Some(Self {
            name,
            arrival_rate,
            handlers,
            completion,
            latency_target,
            batch_delay,
            sink,
            branches,
        })
    }

    /// A type with no latency target and no batching.
    pub fn new(
        name: impl Into<String>,
        arrival_rate: f64,
        handlers: Station,
        completion: Station,
    ) -> Self {
        let (name, batch_delay) = (name.into(), Duration::ZERO);
        let (sink, branches) = Default::default();
        Self {
            name,
            arrival_rate,
            handlers,
            completion,
            latency_target: None,
            batch_delay,
            sink,
            branches,
        }
    }
}

/// Three stages of pools under a load.
///
/// Pools always come in this order: each type's handlers, the demultiplexer, each type's
/// completion pools.
///
/// ```
/// use tandemd::model::{Constraints, Station, Tandem, TypeLoad};
///
/// let load = |name, rate| TypeLoad::new(name, 500.0, Station::new(787.0, 0), Station::new(rate, 10_000));
/// let tandem = Tandem::new(Station::new(400.0, 10_000), vec![load("a", 190.0), load("b", 148.0)])?;
/// assert_eq!(tandem.consolidate(&Constraints::default())?.sizes(), [6, 6, 4, 4, 5]);
/// # Ok::<(), tandemd::model::ModelError>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Tandem {
    demux: Station,
    types: Vec<TypeLoad>,
    /// Every completion pool, with its type's index.
    sinks: Vec<(usize, Branch)>,
}

impl Tandem {
    /// Checks every rate and bound. An error names the type and the pool.
    pub fn new(demux: Station, types: Vec<TypeLoad>) -> Result<Self, ModelError> {
        if types.is_empty() {
            return Err(ModelError::new("there are no types; a tandem needs at least one"));
        }
        demux.check().map_err(|error| error.within("demux"))?;
        for load in &types {
            let at = |key: &'static str| {
                move |error: ModelError| error.within(&format!("types.{}{key}", load.name))
            };
            check("arrival_rate", load.arrival_rate, 0.0..=1e15).map_err(at(""))?;
            load.handlers.check().map_err(at(".handlers"))?;
        }
        let mut sinks = Vec::new();
        for (owner, load) in types.iter().enumerate() {
            let TypeLoad { completion, latency_target, batch_delay, .. } = *load;
            let first = Branch { sink: load.sink.clone(), completion, latency_target, batch_delay };
            for branch in [first].into_iter().chain(load.branches.iter().cloned()) {
                branch.completion.check().map_err(|error| error.within(&branch.key(&load.name)))?;
                sinks.push((owner, branch));
            }
        }
        Ok(Self { demux, types, sinks })
    }

    /// The types, as given.
    pub fn types(&self) -> &[TypeLoad] {
        &self.types
    }

    /// The same pools under `factor` times the load.
    pub fn scaled(&self, factor: f64) -> Result<Self, ModelError> {
        check("the scale", factor, 0.0..=1e9)?;
        let scale =
            |load: &TypeLoad| TypeLoad { arrival_rate: load.arrival_rate * factor, ..load.clone() };
        Self::new(self.demux, self.types.iter().map(scale).collect())
    }

    /// Solves every pool at the given sizes.
    pub fn evaluate(&self, sizes: &[usize], limits: &Constraints) -> Result<Plan, ModelError> {
        limits.check()?;
        if sizes.len() != self.pools() || sizes.iter().any(|n| !(1..=MAX_THREADS).contains(n)) {
            return Err(ModelError::new(format!(
                "the sizes are {sizes:?}; there must be {}, each from 1 to {MAX_THREADS}",
                self.pools()
            )));
        }
        Ok(self.plan(1.0, sizes, limits))
    }

    pub(crate) fn pools(&self) -> usize {
        self.types.len() + 1 + self.sinks.len()
    }

    /// A pool's stage, and its type's index.
    pub(crate) fn place(&self, pool: usize) -> (Stage, Option<usize>) {
        match pool.checked_sub(self.types.len()) {
            None => (Stage::Handler, Some(pool)),
            Some(0) => (Stage::Demux, None),
            Some(past) => (Stage::Completion, Some(self.sinks[past - 1].0)),
        }
    }

    /// `None` for a pool of an earlier stage.
    pub(crate) fn branch(&self, pool: usize) -> Option<&Branch> {
        Some(&self.sinks[pool.checked_sub(self.types.len() + 1)?].1)
    }

    pub(crate) fn station(&self, pool: usize) -> &Station {
        let early = || self.types.get(pool).map_or(&self.demux, |load| &load.handlers);
        self.branch(pool).map_or_else(early, |branch| &branch.completion)
    }

    /// What the latency target leaves for the pool's own response time.
    pub(crate) fn latency(&self, pool: usize) -> Option<f64> {
        let branch = self.branch(pool)?;
        Some(branch.latency_target?.saturating_sub(branch.batch_delay).as_secs_f64())
    }

    /// Carries `scale` times the load downstream. `size` picks each pool's threads from its index
    /// and its arrival rate.
    pub(crate) fn flow(
        &self,
        scale: f64,
        limits: &Constraints,
        mut size: impl FnMut(usize, f64) -> usize,
    ) -> Vec<PoolPlan> {
        let types = self.types.len();
        let mut pools: Vec<PoolPlan> = Vec::with_capacity(self.pools());
        for pool in 0..self.pools() {
            let (stage, type_index) = self.place(pool);
            let passed_on = match (stage, type_index) {
                (Stage::Handler, Some(owner)) => self.types[owner].arrival_rate * scale,
                (_, Some(owner)) => {
                    pools[owner].passed_on() * (1.0 - pools[types].solution.overflow)
                }
                (_, None) => pools.iter().map(PoolPlan::passed_on).sum(),
            };
            let station = self.station(pool);
            let arrival_rate = passed_on * station.visits;
            let threads = size(pool, arrival_rate);
            let Operation { interval, readings, queue, solution, broken } =
                station.operate(arrival_rate, threads, limits, self.latency(pool));
            pools.push(PoolPlan {
                index: pool,
                stage,
                type_index,
                threads,
                arrival_rate,
                queue,
                solution,
                broken,
                batch_interval: interval,
                batch_readings: readings,
            });
        }
        pools
    }

    pub(super) fn plan(&self, scale: f64, sizes: &[usize], limits: &Constraints) -> Plan {
        let pools = self.flow(scale, limits, |pool, _| sizes[pool]);
        let room = |(index, pool): (usize, &PoolPlan)| {
            search::largest(1e-4, |factor| {
                let (station, rate) = (self.station(index), pool.arrival_rate * factor);
                station.operate(rate, pool.threads, limits, self.latency(index)).broken.is_none()
            })
        };
        let loaded = pools.iter().enumerate().filter(|(_, pool)| pool.arrival_rate > 0.0);
        let tightest = loaded.map(|pool| (pool.0, room(pool))).min_by(|a, b| a.1.total_cmp(&b.1));
        let (bottleneck, headroom) = tightest.unzip();
        Plan { pools, bottleneck, headroom, over_budget: None, steps: Vec::new() }
    }
}

/// Sizes for every pool of a [`Tandem`], and what they give.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// Each type's handlers, the demultiplexer, then each type's completion pools.
    pub pools: Vec<PoolPlan>,
    /// The index of the pool that fails first as the load rises. `None` without load.
    pub bottleneck: Option<usize>,
    /// The multiple of the load at which the bottleneck fails. Below 1, it fails already.
    pub headroom: Option<f64>,
    /// The threads that the load needs, when the budget is smaller.
    pub over_budget: Option<usize>,
    /// The threads that the optimizer added, in order.
    pub steps: Vec<Step>,
}

impl Plan {
    /// The threads of each pool.
    pub fn sizes(&self) -> Vec<usize> {
        self.pools.iter().map(|pool| pool.threads).collect()
    }

    /// The threads of all pools together.
    pub fn threads(&self) -> usize {
        self.pools.iter().map(|pool| pool.threads).sum()
    }

    /// Whether every pool meets every constraint.
    pub fn meets_constraints(&self) -> bool {
        self.pools.iter().all(|pool| pool.broken.is_none())
    }
}

/// One pool of a [`Plan`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct PoolPlan {
    /// Its place in the plan.
    pub index: usize,
    /// Its stage.
    pub stage: Stage,
    /// Its type's index in [`Tandem::types`]. `None` for the demultiplexer.
    pub type_index: Option<usize>,
    /// Its size.
    pub threads: usize,
    /// Jobs offered to it a second, or readings if its station has [`Batching`](super::Batching).
    pub arrival_rate: f64,
    /// The pool as it was solved.
    pub queue: Queue,
    /// Its steady state.
    pub solution: Solution,
    /// The first constraint that it does not meet.
    pub broken: Option<Constraint>,
    /// The time between its batches, or 0 without batching.
    pub batch_interval: f64,
    /// The mean readings in a job, or 1 without batching.
    pub batch_readings: f64,
}

impl PoolPlan {
    fn passed_on(&self) -> f64 {
        self.solution.throughput * self.batch_readings
    }
}
