//! One sink's share of a type: its dispatcher and its completion pool.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::SinkState;
use super::completion::Completion;
use super::dispatcher::Dispatcher;
use super::threads::{builder, or_abort, vital};
use crate::config::Type;
use crate::metrics::SinkMetrics;
use crate::model::Stage;
use crate::pool::{JobContext, PoolHandle};
use crate::sink::Sink;
use crate::store::journal::Position;

pub struct Branch {
    state: Arc<SinkState>,
    pub(super) dispatcher: Arc<Dispatcher>,
    sink: Arc<dyn Sink>,
    feeder: Mutex<Option<JoinHandle<()>>>,
}

impl Branch {
    pub(super) fn start(
        state: Arc<SinkState>,
        dispatcher: Arc<Dispatcher>,
        sink: Arc<dyn Sink>,
    ) -> std::io::Result<Self> {
        let (label, [woken, fed, running]) =
            (state.config.label(), [(); 3].map(|()| Arc::clone(&dispatcher)));
        let pool = builder(&format!("c-{label}"), &state.config.completion, Stage::Completion)
            .on_room(move || woken.notify());
        let shared = (Arc::clone(&state), Arc::clone(&sink));
        dispatcher.attach(pool.spawn(move || {
            let ((state, sink), dispatcher) = (shared.clone(), Arc::clone(&fed));
            let mut completion = Completion { state, dispatcher, sink, writer: None };
            move |(), context: &mut JobContext| {
                or_abort(|| {
                    if let Some(batch) = completion.dispatcher.take() {
                        context.set_readings(batch.readings);
                        completion.deliver(&batch, context);
                    }
                });
            }
        })?);
        let feeder = Some(vital(format!("feed-{label}"), move || running.run())?).into();
        Ok(Self { state, dispatcher, sink, feeder })
    }

    /// Whether nothing is left that is worth waiting for. It hurries the last batch along.
    pub(super) fn is_drained(&self) -> bool {
        self.dispatcher.flush();
        self.backlog() == 0
            || self.failure().is_some_and(|(_, since)| since.elapsed() > Duration::from_secs(1))
    }

    /// Takes no more batches.
    pub(super) fn halt(&self) {
        self.state.stop();
        self.dispatcher.stop();
    }

    /// Waits for the batches in hand, and writes the last checkpoint.
    pub(super) fn close(&self, deadline: Instant) {
        self.dispatcher.pool().shutdown(deadline);
        self.feeder.lock().take().map(JoinHandle::join);
        self.dispatcher.checkpoint();
        self.sink.stop();
    }

    pub fn config(&self) -> &Type {
        &self.state.config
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
