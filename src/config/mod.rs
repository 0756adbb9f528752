//! The daemon's configuration file. Every key is optional, and an unknown one is an error.

mod broker;
mod check;
pub mod file;
mod format;
mod listen;
pub mod named;
mod own_keys;
pub mod payload;
mod reload;
pub mod roster;
mod secret;
mod sink;
pub mod topic;
mod types;
pub mod units;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

pub use broker::{Broker, Rule};
pub use format::Format;
pub use listen::{
    Bridge, Credential, Endpoint, Listen, ListenerConfig, MqttVersion, Protocol, ServerTls,
};
pub use secret::Secret;
pub use sink::{NatsSource, SinkConfig, WhenFull};
pub use types::{
    Batch, Delay, Duplicates, PoolConfig, Type, Types, parse_encoding, parse_time_zone,
};

use crate::tune::{Goal, Settings};
use file::{ConfigError, Source};
use units::Size;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub data_dir: PathBuf,
    #[serde(deserialize_with = "units::duration")]
    pub shutdown_timeout: Duration,
    /// Half the cores unless set.
    pub edge_threads: Option<usize>,
    pub listen: Listen,
    pub credentials: BTreeMap<String, Credential>,
    pub bridges: BTreeMap<String, Bridge>,
    /// With it, subscribers get messages.
    pub broker: Option<Broker>,
    pub limits: Limits,
    pub journal: Journal,
    pub dead_letters: DeadLetters,
    pub log: Log,
    pub tuning: Tuning,
    pub demux: PoolConfig,
    pub types: Types,
    #[serde(skip)]
    source: Source,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            data_dir: "tandemd-data".into(),
            shutdown_timeout: Duration::from_secs(10),
            edge_threads: None,
            listen: Listen::loopback(),
            credentials: BTreeMap::new(),
            bridges: BTreeMap::new(),
            broker: None,
            limits: Limits::default(),
            journal: Journal::default(),
            dead_letters: DeadLetters::default(),
            log: Log::default(),
            tuning: Tuning::default(),
            demux: PoolConfig::default(),
            types: Types::default(),
            source: Source::default(),
        }
    }
}

impl Config {
    /// Reads and checks `path`, or gives the defaults. Secrets and certificates are not opened, and
    /// the keys of each kind of sink are left for that kind to check.
    pub fn load(path: Option<&Path>) -> Result<Self, ConfigError> {
        path.map_or_else(|| Ok(Self::default()), |path| Self::parse(Source::read(path)?))
    }

    pub fn parse(source: Source) -> Result<Self, ConfigError> {
        let config = Self { source: source.clone(), ..source.parse()? };
        check::values(&config)?;
        Ok(config)
    }

    pub fn error(&self, key: &[&str], message: impl Into<String>) -> ConfigError {
        self.source.error(key, message)
    }

    pub fn journals_dir(&self) -> PathBuf {
        self.data_dir.join("journal")
    }

    pub fn sensors_path(&self, of: &Type) -> PathBuf {
        self.data_dir.join("sensors").join(format!("{}.sensors", of.name))
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub message_size: Size,
    pub inflated_size: Size,
    pub nesting: usize,
    pub fields: usize,
    pub connections: usize,
    pub bytes_in_flight: Size,
    #[serde(deserialize_with = "units::duration")]
    pub idle_timeout: Duration,
    #[serde(deserialize_with = "units::duration")]
    pub slow_timeout: Duration,
    #[serde(deserialize_with = "units::duration")]
    pub room_timeout: Duration,
    #[serde(deserialize_with = "units::duration")]
    pub webhook_timeout: Duration,
    #[serde(deserialize_with = "units::duration")]
    pub script_time: Duration,
    pub script_memory: Size,
    /// Series of one type that are kept track of.
    pub sensors: usize,
    pub sessions_size: Size,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message_size: Size::mib(16),
            inflated_size: Size::mib(32),
            nesting: 32,
            fields: 1024,
            connections: 16_384,
            bytes_in_flight: Size::mib(24),
            idle_timeout: Duration::from_secs(3600),
            slow_timeout: Duration::from_secs(30),
            room_timeout: Duration::from_secs(3),
            webhook_timeout: Duration::from_secs(30),
            script_time: Duration::from_millis(100),
            script_memory: Size::mib(16),
            sensors: 1_000_000,
            sessions_size: Size::mib(64),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Journal {
    /// For each type.
    pub max_size: Size,
    /// Left free, so that a sink on the same disk can still drain the journal.
    pub min_free: Size,
}

impl Default for Journal {
    fn default() -> Self {
        Self { max_size: Size::mib(16 << 10), min_free: Size::mib(64) }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DeadLetters {
    pub max_size: Size,
}

impl Default for DeadLetters {
    fn default() -> Self {
        Self { max_size: Size::mib(256) }
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub format: LogFormat,
    pub level: LogLevel,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tuning {
    goal: Option<Goal>,
    #[serde(deserialize_with = "units::optional_duration")]
    interval: Option<Duration>,
    max_utilization: Option<f64>,
    max_overflow: Option<f64>,
    threads_per_core: Option<usize>,
    max_threads: Option<usize>,
}

impl Tuning {
    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.goal = self.goal.unwrap_or(settings.goal);
        settings.interval = self.interval.unwrap_or(settings.interval);
        settings.max_utilization = self.max_utilization.unwrap_or(settings.max_utilization);
        settings.max_overflow = self.max_overflow.unwrap_or(settings.max_overflow);
        settings.threads_per_core = self.threads_per_core.unwrap_or(settings.threads_per_core);
        settings.max_threads = self.max_threads;
        settings
    }
}
