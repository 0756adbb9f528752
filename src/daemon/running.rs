//! A daemon that has recovered: what it reports, what a reload changes, and how it stops.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use parking_lot::Mutex;

use crate::config::{Config, Protocol};
use crate::dead_letters::DeadLetters;
use crate::edge::access::Keyring;
use crate::edge::{Door, Edge, Keys};
use crate::observe::history::History;
use crate::observe::metrics::Metrics;
use crate::observe::status::{LetterStatus, Orphan, SourceStatus, Status, TypeStatus};
use crate::observe::tuning::TuningCollector;
use crate::pipeline::Pipeline;
use crate::pool::Agent;

pub(super) struct Parts {
    pub config: Arc<Config>,
    pub metrics: Arc<Metrics>,
    pub keys: Arc<Keys>,
    pub doors: Vec<Arc<Door>>,
    pub pipeline: Arc<Pipeline>,
    pub edge: Edge,
    pub agent: Agent,
    pub orphans: Vec<Orphan>,
}

pub struct Running {
    parts: Parts,
    /// A connection of its own, so that a reader never holds up a journal's thread.
    letters: DeadLetters,
    started: Instant,
    stopping: AtomicBool,
    pub history: Mutex<History>,
}

pub(super) fn start_agent(
    config: &Config,
    pipeline: &Pipeline,
    metrics: &Metrics,
) -> anyhow::Result<Agent> {
    let mut specs = config.pool_specs(config).into_iter();
    let mut agent = Agent::builder(config.tuning.settings());
    let first_stages =
        pipeline.types().iter().map(|path| path.handlers()).chain([pipeline.demux()]);
    for (pool, spec) in first_stages.zip(&mut specs) {
        agent = agent.pool(spec, pool);
    }
    for (path, spec) in pipeline.types().iter().zip(specs) {
        agent = agent.pool_with_backlog(spec, path.completion(), path.backlog_jobs());
    }
    let agent = agent.spawn()?;
    metrics.registry.register(Box::new(TuningCollector::new(&agent)))?;
    Ok(agent)
}

impl Running {
    pub(super) fn new(parts: Parts) -> Self {
        parts.metrics.orphaned.set(parts.orphans.iter().map(|orphan| orphan.readings as i64).sum());
        let letters = DeadLetters::new(&parts.config);
        Self {
            parts,
            letters,
            started: Instant::now(),
            stopping: AtomicBool::new(false),
            history: Mutex::default(),
        }
    }

    pub(super) fn doors(&self) -> &[Arc<Door>] {
        &self.parts.doors
    }

    /// A failing sink is no reason: the journal is there for that.
    pub fn not_ready(&self) -> Option<String> {
        if self.stopping.load(SeqCst) {
            return Some("shutting down".into());
        }
        self.parts.pipeline.types().iter().find_map(|path| {
            Some(format!("{}: {}", path.config().name, path.gate().lack_of_room()?))
        })
    }

    pub fn status(&self) -> Status {
        let Parts { config, metrics, doors, pipeline, agent, orphans, .. } = &self.parts;
        let bridges = config.bridges.keys().map(|name| ("bridge", name));
        let sources = bridges.chain(
            config.types.iter().filter(|of| of.source.is_some()).map(|of| ("nats", &of.name)),
        );
        let open = |protocol| {
            doors.iter().find(|door| door.protocol == protocol).map(|door| door.metrics.open.get())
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
        let Parts { config, metrics, pipeline, edge, .. } = &self.parts;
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
        }
        if let Ok((count, bytes)) = self.letters.totals() {
            metrics.letters.set(count);
            metrics.letter_bytes.set(bytes);
        }
        metrics.bytes_in_flight.set(edge.bytes_in_flight() as i64);
        metrics.ready.set(self.not_ready().is_none().into());
    }

    pub(super) fn record_history(&self) {
        self.history.lock().record(
            self.started.elapsed().as_secs_f64(),
            &self.parts.pipeline,
            &self.parts.agent.report(),
        );
    }

    pub(super) fn reload(&self, path: Option<&Path>) {
        let outcome = self.try_reload(path);
        self.parts.metrics.reloaded.set(outcome.is_ok().into());
        match outcome {
            Err(error) => tracing::error!(
                cause = format!("{error:#}"),
                "the reload failed, and the old settings stand"
            ),
            Ok(keys) if keys.is_empty() => {
                tracing::info!("reloaded tuning limits, credentials and certificates")
            }
            Ok(keys) => {
                tracing::warn!(keys = keys.join(", "), "reloaded, but these changes need a restart")
            }
        }
    }

    /// Everything that can fail comes first, so a reload applies whole or not at all.
    fn try_reload(&self, path: Option<&Path>) -> anyhow::Result<Vec<String>> {
        let Parts { config, keys, doors, agent, .. } = &self.parts;
        let newer = Config::load(path)?;
        let keyring = Keyring::load(&newer)?;
        let certificates =
            doors.iter().map(|door| door.load_tls()).collect::<anyhow::Result<Vec<_>>>()?;
        keys.replace(keyring);
        doors.iter().zip(certificates).for_each(|(door, tls)| door.set_tls(tls));
        agent.reconfigure(newer.tuning.settings(), config.pool_specs(&newer));
        Ok(config.needs_restart(&newer))
    }

    pub(super) fn shutdown(&self, deadline: Instant) {
        tracing::info!("draining");
        self.stopping.store(true, SeqCst);
        // Senders that wait for a full journal must leave time to deliver.
        self.parts.edge.quiesce(deadline - deadline.saturating_duration_since(Instant::now()) / 2);
        match self.parts.pipeline.shutdown(deadline) {
            0 => tracing::info!("stopped, with every reading delivered"),
            readings => tracing::warn!(
                readings,
                "stopped; the next start delivers what is still in the journal"
            ),
        }
    }
}
