//! A type's `sink` and `source` tables.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::units::{self, Size};
use super::{Batch, PoolConfig, Secret};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SinkKind {
    #[default]
    Sqlite,
    Postgres,
    Http,
    File,
    Nats,
    Discard,
}

impl SinkKind {
    pub fn name(self) -> &'static str {
        ["sqlite", "postgres", "http", "file", "nats", "discard"][self as usize]
    }

    pub fn has_one_writer(self) -> bool {
        matches!(self, Self::Sqlite | Self::File)
    }

    pub(super) fn keys(self) -> &'static [&'static str] {
        match self {
            Self::Sqlite => &["path", "retention", "layout", "max_tables", "max_columns"],
            Self::Postgres => &[
                "url",
                "table",
                "layout",
                "schema",
                "max_tables",
                "max_columns",
                "timeout",
                "ca_file",
            ],
            Self::Http => &[
                "url",
                "format",
                "headers",
                "gzip",
                "multiline_strings",
                "accept_html",
                "timeout",
                "ca_file",
            ],
            Self::File => &["path", "format", "max_size", "max_files"],
            Self::Nats => &[
                "url",
                "stream",
                "subject",
                "replicas",
                "allow_discard",
                "credentials_file",
                "timeout",
                "ca_file",
            ],
            Self::Discard => &[],
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TextFormat {
    Line,
    #[serde(alias = "jsonl")]
    Json,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Layout {
    #[default]
    Json,
    Columns,
}

/// What gives way when a sink's backlog fills the journal.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenFull {
    #[default]
    Refuse,
    Skip,
}

/// The keys of all kinds in one table, so that errors keep their line. `SinkKind::keys` says
/// which belong to each.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SinkConfig {
    pub kind: SinkKind,
    /// A secret, since it may hold a password.
    pub url: Option<Secret>,
    pub path: Option<PathBuf>,
    pub format: Option<TextFormat>,
    #[serde(deserialize_with = "units::optional_duration")]
    pub retention: Option<Duration>,
    pub table: Option<String>,
    pub layout: Layout,
    pub schema: Option<String>,
    pub max_tables: Option<usize>,
    pub max_columns: Option<usize>,
    pub headers: BTreeMap<String, Secret>,
    pub gzip: bool,
    pub multiline_strings: bool,
    pub accept_html: bool,
    pub max_size: Option<Size>,
    pub max_files: Option<usize>,
    pub stream: Option<String>,
    pub subject: Option<String>,
    pub replicas: Option<usize>,
    pub allow_discard: bool,
    pub credentials_file: Option<PathBuf>,
    #[serde(deserialize_with = "units::optional_duration")]
    pub timeout: Option<Duration>,
    pub ca_file: Option<PathBuf>,
    pub when_full: WhenFull,
    /// These replace the type's, for one of its `sinks`.
    pub batch: Option<Batch>,
    pub completion: Option<PoolConfig>,
    #[serde(deserialize_with = "units::optional_duration")]
    pub latency_target: Option<Duration>,
}

impl SinkConfig {
    pub fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(Duration::from_secs(30))
    }

    pub fn url(&self) -> Result<String, String> {
        self.url
            .as_ref()
            .ok_or_else(|| format!("a {} sink needs a `url`", self.kind.name()))?
            .read()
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
