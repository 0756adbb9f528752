//! A type's `sink`, `sinks` and `source` tables.
//!
//! Only the keys that every sink has are read here. The others belong to the sink's kind, which
//! reads them with [`Config::own_keys`](super::Config::own_keys).

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::{Batch, PoolConfig, Secret, Type, units};

const DEFAULT_KIND: &str = "sqlite";

/// What gives way when a sink's backlog fills the journal.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenFull {
    #[default]
    Refuse,
    Skip,
}

/// A sink's table as the file has it.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub(super) struct SinkTable {
    kind: Option<String>,
    when_full: WhenFull,
    /// This and the next two replace the type's, for one of its `sinks`.
    pub batch: Option<Batch>,
    pub completion: Option<PoolConfig>,
    #[serde(deserialize_with = "units::optional_duration")]
    pub latency_target: Option<Duration>,
    #[serde(flatten)]
    own_keys: OwnKeys,
}

/// The keys that only the sink's kind can read.
#[derive(Clone, Default, Deserialize)]
#[serde(transparent)]
pub(super) struct OwnKeys(pub toml::Table);

// The values may be secrets.
impl fmt::Debug for OwnKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.keys()).finish()
    }
}

/// One sink of one type, with what it inherits from the type filled in.
#[derive(Debug, Clone)]
pub struct SinkConfig {
    pub type_name: String,
    /// A type's only `sink` has no name.
    pub name: Option<String>,
    pub kind: String,
    pub when_full: WhenFull,
    pub batch: Batch,
    pub completion: PoolConfig,
    pub latency_target: Option<Duration>,
    pub(super) own_keys: OwnKeys,
}

impl SinkConfig {
    pub(super) fn new(owner: &Type, name: Option<&str>, table: &SinkTable) -> Self {
        Self {
            type_name: owner.name.clone(),
            name: name.map(String::from),
            kind: table.kind.as_deref().unwrap_or(DEFAULT_KIND).into(),
            when_full: table.when_full,
            batch: table.batch.unwrap_or(owner.batch),
            completion: table.completion.as_ref().unwrap_or(&owner.completion).clone(),
            latency_target: table.latency_target.or(owner.latency_target),
            own_keys: table.own_keys.clone(),
        }
    }

    /// `TYPE`, or `TYPE.SINK` for a named sink.
    pub fn label(&self) -> String {
        match &self.name {
            Some(name) => format!("{}.{name}", self.type_name),
            None => self.type_name.clone(),
        }
    }

    /// The keys that lead to its table in the file.
    pub fn table(&self) -> Vec<&str> {
        match &self.name {
            Some(name) => vec!["types", &self.type_name, "sinks", name],
            None => vec!["types", &self.type_name, "sink"],
        }
    }

    /// The keys that its table may have whatever its kind.
    pub(super) fn common_keys(&self) -> &'static [&'static str] {
        match self.name {
            Some(_) => &["kind", "when_full", "batch", "completion", "latency_target"],
            None => &["kind", "when_full"],
        }
    }
}

/// Takes what other daemons' `nats` sinks published.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NatsSource {
    pub kind: SourceKind,
    pub url: Secret,
    pub stream: Option<String>,
    pub subject: Option<String>,
    pub consumer: Option<String>,
    pub credentials_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    /// How long NATS waits for a silent daemon before it gives the readings to another.
    #[serde(default, deserialize_with = "units::optional_duration")]
    pub ack_wait: Option<Duration>,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SourceKind {
    Nats,
}
