//! The three stages and the journals between them, from a job to the sink.
//!
//! ```text
//! gate ─▶ handler ─▶ commit ─▶ demux ─▶ feed ─▶ completion
//!          pool      thread    pool    thread     pool
//! ```

mod batch;
mod commit;
mod completion;
mod demux;
mod duplicates;
mod feed;
mod gate;
mod handler;
mod job;
mod lane;
mod start;
mod unmatched;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

pub use gate::Gate;
pub use job::{
    Capacity, Envelope, Fault, Job, Message, Messages, Outcome, Refusal, Rejected, Stored, Via,
};
pub use start::Parts;

use crate::config::Type;
use crate::journal::{Journal, Position};
use crate::observe::metrics::TypeMetrics;
use crate::pool::{Pool, PoolHandle};
use feed::Feed;
use lane::Lane;

/// Kept from the deadline for the batches in hand and the last checkpoint.
const LAST_STEPS: Duration = Duration::from_millis(500);

pub struct Pipeline {
    types: Vec<TypePath>,
    unmatched: Gate,
    demux: Arc<Pool<demux::Event>>,
}

/// One type's way through the pipeline.
pub struct TypePath {
    lane: Arc<Lane>,
    gate: Gate,
    feed: Arc<Feed>,
    committer: Mutex<Option<JoinHandle<()>>>,
}

impl Pipeline {
    /// In the order of the configuration.
    pub fn types(&self) -> &[TypePath] {
        &self.types
    }

    /// The gate of a type, or of what matches none.
    pub fn gate(&self, type_index: Option<usize>) -> &Gate {
        type_index.map_or(&self.unmatched, |index| &self.types[index].gate)
    }

    pub fn demux(&self) -> PoolHandle {
        self.demux.handle()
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
        for gate in self.types.iter().map(|path| &path.gate).chain([&self.unmatched]) {
            gate.pool.shutdown(drained_by);
        }
        for committer in self.types.iter().filter_map(|path| path.committer.lock().take()) {
            wait_until(drained_by, &|| committer.is_finished());
        }
        self.demux.shutdown(drained_by);
        self.types.iter().for_each(|path| path.feed.flush());
        // A sink that has been failing for a while is not worth the wait.
        let is_down = |path: &TypePath| {
            path.sink_failure().is_some_and(|(_, since)| since.elapsed() > Duration::from_secs(1))
        };
        wait_until(drained_by, &|| {
            self.types.iter().all(|path| path.backlog() == 0 || is_down(path))
        });
        for path in &self.types {
            path.lane.stop();
            path.feed.stop();
        }
        for path in &self.types {
            path.feed.pool().shutdown(deadline);
            path.feed.checkpoint();
        }
        self.types.iter().map(TypePath::backlog).sum()
    }
}

impl TypePath {
    pub fn config(&self) -> &Type {
        &self.lane.config
    }

    pub fn metrics(&self) -> &TypeMetrics {
        &self.lane.metrics
    }

    pub fn gate(&self) -> &Gate {
        &self.gate
    }

    pub fn journal(&self) -> &Journal {
        &self.feed.journal
    }

    pub fn handlers(&self) -> PoolHandle {
        self.gate.pool.handle()
    }

    pub fn completion(&self) -> PoolHandle {
        self.feed.pool().handle()
    }

    /// Readings acknowledged and not yet delivered.
    pub fn backlog(&self) -> u64 {
        self.feed.backlog()
    }

    /// Tells how many batches wait in the journal for room in the completion pool.
    pub fn backlog_jobs(&self) -> impl Fn() -> f64 + Send + Sync + 'static {
        let feed = Arc::clone(&self.feed);
        move || feed.backlog_jobs()
    }

    /// Why the sink is failing, and since when.
    pub fn sink_failure(&self) -> Option<(String, Instant)> {
        self.lane.failure()
    }

    /// Follows the position before which everything is delivered.
    pub fn delivered(&self) -> watch::Receiver<Position> {
        self.feed.delivered.subscribe()
    }
}
