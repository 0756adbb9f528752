//! One sink's share of a type: its dispatcher, its completion pool and its upkeep.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::SinkState;
use super::attempts::Attempts;
use super::completion::Completion;
use super::dispatcher::Dispatcher;
use super::threads::{builder, or_abort, vital};
use super::upkeep::UpkeepThread;
use crate::config::SinkConfig;
use crate::metrics::SinkMetrics;
use crate::model::Stage;
use crate::pool::{JobContext, PoolHandle};
use crate::sink::{Description, Services, Sink};
use crate::store::clock::Clock;
use crate::store::journal::Position;

pub struct Branch {
    state: Arc<SinkState>,
    pub(super) dispatcher: Arc<Dispatcher>,
    sink: Arc<dyn Sink>,
    /// The dispatcher's thread. It is gone once the branch has been closed.
    feeder: Mutex<Option<JoinHandle<()>>>,
    upkeep: Mutex<Option<UpkeepThread>>,
}

impl Branch {
    pub(super) fn start(
        state: Arc<SinkState>,
        dispatcher: Arc<Dispatcher>,
        sink: Arc<dyn Sink>,
        clock: &Arc<Clock>,
    ) -> std::io::Result<Self> {
        let label = state.config().label();
        if let Some(retention) = state.description.properties.retention {
            tracing::info!(
                r#type = state.config().type_name,
                sink = state.config().name,
                "the sink {retention}"
            );
        }
        if let Err(error) = sink.start() {
            state.sink_failed(error.to_string());
        }
        let services =
            Services { clock: Arc::clone(clock), deleted: state.metrics.deleted.clone() };
        let upkeep = sink.upkeep(services).map(|upkeep| UpkeepThread::start(&label, upkeep));
        let upkeep = upkeep.transpose()?.into();

        let [woken, fed, running] = [(); 3].map(|()| Arc::clone(&dispatcher));
        let pool = builder(&format!("c-{label}"), &state.config().completion, Stage::Completion)
            .on_room(move || woken.notify());
        let shared = (Arc::clone(&state), Arc::clone(&sink));
        dispatcher.attach(pool.spawn(move || {
            let ((state, sink), dispatcher) = (shared.clone(), Arc::clone(&fed));
            let mut completion = Completion { state, dispatcher, sink, writer: None };
            move |(), context: &mut JobContext| {
                or_abort(|| {
                    if let Some(batch) = completion.dispatcher.take() {
                        completion.deliver(&batch, context);
                    }
                });
            }
        })?);
        let feeder = Some(vital(format!("feed-{label}"), move || running.run())?).into();
        Ok(Self { state, dispatcher, sink, feeder, upkeep })
    }

    /// Returns once the sink deletes nothing more.
    pub(super) fn end_upkeep(&self) {
        *self.upkeep.lock() = None;
    }

    pub(super) fn attempts(&self) -> &Attempts {
        &self.state.attempts
    }

    /// Whether a write is under way that may still succeed, and so need not be made again.
    pub(super) fn is_write_worth_waiting_for(&self) -> bool {
        self.failure().is_none() && self.attempts().has_timely()
    }

    /// Takes no more batches.
    pub(super) fn halt(&self) {
        self.state.stop();
        self.dispatcher.stop();
    }

    /// Waits for the threads to end, and writes the last checkpoint. It must have been halted.
    pub(super) fn close(&self, deadline: Instant) {
        let Some(feeder) = self.feeder.lock().take() else { return };
        if !self.dispatcher.pool().shutdown(deadline) {
            tracing::warn!(
                r#type = self.config().type_name,
                sink = self.config().name,
                "a write cannot be interrupted, and its thread will end when it does"
            );
        }
        let _ = feeder.join();
        self.dispatcher.checkpoint();
        self.sink.stop();
    }

    pub fn config(&self) -> &SinkConfig {
        self.state.config()
    }

    pub fn description(&self) -> &Description {
        &self.state.description
    }

    pub fn metrics(&self) -> &SinkMetrics {
        &self.state.metrics
    }

    pub fn sink(&self) -> &dyn Sink {
        &*self.sink
    }

    pub fn completion(&self) -> PoolHandle {
        self.dispatcher.pool().handle()
    }

    /// Readings acknowledged and not yet delivered.
    pub fn backlog(&self) -> u64 {
        self.dispatcher.backlog()
    }

    /// How long the oldest of them has waited.
    pub fn backlog_age(&self) -> Option<Duration> {
        self.dispatcher.oldest().map(|since| since.elapsed())
    }

    /// Why the sink is failing, and since when.
    pub fn failure(&self) -> Option<(String, Instant)> {
        self.state.failure()
    }

    /// Follows the position before which everything is delivered.
    pub fn delivered(&self) -> watch::Receiver<Position> {
        self.dispatcher.delivered.subscribe()
    }
}
