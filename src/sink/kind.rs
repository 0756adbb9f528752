//! The kinds of sink, and the description of one configured sink.
//!
//! A kind is a module with a struct of its keys, which implements [`Kind`], and a line in [`KINDS`].
//! The rest of the program knows a sink only by its [`Properties`].

use std::fmt::{Debug, Display};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::{Archive, Sink, discard, file, http, nats, postgres, sqlite};
use crate::config::file::{ConfigError, explain};
use crate::config::payload::FieldTypes;
use crate::config::units::Retention;
use crate::config::{Config, Secret, SinkConfig};

type ReadKeys = fn(&Config, &SinkConfig) -> Result<Box<dyn Kind>, ConfigError>;

/// Each value of `kind`, and how its keys are read.
const KINDS: &[(&str, ReadKeys)] = &[
    ("sqlite", read::<sqlite::Keys>),
    ("postgres", read::<postgres::Keys>),
    ("http", read::<http::Keys>),
    ("file", read::<file::Keys>),
    ("nats", read::<nats::Keys>),
    ("discard", read::<discard::Keys>),
];

fn read<Keys: Kind + DeserializeOwned>(
    config: &Config,
    sink: &SinkConfig,
) -> Result<Box<dyn Kind>, ConfigError> {
    Ok(Box::new(config.own_keys::<Keys>(sink)?))
}

/// The keys of one kind of sink.
pub(super) trait Kind: Debug + Send + Sync + 'static {
    /// Checks the keys, and says what the sink will be like. It opens nothing, not even a secret.
    fn describe(&self, context: &Context) -> Result<Properties, KeyFault>;

    /// Reads the secrets and makes the sink. It opens no connection and creates no file.
    fn build(&self, context: &Context) -> Result<Arc<dyn Sink>, String>;

    /// A way to read the stored readings back, if the kind has one.
    fn archive(&self, _context: &Context) -> Option<Box<dyn Archive>> {
        None
    }
}

/// What a kind may know beside its own keys.
#[derive(Debug)]
pub(super) struct Context {
    pub sink: SinkConfig,
    pub data_dir: PathBuf,
    /// Whether it is the type's only sink, or the one that took that sink's place and default file.
    pub is_heir: bool,
    pub field_types: FieldTypes,
}

#[derive(Debug, Clone, Default)]
pub struct Properties {
    /// Whether only one thread can write to it at a time.
    pub has_one_writer: bool,
    /// Whether a reading that is written twice leaves no more than one that is written once.
    pub is_repeat_harmless: bool,
    pub local_files: Option<LocalFiles>,
    pub retention: Option<Retention>,
    /// The time after which a write is given up, if a smaller write would take less of it.
    pub timeout: Option<Duration>,
}

/// What a sink keeps on this host.
#[derive(Debug, Clone)]
pub struct LocalFiles {
    /// The file or folder that a backup must copy.
    pub root: PathBuf,
    /// The file that new readings go to.
    pub live: PathBuf,
    /// The paths that nothing else may have, since this sink writes and deletes there.
    pub claims: Vec<PathBuf>,
    /// Whether the sink deletes the old readings that it finds there.
    pub is_pruned: bool,
}

/// A key whose value cannot be used.
#[derive(Debug)]
pub(super) struct KeyFault {
    key: &'static str,
    remedy: String,
}

pub(super) fn require(
    holds: bool,
    key: &'static str,
    remedy: impl Into<String>,
) -> Result<(), KeyFault> {
    if holds { Ok(()) } else { Err(KeyFault { key, remedy: remedy.into() }) }
}

pub(super) fn within<T: PartialOrd + Display>(
    key: &'static str,
    value: Option<T>,
    range: RangeInclusive<T>,
) -> Result<(), KeyFault> {
    let remedy = format!("must be from {} to {}", range.start(), range.end());
    require(value.is_none_or(|value| range.contains(&value)), key, remedy)
}

/// Checks the two keys that every sink with a server has.
pub(super) fn check_server(
    context: &Context,
    url: Option<&Secret>,
    timeout: Option<Duration>,
) -> Result<(), KeyFault> {
    require(url.is_some(), "url", format!("a {} sink needs a `url`", context.sink.kind))?;
    require(timeout != Some(Duration::ZERO), "timeout", "must be above zero")
}

/// The text of a `url` that [`check_server`] has passed.
pub(super) fn read_url(url: Option<&Secret>) -> Result<String, String> {
    url.ok_or("it has no `url`")?.read()
}

/// One sink, as the configuration describes it. Making one has no effect.
#[derive(Debug)]
pub struct Description {
    pub properties: Properties,
    context: Context,
    keys: Box<dyn Kind>,
}

impl Description {
    pub fn resolve(
        config: &Config,
        sink: SinkConfig,
        is_heir: bool,
        field_types: &FieldTypes,
    ) -> Result<Self, ConfigError> {
        let Some((_, read_keys)) = KINDS.iter().find(|(name, _)| *name == sink.kind) else {
            return Err(config.sink_error(&sink, "kind", no_such_kind(&sink.kind)));
        };
        let keys = read_keys(config, &sink)?;
        let data_dir = config.data_dir.clone();
        let context = Context { sink, data_dir, is_heir, field_types: field_types.clone() };
        let properties = keys
            .describe(&context)
            .map_err(|fault| config.sink_error(&context.sink, fault.key, fault.remedy))?;
        Ok(Self { properties, context, keys })
    }

    pub fn config(&self) -> &SinkConfig {
        &self.context.sink
    }

    /// Reads the secrets and makes the sink. It opens no connection and creates no file.
    pub fn build(&self, config: &Config) -> Result<Arc<dyn Sink>, ConfigError> {
        self.keys.build(&self.context).map_err(|cause| config.error(&self.config().table(), cause))
    }

    pub fn archive(&self) -> Option<Box<dyn Archive>> {
        self.keys.archive(&self.context)
    }
}

/// Words the error as that of any other key with a fixed set of values.
fn no_such_kind(given: &str) -> String {
    let names: Vec<_> = KINDS.iter().map(|(name, _)| format!("`{name}`")).collect();
    explain(&format!("unknown variant `{given}`, expected one of {}", names.join(", ")))
}
