//! The three stages and the journals between them, from a job to the sink.
//!
//! ```text
//! admission ─▶ handler ─▶ commit ─▶ demux ─▶ dispatcher ─▶ completion
//!               pool      thread    pool       thread        pool
//!                                              └─ for each sink ─┘
//! ```

mod admission;
mod attempts;
mod batch;
mod batcher;
mod branch;
mod bulk;
mod claims;
mod commit;
mod completion;
mod decoding;
mod demux;
mod dispatcher;
mod duplicates;
mod handler;
mod ids;
mod isolation;
mod job;
mod letters;
mod parts;
mod path;
mod postponed;
mod reload;
mod setup;
mod sink_state;
mod stages;
mod stopping;
mod threads;
mod type_state;
mod unmatched;
mod upkeep;
mod window;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use admission::Admission;
pub use batcher::Batcher;
pub use branch::Branch;
pub use decoding::Decoding;
pub use ids::SPARE_IDS;
pub use job::{Capacity, Fault, Job, JobResult, Message, Messages, Refusal, Rejected, Stored};
pub use parts::Parts;
pub use path::TypePath;
pub use reload::{Changes, Prepared};
pub use setup::{Setup, TypeSetup};
pub use stages::Stages;

use crate::metrics::Metrics;
use crate::model::Stage;
use crate::pool::{AgentBuilder, JobContext, Pool, PoolHandle};
use crate::store::clock::Clock;
use crate::store::dead_letters::DeadLetters;
use crate::tune::PoolSpec;
use bulk::Bulk;
use ids::Ids;
use letters::Letters;
use sink_state::SinkState;
use threads::{admission, builder, wait_until};
use type_state::TypeState;

/// Kept from the deadline for the batches in hand and the last checkpoint.
const LAST_STEPS: Duration = Duration::from_millis(500);

pub struct Pipeline {
    common: Common,
    pub unmatched: Admission,
    /// In the order of the configuration.
    types: Mutex<Vec<Arc<TypePath>>>,
    ids: Mutex<Ids>,
}

/// What all types share.
struct Common {
    metrics: Arc<Metrics>,
    clock: Arc<Clock>,
    letters: Letters,
    bulk: Bulk,
    demux: Arc<Pool<demux::Event>>,
}

impl Pipeline {
    /// `parts` has one entry for each type of `setup`.
    pub fn start(
        setup: &Setup,
        parts: Vec<Parts>,
        metrics: Arc<Metrics>,
        dead_letters: Arc<DeadLetters>,
        clock: Arc<Clock>,
    ) -> anyhow::Result<Self> {
        let config = &*setup.config;
        let (letters, delay) = (
            Letters::start(dead_letters, metrics.evicted_letters.clone())?,
            config.demux.inject_delay,
        );
        let demux = builder("demux", &config.demux, Stage::Demux).spawn(move || {
            move |event: demux::Event, context: &mut JobContext| {
                context.set_readings(event.readings);
                delay.inspect(|delay| delay.sleep());
                event.dispatch();
            }
        })?;
        let kept = (letters.clone(), metrics.unmatched.clone());
        let unmatched = admission(Pool::builder("unmatched"), Arc::default(), move || {
            let (letters, count) = kept.clone();
            move |job, _: &mut JobContext| unmatched::keep(job, &letters, &count)
        })?;
        let common = Common { metrics, clock, letters, bulk: Bulk::start()?, demux: demux.into() };
        let mut types = Vec::new();
        for (id, (setup, parts)) in setup.types.iter().zip(parts).enumerate() {
            types.push(Arc::new(TypePath::start(&common, id, config, setup, parts)?));
        }
        let ids = Ids::new(types.iter().map(|path| path.name.clone()).collect());
        Ok(Self { common, unmatched, types: types.into(), ids: ids.into() })
    }

    pub fn clock(&self) -> &Arc<Clock> {
        &self.common.clock
    }

    /// In the order of the configuration.
    pub fn types(&self) -> Vec<Arc<TypePath>> {
        self.types.lock().clone()
    }

    pub fn stages(&self) -> Vec<Arc<Stages>> {
        self.types.lock().iter().map(|path| path.stages()).collect()
    }

    pub fn demux(&self) -> PoolHandle {
        self.common.demux.handle()
    }

    /// Gives an agent the pools that `specs` describe, and the journals' threads.
    pub fn enrol(&self, mut agent: AgentBuilder, specs: Vec<PoolSpec>) -> AgentBuilder {
        let (types, most) =
            (self.types(), |path: &Arc<TypePath>| path.stages().config().batch.max_readings);
        for spec in specs {
            let path = types
                .iter()
                .find(|path| Some(&path.stages().config().name) == spec.type_name.as_ref());
            let (pool, most) = match (spec.stage, path) {
                (Stage::Demux, _) => (self.demux(), types.iter().map(most).min().unwrap_or(1)),
                (_, None) => continue,
                (Stage::Handler, Some(path)) => (path.handlers(), most(path)),
                (Stage::Completion, Some(path)) => {
                    let stages = path.stages();
                    let Some(branch) =
                        stages.branches.iter().find(|branch| branch.config().name == spec.sink)
                    else {
                        continue;
                    };
                    let [sampled, retimed] = [(); 2].map(|()| Arc::clone(&branch.dispatcher));
                    let (complete, retime) = (
                        move |sample: &mut _| sampled.complete(sample),
                        move |interval| retimed.set_interval(interval),
                    );
                    agent = agent.batching_pool(spec, branch.completion(), complete, retime);
                    continue;
                }
            };
            agent = agent.batching_pool(spec, pool, move |sample| sample.max_readings = most, drop);
        }
        self.stages().into_iter().fold(agent, |agent, stages| {
            agent.fixed(format!("the journal of {}", stages.config().name), move || {
                stages.state.commits.sample()
            })
        })
    }

    /// Drains stage by stage, and returns the readings that stay in the journals.
    pub fn shutdown(&self, deadline: Instant) -> u64 {
        let drained_by =
            deadline - LAST_STEPS.min(deadline.saturating_duration_since(Instant::now()) / 4);
        let (types, stages) = (self.types(), self.stages());
        types.iter().for_each(|path| path.close_admission(drained_by));
        self.unmatched.pool.shutdown(drained_by);
        wait_until(drained_by, || stages.iter().all(|stages| stages.has_committed()));
        self.common.demux.shutdown(drained_by);
        let branches: Vec<_> = stages.iter().flat_map(|stages| &stages.branches).collect();
        stopping::stop(&branches, drained_by, deadline);
        types.iter().flat_map(|path| &path.sensors).for_each(|sensors| sensors.close());
        self.common.letters.close();
        stages.iter().map(|stages| stages.backlog()).sum()
    }
}
