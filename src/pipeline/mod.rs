//! The three stages and the journals between them, from a job to the sink.
//!
//! ```text
//! admission ─▶ handler ─▶ commit ─▶ demux ─▶ dispatcher ─▶ completion
//!               pool      thread    pool       thread        pool
//! ```

mod admission;
mod batch;
mod batcher;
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
mod start;
mod type_state;
mod unmatched;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

pub use admission::Admission;
pub use batcher::Batcher;
pub use decoding::Decoding;
pub use job::{Capacity, Fault, Job, JobResult, Message, Messages, Refusal, Rejected, Stored};
pub use start::Parts;

use crate::config::Type;
use crate::metrics::TypeMetrics;
use crate::pool::{AgentBuilder, Pool, PoolHandle};
use crate::sink::Sink;
use crate::store::journal::{Journal, Position};
use crate::tune::PoolSpec;
use dispatcher::Dispatcher;
use type_state::TypeState;

/// Kept from the deadline for the batches in hand and the last checkpoint.
const LAST_STEPS: Duration = Duration::from_millis(500);

pub struct Pipeline {
    types: Vec<TypePath>,
    unmatched: Admission,
    demux: Arc<Pool<demux::Event>>,
}

/// One type's way through the pipeline.
pub struct TypePath {
    state: Arc<TypeState>,
    admission: Admission,
    dispatcher: Arc<Dispatcher>,
    sink: Arc<dyn Sink>,
    committer: Mutex<Option<JoinHandle<()>>>,
}

impl Pipeline {
    /// In the order of the configuration.
    pub fn types(&self) -> &[TypePath] {
        &self.types
    }

    /// The admission of a type, or of what matches none.
    pub fn admission(&self, type_index: Option<usize>) -> &Admission {
        type_index.map_or(&self.unmatched, |index| &self.types[index].admission)
    }

    pub fn demux(&self) -> PoolHandle {
        self.demux.handle()
    }

    /// Gives an agent every pool, in the order of `specs` and of a plan, and the journals' threads.
    pub fn enrol(&self, mut agent: AgentBuilder, specs: Vec<PoolSpec>) -> AgentBuilder {
        let most = |path: &TypePath| path.config().batch.max_readings;
        let handlers = self.types.iter().map(|path| (path.handlers(), most(path)));
        let demux = (self.demux(), self.types.iter().map(most).min().unwrap_or(1));
        let mut specs = specs.into_iter();
        for ((pool, most), spec) in handlers.chain([demux]).zip(&mut specs) {
            agent = agent.batching_pool(spec, pool, move |sample| sample.max_readings = most, drop);
        }
        for (path, spec) in self.types.iter().zip(specs) {
            let ([sampled, retimed], state) =
                ([(); 2].map(|()| Arc::clone(&path.dispatcher)), Arc::clone(&path.state));
            agent = agent
                .batching_pool(
                    spec,
                    path.completion(),
                    move |sample| sampled.complete(sample),
                    move |interval| retimed.set_interval(interval),
                )
                .fixed(format!("the journal of {}", path.config().name), move || {
                    state.commits.sample()
                });
        }
        agent
    }

    /// Drains stage by stage, and returns the readings that stay in the journals.
    pub fn shutdown(&self, deadline: Instant) -> u64 {
        let wait_until = |deadline: Instant, done: &dyn Fn() -> bool| {
            while !done() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(2));
            }
        };
        let drained_by =
            deadline - LAST_STEPS.min(deadline.saturating_duration_since(Instant::now()) / 4);
        for admission in self.types.iter().map(|path| &path.admission).chain([&self.unmatched]) {
            admission.pool.shutdown(drained_by);
        }
        for committer in self.types.iter().filter_map(|path| path.committer.lock().take()) {
            wait_until(drained_by, &|| committer.is_finished());
        }
        self.demux.shutdown(drained_by);
        self.types.iter().for_each(|path| path.dispatcher.flush());
        // A sink that has been failing for a while is not worth the wait.
        let is_down = |path: &TypePath| {
            path.sink_failure().is_some_and(|(_, since)| since.elapsed() > Duration::from_secs(1))
        };
        wait_until(drained_by, &|| {
            self.types.iter().all(|path| path.backlog() == 0 || is_down(path))
        });
        for path in &self.types {
            path.state.stop();
            path.dispatcher.stop();
        }
        for path in &self.types {
            path.dispatcher.pool().shutdown(deadline);
            path.dispatcher.checkpoint();
            path.sink.stop();
            path.state.letters.close();
        }
        self.types.iter().map(TypePath::backlog).sum()
    }
}

impl TypePath {
    pub fn config(&self) -> &Type {
        &self.state.config
    }

    pub fn metrics(&self) -> &TypeMetrics {
        &self.state.metrics
    }

    pub fn admission(&self) -> &Admission {
        &self.admission
    }

    pub fn journal(&self) -> &Journal {
        &self.dispatcher.journal
    }

    pub fn handlers(&self) -> PoolHandle {
        self.admission.pool.handle()
    }

    pub fn completion(&self) -> PoolHandle {
        self.dispatcher.pool().handle()
    }

    /// Readings acknowledged and not yet delivered.
    pub fn backlog(&self) -> u64 {
        self.dispatcher.backlog()
    }

    /// Why the sink is failing, and since when.
    pub fn sink_failure(&self) -> Option<(String, Instant)> {
        self.state.failure()
    }

    /// Follows the position before which everything is delivered.
    pub fn delivered(&self) -> watch::Receiver<Position> {
        self.dispatcher.delivered.subscribe()
    }
}
