//! A daemon that has recovered, and what it reports.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use parking_lot::Mutex;

use super::history::History;
use super::status::{LetterStatus, Orphan, SourceStatus, Status, TypeStatus};
use crate::config::{Config, Protocol};
use crate::edge::{Edge, Keys, Listener};
use crate::metrics::Metrics;
use crate::pipeline::Pipeline;
use crate::pool::Agent;
use crate::store::dead_letters::DeadLetters;

pub struct Running {
    pub config: Arc<Config>,
    pub metrics: Arc<Metrics>,
    pub keys: Arc<Keys>,
    pub listeners: Vec<Arc<Listener>>,
    pub pipeline: Arc<Pipeline>,
    pub edge: Edge,
    pub agent: Agent,
    pub orphans: Vec<Orphan>,
    /// A connection of its own, so that a scrape never waits for a write.
    pub letters: DeadLetters,
    pub started: Instant,
    pub stopping: AtomicBool,
    pub history: Mutex<History>,
}

impl Running {
    /// A failing sink is no reason: the journal is there for that.
    pub fn not_ready(&self) -> Option<String> {
        if self.stopping.load(SeqCst) {
            return Some("shutting down".into());
        }
        self.pipeline.types().iter().find_map(|path| {
            Some(format!("{}: {}", path.config().name, path.admission().lack_of_room()?))
        })
    }

    pub fn status(&self) -> Status {
        let Running { config, metrics, listeners, pipeline, agent, orphans, .. } = self;
        let bridges = config.bridges.keys().map(|name| ("bridge", name));
        let sources = bridges.chain(
            config.types.iter().filter(|of| of.source.is_some()).map(|of| ("nats", &of.name)),
        );
        let open = |protocol| {
            listeners
                .iter()
                .find(|listener| listener.protocol == protocol)
                .map(|listener| listener.metrics.open.get())
        };
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: self.started.elapsed().as_secs_f64(),
            not_ready: self.not_ready(),
            connections: [Protocol::Mqtt, Protocol::Http, Protocol::Tcp]
                .into_iter()
                .filter_map(open)
                .sum(),
            types: pipeline
                .types()
                .iter()
                .map(|path| TypeStatus::of(path, config.journal.max_size.0))
                .collect(),
            sources: sources
                .map(|(kind, name)| SourceStatus {
                    kind: kind.into(),
                    name: name.clone(),
                    up: metrics.source_up(kind, name).get() == 1,
                })
                .collect(),
            orphans: orphans.clone(),
            // Whoever writes the dead letters logs their faults.
            dead_letters: LetterStatus::of(&self.letters).unwrap_or_default(),
            tuning: (*agent.report()).clone(),
        }
    }

    pub fn refresh_gauges(&self) {
        let Running { config, metrics, pipeline, edge, .. } = self;
        for path in pipeline.types() {
            let (status, gauges) =
                (TypeStatus::of(path, config.journal.max_size.0), path.metrics());
            gauges.backlog.set(status.backlog as i64);
            gauges.journal_bytes.set(status.journal_bytes as i64);
            gauges.journal_max_bytes.set(status.journal_max_bytes as i64);
            gauges.journal_full.set(status.no_room.is_some().into());
            gauges.sink_up.set(status.sink_error.is_none().into());
            gauges
                .damaged_bytes
                .inc_by(status.damaged_bytes.saturating_sub(gauges.damaged_bytes.get()));
            let missing = path.journal().missing_segments();
            gauges.missing_segments.inc_by(missing.saturating_sub(gauges.missing_segments.get()));
        }
        if let Ok((count, bytes)) = self.letters.totals() {
            metrics.letters.set(count);
            metrics.letter_bytes.set(bytes);
        }
        metrics.bytes_in_flight.set(edge.bytes_in_flight() as i64);
        metrics.ready.set(self.not_ready().is_none().into());
    }

    pub fn record_history(&self) {
        self.history.lock().record(
            self.started.elapsed().as_secs_f64(),
            &self.pipeline,
            &self.agent.report(),
        );
    }
}
