//! What the threads of one sink share.

use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::isolation::Controls;
use super::letters::Letters;
use crate::config::Type;
use crate::metrics::{Metrics, SinkMetrics};

pub(super) struct SinkState {
    /// Its branch of the type.
    pub config: Type,
    pub metrics: SinkMetrics,
    pub controls: Controls,
    pub letters: Letters,
    /// Why the sink is failing, and since when.
    failure: Mutex<Option<(String, Instant)>>,
    stopping: Mutex<bool>,
    stopped: Condvar,
}

impl SinkState {
    pub fn new(config: Type, metrics: &Metrics, letters: Letters) -> Self {
        let (controls, failure, stopping, stopped) = Default::default();
        let metrics = metrics.for_sink(&config.name, config.sink_name.as_deref());
        Self { config, metrics, controls, letters, failure, stopping, stopped }
    }

    pub fn failure(&self) -> Option<(String, Instant)> {
        self.failure.lock().clone()
    }

    pub fn sink_failed(&self, cause: String) {
        self.metrics.retries.inc();
        let mut failure = self.failure.lock();
        if failure.as_ref().is_none_or(|(known, _)| *known != cause) {
            tracing::warn!(
                r#type = self.config.name,
                sink = self.config.sink_name,
                cause,
                "the sink is failing; readings wait in the journal"
            );
        }
        *failure = Some((cause, failure.as_ref().map_or_else(Instant::now, |(_, since)| *since)));
    }

    pub fn sink_answered(&self) {
        if let Some((_, since)) = self.failure.lock().take() {
            tracing::info!(
                r#type = self.config.name,
                sink = self.config.sink_name,
                "the sink is back after {:.1?}",
                since.elapsed()
            );
        }
    }

    pub fn stop(&self) {
        *self.stopping.lock() = true;
        self.stopped.notify_all();
    }

    pub fn is_stopping(&self) -> bool {
        *self.stopping.lock()
    }

    /// Sleeps until `deadline`, unless the daemon stops first.
    pub fn stops_before(&self, deadline: Instant) -> bool {
        let mut stopping = self.stopping.lock();
        self.stopped.wait_while_until(&mut stopping, |stopping| !*stopping, deadline);
        *stopping
    }
}
