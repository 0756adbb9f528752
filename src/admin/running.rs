//! A daemon that has recovered, and what it reports.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use parking_lot::Mutex;

use super::history::History;
use super::sensors::silent_since;
use super::status::{BrokerStatus, LetterStatus, Orphan, SourceStatus, Status, TypeStatus};
use crate::config::{Config, Protocol};
use crate::edge::{Edge, Listener};
use crate::metrics::Metrics;
use crate::pipeline::{Pipeline, TypePath};
use crate::pool::Agent;
use crate::store::dead_letters::DeadLetters;

pub struct Running {
    pub in_force: Mutex<InForce>,
    pub metrics: Arc<Metrics>,
    pub listeners: Vec<Arc<Listener>>,
    pub pipeline: Arc<Pipeline>,
    pub edge: Edge,
    /// A connection of its own, so that a scrape never waits for a write.
    pub letters: DeadLetters,
    pub started: Instant,
    pub stopping: AtomicBool,
    pub history: Mutex<History>,
}

/// What a reload replaces.
pub struct InForce {
    pub config: Arc<Config>,
    pub agent: Agent,
    /// Types that are gone.
    pub orphans: Vec<Orphan>,
    pub needs_restart: Vec<String>,
    pub reload_error: Option<String>,
}

impl Running {
    pub fn config(&self) -> Arc<Config> {
        Arc::clone(&self.in_force.lock().config)
    }

    fn orphans(&self) -> Vec<Orphan> {
        let mut orphans = self.in_force.lock().orphans.clone();
        for stages in self.pipeline.stages() {
            let orphan = |(sink, readings)| Orphan {
                name: stages.config().name.clone(),
                sink: Some(sink),
                readings,
            };
            orphans.extend(stages.journal().stranded().into_iter().map(orphan));
        }
        orphans
    }

    fn types(&self) -> Vec<TypeStatus> {
        let config = self.config();
        let status = |path: &Arc<TypePath>| {
            TypeStatus::of(path, &config.journal, self.history.lock().growth(path.id))
        };
        self.pipeline.types().iter().map(status).collect()
    }

    /// A failing sink is no reason: the journal is there for that.
    pub fn not_ready(&self) -> Option<String> {
        if self.stopping.load(SeqCst) {
            return Some("shutting down".into());
        }
        self.pipeline.types().iter().find_map(|path| {
            Some(format!("{}: {}", path.stages().config().name, path.admission.lack_of_room()?))
        })
    }

    pub fn status(&self) -> Status {
        let (Running { metrics, listeners, .. }, in_force) = (self, self.in_force.lock());
        let (config, tuning, needs_restart) =
            (Arc::clone(&in_force.config), in_force.agent.report(), in_force.needs_restart.clone());
        let reload_error = in_force.reload_error.clone();
        drop(in_force);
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
            connections: [Protocol::Mqtt, Protocol::Websocket, Protocol::Http, Protocol::Tcp]
                .into_iter()
                .filter_map(open)
                .sum(),
            broker: config
                .broker
                .as_ref()
                .map(|_| BrokerStatus::of(self.edge.report_broker(), metrics)),
            types: self.types(),
            sources: sources
                .map(|(kind, name)| SourceStatus {
                    kind: kind.into(),
                    name: name.clone(),
                    up: metrics.source_up(kind, name).get() == 1,
                })
                .collect(),
            orphans: self.orphans(),
            needs_restart,
            reload_error,
            clock_warning: self.pipeline.clock().warning(),
            // Whoever writes the dead letters logs their faults.
            dead_letters: LetterStatus::of(&self.letters).unwrap_or_default(),
            tuning: (*tuning).clone(),
        }
    }

    pub fn refresh_gauges(&self) {
        let Running { metrics, pipeline, edge, .. } = self;
        let ([bytes, max_bytes, full], [backlog, age, up, warnings]) =
            (&metrics.journal_gauges, &metrics.sink_gauges);
        [bytes, max_bytes, full, backlog, age, up, warnings, &metrics.sensors]
            .into_iter()
            .for_each(|gauges| gauges.reset());
        for of in self.types() {
            for (gauges, value) in [
                (bytes, of.journal_bytes),
                (max_bytes, of.journal_max_bytes),
                (full, of.no_room.is_some().into()),
            ] {
                gauges.with_label_values(&[&of.name]).set(value as i64);
            }
            for sink in &of.sinks {
                let waited = sink.oldest_seconds.unwrap_or(0.0) as u64;
                for (gauges, value) in [
                    (backlog, sink.backlog),
                    (age, waited),
                    (up, sink.error.is_none().into()),
                    (warnings, sink.warnings.len() as u64),
                ] {
                    gauges
                        .with_label_values(&[&of.name, sink.name.as_deref().unwrap_or_default()])
                        .set(value as i64);
                }
            }
        }
        for path in pipeline.types() {
            let stages = path.stages();
            let (counters, journal, of) = (stages.metrics(), stages.journal(), stages.config());
            for (counter, count) in [
                (&counters.damaged_bytes, journal.damaged_bytes()),
                (&counters.missing_segments, journal.missing_segments()),
            ] {
                counter.inc_by(count.saturating_sub(counter.get()));
            }
            let counted = path
                .sensors
                .as_ref()
                .map(|sensors| sensors.with(|table| Ok(table.count(silent_since(of)))));
            let (all, silent) = counted.and_then(Result::ok).unwrap_or_default();
            for (state, count) in [("active", all - silent), ("silent", silent)] {
                metrics.sensors.with_label_values(&[&of.name, state]).set(count as i64);
            }
        }
        metrics.orphaned.set(self.orphans().iter().map(|orphan| orphan.readings as i64).sum());
        if let Ok((count, bytes)) = self.letters.totals() {
            metrics.letters.set(count);
            metrics.letter_bytes.set(bytes);
        }
        metrics.clock_lead.set(pipeline.clock().lead().unwrap_or_default().as_secs() as i64);
        edge.report_broker();
        metrics.bytes_in_flight.set(edge.bytes_in_flight() as i64);
        metrics.ready.set(self.not_ready().is_none().into());
    }

    pub fn record_history(&self) {
        let report = self.in_force.lock().agent.report();
        self.history.lock().record(self.started.elapsed().as_secs_f64(), &self.pipeline, &report);
    }
}
