//! What `/api/status` serves and `tandemd status` prints.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::broker::{Loss, Totals};
use crate::config::Journal;
use crate::metrics::Metrics;
use crate::pipeline::{Branch, TypePath};
use crate::reading::time;
use crate::store::dead_letters::{DeadLetters, Selection};
use crate::tune::Report;

const RECENT_LETTERS: i64 = 8;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub uptime_seconds: f64,
    /// What keeps the daemon from taking data, if anything does.
    pub not_ready: Option<String>,
    pub connections: i64,
    #[serde(default)]
    pub broker: Option<BrokerStatus>,
    pub types: Vec<TypeStatus>,
    pub sources: Vec<SourceStatus>,
    /// Backlogs whose type or sink has left the configuration.
    pub orphans: Vec<Orphan>,
    /// Keys of the file that the last reload could not apply.
    #[serde(default)]
    pub needs_restart: Vec<String>,
    /// Why the last reload failed, if it did.
    #[serde(default)]
    pub reload_error: Option<String>,
    /// Why deletions are held, if the clock has jumped ahead.
    #[serde(default)]
    pub clock_warning: Option<String>,
    pub dead_letters: LetterStatus,
    pub tuning: Report,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct BrokerStatus {
    #[serde(flatten)]
    pub totals: Totals,
    /// Since the start, by cause.
    pub dropped: BTreeMap<String, u64>,
}

impl BrokerStatus {
    pub(super) fn of(totals: Totals, metrics: &Metrics) -> Self {
        let dropped =
            Loss::NAMES.map(|cause| (cause.into(), metrics.for_broker().dropped(cause).get()));
        Self { totals, dropped: dropped.into() }
    }
}

/// Counts are of readings since the start, unless they say otherwise. What is said of its sink holds
/// for the worst of several.
#[derive(Debug, Serialize, Deserialize)]
pub struct TypeStatus {
    pub name: String,
    pub sink: String,
    pub sink_error: Option<String>,
    pub sink_failing_seconds: Option<f64>,
    /// Why the journal refuses new data.
    pub no_room: Option<String>,
    pub acknowledged: u64,
    pub delivered: u64,
    pub duplicate: u64,
    pub dead_lettered: u64,
    pub refused_messages: u64,
    pub backlog: u64,
    pub journal_bytes: u64,
    pub journal_max_bytes: u64,
    pub damaged_bytes: u64,
    /// Until the journal or its disk is full, while a backlog grows.
    pub full_in_seconds: Option<f64>,
    #[serde(default)]
    pub sinks: Vec<SinkStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SinkStatus {
    pub name: Option<String>,
    pub kind: String,
    pub error: Option<String>,
    pub failing_seconds: Option<f64>,
    pub delivered: u64,
    pub skipped: u64,
    pub backlog: u64,
    /// The age of its oldest undelivered reading. One from before the start counts from then.
    pub oldest_seconds: Option<f64>,
    /// Stored readings that its `retention` or `max_files` deleted.
    #[serde(default)]
    pub deleted: u64,
    /// What needs attention, though writes succeed.
    #[serde(default)]
    pub warnings: Vec<String>,
}

impl SinkStatus {
    fn of(branch: &Branch) -> Self {
        let (error, since) = branch.failure().unzip();
        Self {
            name: branch.config().name.clone(),
            kind: branch.config().kind.clone(),
            error,
            failing_seconds: since.map(|since| since.elapsed().as_secs_f64()),
            delivered: branch.metrics().delivered.get(),
            skipped: branch.metrics().skipped.get(),
            backlog: branch.backlog(),
            oldest_seconds: branch.backlog_age().map(|age| age.as_secs_f64()),
            deleted: branch.metrics().deleted.get(),
            warnings: branch.sink().warnings(),
        }
    }
}

impl TypeStatus {
    /// `growth` is in bytes a second.
    pub fn of(path: &TypePath, limits: &Journal, growth: Option<f64>) -> Self {
        let stages = path.stages();
        let (metrics, journal, sinks) = (
            stages.metrics(),
            stages.journal(),
            stages.branches.iter().map(SinkStatus::of).collect::<Vec<_>>(),
        );
        let failing = sinks.iter().find(|sink| sink.error.is_some());
        let named = stages.branches.iter().filter(|branch| branch.config().name.is_some());
        let room = || {
            limits
                .max_size
                .0
                .saturating_sub(journal.bytes())
                .min(journal.free_bytes().saturating_sub(limits.min_free.0))
        };
        let is_behind =
            failing.is_some() || sinks.iter().any(|sink| sink.oldest_seconds > Some(10.0));
        Self {
            name: stages.config().name.clone(),
            sink: sinks.iter().map(|sink| sink.kind.as_str()).collect::<Vec<_>>().join("+"),
            sink_error: failing.and_then(|sink| sink.error.clone()),
            sink_failing_seconds: failing.and_then(|sink| sink.failing_seconds),
            no_room: path.admission.lack_of_room().as_deref().map(String::from),
            acknowledged: metrics.acknowledged.get(),
            delivered: sinks.iter().map(|sink| sink.delivered).min().unwrap_or(0),
            duplicate: metrics.duplicates.get(),
            dead_lettered: metrics.dead_lettered.get()
                + named.map(|branch| branch.metrics().dead_lettered.get()).sum::<u64>(),
            refused_messages: metrics.refused.get(),
            backlog: stages.backlog(),
            journal_bytes: journal.bytes(),
            journal_max_bytes: limits.max_size.0,
            damaged_bytes: journal.damaged_bytes(),
            full_in_seconds: growth.filter(|_| is_behind).map(|growth| room() as f64 / growth),
            sinks,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SourceStatus {
    pub kind: String,
    pub name: String,
    pub up: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Orphan {
    pub name: String,
    /// Set if the type is still there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sink: Option<String>,
    pub readings: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct LetterStatus {
    pub count: i64,
    pub bytes: i64,
    /// Oldest first, each cut short.
    pub recent: Vec<RecentLetter>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RecentLetter {
    pub id: i64,
    pub time: String,
    #[serde(rename = "type")]
    pub type_name: String,
    pub address: String,
    #[serde(default)]
    pub sender: String,
    pub reason: String,
    pub payload: String,
}

impl LetterStatus {
    pub fn of(letters: &DeadLetters) -> anyhow::Result<Self> {
        let ((count, bytes), mut recent) = (letters.totals()?, Vec::new());
        let short = |text: &str| text.chars().take(300).collect();
        letters.list(&Selection::default(), RECENT_LETTERS, |letter| {
            recent.push(RecentLetter {
                id: letter.id,
                time: time::rfc3339(letter.envelope.arrival),
                address: short(&letter.address),
                reason: short(&letter.reason),
                sender: letter.sender.to_string(),
                payload: letter.preview(),
                type_name: letter.type_name,
            });
            true
        })?;
        Ok(Self { count, bytes, recent })
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let uptime = jiff::SignedDuration::from_secs(self.uptime_seconds as i64);
        let state = self
            .not_ready
            .as_ref()
            .map_or("ready".into(), |cause| format!("not ready: {}", cause.escape_debug()));
        writeln!(
            f,
            "tandemd {}, up {uptime:#}, {} connections, {state}\n",
            self.version, self.connections
        )?;
        let width = self.types.iter().map(|of| of.name.len()).fold(4, usize::max);
        let kinds = self.types.iter().map(|of| of.sink.len()).fold(8, usize::max);
        writeln!(
            f,
            "{:width$}  {:kinds$}  acknowledged     delivered     backlog  dead letters",
            "type", "sink"
        )?;
        for TypeStatus { name, sink, acknowledged, delivered, backlog, dead_lettered, .. } in
            &self.types
        {
            writeln!(
                f,
                "{name:width$}  {sink:kinds$}  {acknowledged:12}  {delivered:12}  {backlog:10}  {dead_lettered:12}"
            )?;
        }
        for of in &self.types {
            let span = |seconds: f64| jiff::SignedDuration::from_secs(seconds as i64);
            for sink in &of.sinks {
                let name = sink.name.as_ref().map_or_else(
                    || format!("The sink of {}", of.name),
                    |name| format!("The sink {name} of {}", of.name),
                );
                if let Some((cause, seconds)) = sink.error.as_ref().zip(sink.failing_seconds) {
                    writeln!(f, "{name} has been failing for {seconds:.0} s: {cause:?}")?;
                }
                if let Some(age) = sink.oldest_seconds.filter(|age| *age > 10.0) {
                    writeln!(
                        f,
                        "{name} is {} readings behind, and the oldest has waited {:#}.",
                        sink.backlog,
                        span(age)
                    )?;
                }
                for warning in &sink.warnings {
                    writeln!(f, "{name} needs attention: {warning:?}")?;
                }
                if sink.deleted > 0 {
                    writeln!(f, "{name} has deleted {} old readings.", sink.deleted)?;
                }
                if sink.skipped > 0 {
                    writeln!(
                        f,
                        "{name} has missed {} readings, to keep the journal from filling.",
                        sink.skipped
                    )?;
                }
            }
            if let Some(seconds) = of.full_in_seconds {
                writeln!(
                    f,
                    "At this rate the journal of {} is full in {:#}.",
                    of.name,
                    span(seconds)
                )?;
            }
            if of.damaged_bytes > 0 {
                writeln!(
                    f,
                    "{} bytes of the journal of {} are damaged; see the log.",
                    of.damaged_bytes, of.name
                )?;
            }
        }
        if let Some(BrokerStatus {
            totals: Totals { sessions, subscriptions, retained, queued, .. },
            dropped,
        }) = &self.broker
        {
            writeln!(
                f,
                "The broker has {sessions} sessions, {subscriptions} subscriptions, {retained} retained messages and {queued} queued."
            )?;
            for (cause, count) in dropped.iter().filter(|(_, count)| **count > 0) {
                writeln!(f, "It has dropped {count} with the cause {cause}.")?;
            }
        }
        for source in self.sources.iter().filter(|source| !source.up) {
            writeln!(
                f,
                "The {} source {:?} is not connected; see the log.",
                source.kind, source.name
            )?;
        }
        for Orphan { name, sink, readings } in &self.orphans {
            let sink =
                sink.as_ref().map(|sink| format!("the sink {sink:?} of ")).unwrap_or_default();
            writeln!(
                f,
                "{readings} readings wait for {sink}the type {name:?}, which is not configured."
            )?;
        }
        if let Some(warning) = &self.clock_warning {
            writeln!(f, "Warning: {warning}.")?;
        }
        if let Some(error) = &self.reload_error {
            writeln!(f, "The last reload failed: {}", error.replace(char::is_control, " "))?;
        }
        if !self.needs_restart.is_empty() {
            writeln!(
                f,
                "These changes need a restart: {}.",
                self.needs_restart.join(", ").escape_debug()
            )?;
        }
        if self.dead_letters.count > 0 {
            writeln!(
                f,
                "Dead letters: {}; see `tandemd dead-letters list`.",
                self.dead_letters.count
            )?;
        }
        write!(f, "\n{}", self.tuning)
    }
}
