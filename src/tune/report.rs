//! What the controller tells of itself. Rates are in jobs a second, times are in seconds, and
//! every number is finite.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Decision, Goal, Model, Reason};
use crate::model::{Batching, Branch, Constraints, ModelError, Stage, Station, Tandem, TypeLoad};

/// The state of every pool after a step. Its `Display` is a table and a few sentences.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// Seconds from the controller's start to the step.
    pub at: f64,
    /// What the sizes are chosen for.
    pub goal: Goal,
    /// The time between steps.
    pub interval: f64,
    /// The limit on each pool's utilization.
    pub max_utilization: f64,
    /// The limit on each pool's overflow.
    pub max_overflow: f64,
    /// Threads allowed over all pools.
    pub budget: usize,
    /// Cores that the process may use. A quota makes it fractional.
    pub cores: f64,
    /// The pools, in the order that they were given.
    pub pools: Vec<PoolReport>,
    /// The index of the pool that breaks a constraint first as the load rises. `None` when idle.
    pub bottleneck: Option<usize>,
    /// The multiple of the present load that the process carries at the present sizes.
    pub headroom: Option<f64>,
    /// The multiple of the present load that the budget, the limits and the cores allow, once the
    /// pools have grown. A sink counts at its present size, or for what it delivers while its backlog
    /// grows. `None` until enough readings have come to tell.
    pub capacity: Option<f64>,
    /// The present load in readings a second. Times `capacity`, it is the capacity in readings.
    #[serde(default)]
    pub readings_rate: f64,
    /// Whether `capacity` is a lower bound, since larger batches or more of them were never tried.
    #[serde(default)]
    pub capacity_at_least: bool,
    /// What gives way at the capacity, in words: a pool, the budget, the cores or another thread.
    pub capacity_limit: Option<String>,
    /// The multiple of the present load that the cores, and the threads in no pool, allow.
    pub host_capacity: Option<f64>,
    /// The longest that any pool needs to drain its backlog. `None` if one is not draining.
    pub time_to_drain: Option<f64>,
    /// The processes like this one that its load needs, at least 1. A shared sink's limit does not
    /// count, since more processes would not lift it.
    pub replicas: u32,
    /// The latest decisions, oldest first.
    pub decisions: Vec<Decision>,
}

/// One pool of a [`Report`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PoolReport {
    /// Its stage.
    pub stage: Stage,
    /// Its type. `None` for the demultiplexer.
    #[serde(rename = "type")]
    pub type_name: Option<String>,
    /// The name of its sink, if the type's sinks have names.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sink: Option<String>,
    /// Its size.
    pub threads: usize,
    /// The size that the controller would give it, under `advise`.
    pub advised: Option<usize>,
    /// Its smallest size.
    pub min_threads: usize,
    /// Its largest size.
    pub max_threads: usize,
    /// The most threads that its sink keeps busy, as configured or as found.
    pub sink_limit: Option<usize>,
    /// The most threads that its bounds, its sink and the cores now allow.
    pub ceiling: usize,
    /// What keeps it from meeting its constraints.
    pub held: Option<Reason>,
    /// Its waiting places.
    pub queue_capacity: usize,
    /// Jobs in them.
    pub queue_length: usize,
    /// Jobs that wait outside the queue.
    pub backlog: f64,
    /// The time until it has caught up: 0 without a backlog, `None` if it is not catching up.
    pub time_to_drain: Option<f64>,
    /// The multiple of its load at which it breaks a constraint. `None` when idle.
    pub headroom: Option<f64>,
    /// What it did.
    pub measured: Measured,
    /// What the model says it should do. `None` until a job has finished.
    pub predicted: Option<Predicted>,
    /// The model in use.
    pub model: Model,
    /// How wrong each model has been.
    pub errors: ModelErrors,
    /// Its latency target, if it has one.
    pub latency: Option<LatencyReport>,
    /// What its jobs hold and cost, if they grow with the load and one has finished.
    pub batches: Option<Batches>,
}

/// The jobs of a pool that takes many readings at once.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Batches {
    /// Readings offered a second.
    pub readings_rate: f64,
    /// The mean readings that arrive together.
    pub message_readings: f64,
    /// The mean readings in a recent job.
    pub mean_readings: f64,
    /// The readings in a full job.
    pub max_readings: f64,
    /// The a of a + b·n: what a job takes whatever its size.
    pub fixed_time: f64,
    /// The b: what each reading adds.
    pub reading_time: f64,
    /// The time between batches, where the controller sets it.
    pub interval: Option<f64>,
    /// That time, unless a constraint calls for another.
    pub min_interval: f64,
    /// The most that it may be.
    pub max_interval: f64,
}

/// A pool's recent measurements. Those that need a finished job are `None` without one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Measured {
    /// Jobs offered.
    pub arrival_rate: f64,
    /// Jobs finished.
    pub throughput: f64,
    /// What one thread serves, without the wait for a core.
    pub service_rate: Option<f64>,
    /// The squared coefficient of variation of the gaps between arrivals. Poisson's is 1.
    pub arrival_variability: f64,
    /// The same for service times.
    pub service_variability: f64,
    /// The share of the threads' time spent in jobs.
    pub utilization: f64,
    /// The share of jobs that found the queue full.
    pub overflow: f64,
    /// The mean of wait plus service.
    pub mean_response: Option<f64>,
    /// Its 99th percentile: the mean of each interval's, weighted by their jobs.
    pub p99_response: Option<f64>,
    /// The share of service time spent on a core.
    pub cpu_share: f64,
    /// The share spent waiting for something other than a core.
    pub blocked_share: f64,
    /// The share spent waiting for a core.
    pub run_queue_share: f64,
}

/// What a model expects of a pool.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Predicted {
    /// Offered work over what the threads can do. Above 1 the pool is overloaded.
    pub utilization: f64,
    /// The share of jobs that find the queue full.
    pub overflow: f64,
    /// The mean of wait plus service.
    pub mean_response: f64,
    /// Its 99th percentile.
    pub p99_response: f64,
    /// Jobs waiting one interval from now.
    pub pending: f64,
}

/// Each model's recent error in mean response or in overflow, whichever is worse, from 0 to 1.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ModelErrors {
    /// Of [`Model::Exact`].
    pub exact: Option<f64>,
    /// Of [`Model::Diffusion`].
    pub diffusion: Option<f64>,
    /// Of [`Model::Replay`].
    pub replay: Option<f64>,
}

/// A latency target and how it stands.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LatencyReport {
    /// The bound on the batching delay plus the 99th percentile of the response time.
    pub target: f64,
    /// The batching delay.
    pub batch_delay: f64,
    /// That sum, as measured.
    pub measured: Option<f64>,
    /// Whether it is met.
    pub state: LatencyState,
    /// Why not, when it is unreachable.
    pub why: Option<String>,
}

/// Whether a latency target is met.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LatencyState {
    /// It is, or there is no load.
    Met,
    /// Not now, but the controller can meet it.
    Missed,
    /// No size that the pool may take meets it.
    Unreachable,
}

impl Report {
    /// The measured network and its constraints, for planning. It fails unless the pools form a
    /// tandem that has finished some jobs. Types that have finished none are left out.
    pub fn tandem(&self) -> Result<(Tandem, Constraints), ModelError> {
        let of = |stage| self.pools.iter().filter(move |pool| pool.stage == stage);
        let idle =
            || ModelError::new("no job has passed all three stages yet; send some load first");
        let demux =
            of(Stage::Demux).next().ok_or_else(|| ModelError::new("there is no demux pool"))?;
        let passed_on = |pool: &PoolReport| {
            let most = pool.threads as f64 * pool.measured.service_rate.unwrap_or(0.0);
            pool.offered()
                * if most < pool.measured.arrival_rate {
                    most / pool.measured.arrival_rate
                } else {
                    1.0
                }
        };
        let mut types = Vec::new();
        for handlers in of(Stage::Handler) {
            let branch = |pool: &PoolReport| {
                let mut branch = Branch::new(
                    pool.sink.clone().unwrap_or_default(),
                    pool.station(passed_on(handlers))?,
                );
                if let Some(latency) = &pool.latency {
                    branch.latency_target = Duration::try_from_secs_f64(latency.target).ok();
                    branch.batch_delay = branch
                        .completion
                        .batching
                        .map_or(duration(latency.batch_delay), |_| Duration::ZERO);
                }
                Some(branch)
            };
            let branches = of(Stage::Completion)
                .filter(|pool| pool.type_name == handlers.type_name)
                .filter_map(branch);
            let name = handlers.type_name.clone().unwrap_or_default();
            let load = handlers
                .station(handlers.offered())
                .and_then(|first| TypeLoad::branching(name, handlers.offered(), first, branches));
            let Some(load) = load else { continue };
            types.push(load);
        }
        let demux = demux.station(of(Stage::Handler).map(passed_on).sum());
        let demux = demux.filter(|_| !types.is_empty()).ok_or_else(idle)?;
        let limits = Constraints::new(self.max_utilization, self.max_overflow, Some(self.budget));
        Ok((Tandem::new(demux, types)?, limits))
    }

    /// The most load that the process can take within its constraints, as a multiple of the
    /// present one: [`capacity`](Self::capacity) if its pools may grow, and otherwise
    /// [`headroom`](Self::headroom). `None` when idle.
    pub fn predicted_capacity(&self) -> Option<f64> {
        if matches!(self.goal, Goal::Advise | Goal::Off) { self.headroom } else { self.capacity }
    }
}

fn duration(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or_default()
}

impl PoolReport {
    /// Its load, in the unit that its station counts.
    fn offered(&self) -> f64 {
        self.batches.map_or(self.measured.arrival_rate, |of| of.readings_rate)
    }

    /// The pool as a station that the stage before passes `inflow` jobs a second.
    fn station(&self, inflow: f64) -> Option<Station> {
        let measured = &self.measured;
        let mut station = Station::new(measured.service_rate?, self.queue_capacity);
        (station.min_threads, station.max_threads) = (self.min_threads, self.ceiling);
        if inflow > 0.0 {
            station.visits = self.offered() / inflow;
        }
        if self.model != Model::Exact {
            station.arrival_variability = measured.arrival_variability;
            station.service_variability = measured.service_variability;
        }
        if let Some(of) = self.batches {
            station.service_rate = 1.0 / (of.fixed_time + of.reading_time);
            let mut batching =
                Batching::new(of.max_readings, (of.reading_time * station.service_rate).min(1.0));
            (batching.message_readings, batching.min_interval) =
                (of.message_readings, duration(of.min_interval));
            if of.interval.is_some() {
                (batching.max_interval, station.arrival_variability) =
                    (duration(of.max_interval), 1.0);
            }
            station.batching = Some(batching);
        }
        Some(station)
    }
}
