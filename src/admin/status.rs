//! What `/api/status` serves and `tandemd status` prints.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::pipeline::TypePath;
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
    pub types: Vec<TypeStatus>,
    pub sources: Vec<SourceStatus>,
    /// Journals whose type has left the configuration.
    pub orphans: Vec<Orphan>,
    pub dead_letters: LetterStatus,
    pub tuning: Report,
}

/// Counts are of readings since the start, unless they say otherwise.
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
}

impl TypeStatus {
    pub fn of(path: &TypePath, journal_max_bytes: u64) -> Self {
        let (metrics, (sink_error, since)) = (path.metrics(), path.sink_failure().unzip());
        Self {
            name: path.config().name.clone(),
            sink: path.config().sink.kind.name().into(),
            sink_error,
            sink_failing_seconds: since.map(|since| since.elapsed().as_secs_f64()),
            no_room: path.admission().lack_of_room().as_deref().map(String::from),
            acknowledged: metrics.acknowledged.get(),
            delivered: metrics.delivered.get(),
            duplicate: metrics.duplicates.get(),
            dead_lettered: metrics.dead_lettered.get(),
            refused_messages: metrics.refused.get(),
            backlog: path.backlog(),
            journal_bytes: path.journal().bytes(),
            journal_max_bytes,
            damaged_bytes: path.journal().damaged_bytes(),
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
        writeln!(
            f,
            "{:width$}  sink      acknowledged     delivered     backlog  dead letters",
            "type"
        )?;
        for TypeStatus { name, sink, acknowledged, delivered, backlog, dead_lettered, .. } in
            &self.types
        {
            writeln!(
                f,
                "{name:width$}  {sink:8}  {acknowledged:12}  {delivered:12}  {backlog:10}  {dead_lettered:12}"
            )?;
        }
        for of in &self.types {
            if let Some((cause, seconds)) = of.sink_error.as_ref().zip(of.sink_failing_seconds) {
                writeln!(
                    f,
                    "The sink of {} has been failing for {seconds:.0} s: {cause:?}",
                    of.name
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
        for source in self.sources.iter().filter(|source| !source.up) {
            writeln!(
                f,
                "The {} source {:?} is not connected; see the log.",
                source.kind, source.name
            )?;
        }
        for Orphan { name, readings } in &self.orphans {
            writeln!(
                f,
                "{readings} readings wait for the type {name:?}, which is not configured."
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
