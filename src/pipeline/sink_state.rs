//! What the threads of one sink share.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::attempts::Attempts;
use super::isolation::Controls;
use super::letters::Letters;
use super::window::Window;
use crate::config::SinkConfig;
use crate::metrics::{Metrics, SinkMetrics};
use crate::sink::Description;

pub(super) struct SinkState {
    pub description: Arc<Description>,
    pub attempts: Attempts,
    pub metrics: SinkMetrics,
    pub controls: Controls,
    pub letters: Letters,
    /// Why the sink is failing, and since when.
    failure: Mutex<Option<(String, Instant)>>,
    stopping: Mutex<bool>,
    stopped: Condvar,
}

impl SinkState {
    pub fn new(description: Arc<Description>, metrics: &Metrics, letters: Letters) -> Self {
        let config = description.config();
        let window = description.properties.timeout;
        let window = window.map(|timeout| Window::new(timeout, config.batch.max_readings));
        Self {
            metrics: metrics.for_sink(&config.type_name, config.name.as_deref()),
            description,
            attempts: Attempts::new(window),
            controls: Controls::default(),
            letters,
            failure: Mutex::default(),
            stopping: Mutex::default(),
            stopped: Condvar::new(),
        }
    }

    pub fn config(&self) -> &SinkConfig {
        self.description.config()
    }

    pub fn failure(&self) -> Option<(String, Instant)> {
        self.failure.lock().clone()
    }

    pub fn sink_failed(&self, cause: String) {
        self.metrics.retries.inc();
        let mut failure = self.failure.lock();
        if failure.as_ref().is_none_or(|(known, _)| *known != cause) {
            tracing::warn!(
                r#type = self.config().type_name,
                sink = self.config().name,
                cause,
                "the sink is failing; readings wait in the journal"
            );
        }
        *failure = Some((cause, failure.as_ref().map_or_else(Instant::now, |(_, since)| *since)));
    }

    pub fn sink_answered(&self) {
        if let Some((_, since)) = self.failure.lock().take() {
            tracing::info!(
                r#type = self.config().type_name,
                sink = self.config().name,
                "the sink is back after {:.1?}",
                since.elapsed()
            );
        }
    }

    pub fn stop(&self) {
        *self.stopping.lock() = true;
        self.stopped.notify_all();
        self.attempts.close();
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
