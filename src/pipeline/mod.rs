//! The three stages and the journals between them, from a job to the sink.
//!
//! ```text
//! admission ─▶ handler ─▶ commit ─▶ demux ─▶ dispatcher ─▶ completion
//!               pool      thread    pool       thread        pool
//!                                              └─ for each sink ─┘
//! ```

mod admission;
mod batch;
mod batcher;
mod branch;
mod bulk;
mod commit;
mod completion;
mod decoding;
mod demux;
mod dispatcher;
mod duplicates;
mod handler;
mod isolation;
mod job;
mod letters;
mod path;
mod sink_state;
mod stages;
mod threads;
mod type_state;
mod unmatched;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use admission::Admission;
pub use batcher::Batcher;
pub use branch::Branch;
pub use decoding::Decoding;
pub use job::{Capacity, Fault, Job, JobResult, Message, Messages, Refusal, Rejected, Stored};
pub use path::TypePath;
pub use stages::{Parts, Stages};

use crate::config::{Config, Type};
use crate::metrics::Metrics;
use crate::model::Stage;
use crate::pool::{AgentBuilder, JobContext, Pool, PoolHandle};
use crate::store::dead_letters::DeadLetters;
use crate::tune::PoolSpec;
use bulk::Bulk;
use letters::Letters;
use sink_state::SinkState;
use threads::{admission, builder, wait_until};
use type_state::TypeState;

/// Kept from the deadline for the batches in hand and the last checkpoint.
const LAST_STEPS: Duration = Duration::from_millis(500);
/// New names that reloads may bring.
pub const SPARE_IDS: usize = 1024;

pub struct Pipeline {
    common: Common,
    pub unmatched: Admission,
    /// In the order of the configuration.
    types: Mutex<Vec<Arc<TypePath>>>,
    /// Each id's name.
    names: Mutex<Vec<String>>,
    most_ids: usize,
}

/// What all types share.
struct Common {
    metrics: Arc<Metrics>,
    letters: Letters,
    bulk: Bulk,
    demux: Arc<Pool<demux::Event>>,
}

/// What a reload did.
#[derive(Default)]
pub struct Changes {
    /// The names of the types that were added, changed or removed.
    pub types: Vec<String>,
    /// Those that could not start, which refuse data or are missing.
    pub failures: Vec<anyhow::Error>,
}

impl Pipeline {
    pub fn start(
        config: &Config,
        metrics: Arc<Metrics>,
        dead_letters: Arc<DeadLetters>,
        mut parts: impl FnMut(&Type) -> anyhow::Result<Parts>,
    ) -> anyhow::Result<Self> {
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
        let common = Common { metrics, letters, bulk: Bulk::start()?, demux: demux.into() };
        let start = |(id, of)| TypePath::start(&common, id, config, of, parts(of)?).map(Arc::new);
        let types =
            Mutex::new(config.types.iter().enumerate().map(start).collect::<anyhow::Result<_>>()?);
        let names = Mutex::new(config.types.iter().map(|of| of.name.clone()).collect());
        Ok(Self { common, unmatched, types, names, most_ids: config.types.len() + SPARE_IDS })
    }

    /// Goes from the types of `old` to those of `new`. `reroute` is called once the new ones run,
    /// and before any is removed. An error comes before anything has changed.
    pub fn reload(
        &self,
        old: &Config,
        new: &Config,
        reroute: impl FnOnce(),
    ) -> anyhow::Result<Changes> {
        let before = self.types();
        let running = |of: &Type| before.iter().find(|path| path.stages().config().name == of.name);
        let mut planned = Vec::new();
        for of in new.types.iter() {
            let script = Decoding::options(new, of)?.script.map(|script| script.source);
            let stays = running(of).is_some_and(|path| path.script() == Some(script))
                && !old.changes_type(new, &of.name);
            planned.push((
                of,
                self.id(&of.name)?,
                (!stays).then(|| Parts::open(new, of)).transpose()?,
            ));
        }
        let (mut changes, mut after) = (Changes::default(), Vec::new());
        for (of, id, parts) in planned {
            changes.types.extend(parts.is_some().then(|| of.name.clone()));
            after.extend(running(of).cloned());
            let outcome = match (running(of), parts) {
                (_, None) => Ok(()),
                (Some(path), Some(parts)) => path.restart(&self.common, new, of, parts),
                (None, Some(parts)) => TypePath::start(&self.common, id, new, of, parts)
                    .map(|path| after.push(path.into())),
            };
            changes.failures.extend(outcome.err());
        }
        self.types.lock().clone_from(&after);
        reroute();
        for path in before.iter().filter(|path| after.iter().all(|kept| kept.id != path.id)) {
            changes.types.push(path.stages().config().name.clone());
            path.remove();
        }
        Ok(changes)
    }

    fn id(&self, name: &str) -> anyhow::Result<usize> {
        let mut names = self.names.lock();
        if let Some(id) = names.iter().position(|known| known == name) {
            return Ok(id);
        }
        anyhow::ensure!(
            names.len() < self.most_ids,
            "reloads have added {SPARE_IDS} types; restart to add more"
        );
        names.push(name.into());
        Ok(names.len() - 1)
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
                    let Some(branch) = stages
                        .branches
                        .iter()
                        .find(|branch| branch.config().sink_name == spec.sink)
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
        let branches = || stages.iter().flat_map(|stages| &stages.branches);
        types.iter().for_each(|path| path.close_admission(drained_by));
        self.unmatched.pool.shutdown(drained_by);
        wait_until(drained_by, || stages.iter().all(|stages| stages.has_committed()));
        self.common.demux.shutdown(drained_by);
        wait_until(drained_by, || branches().filter(|branch| !branch.is_drained()).count() == 0);
        branches().for_each(Branch::halt);
        branches().for_each(|branch| branch.close(deadline));
        types.iter().flat_map(|path| &path.sensors).for_each(|sensors| sensors.close());
        self.common.letters.close();
        stages.iter().map(|stages| stages.backlog()).sum()
    }
}
