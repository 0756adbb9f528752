//! Where readings end up. A sink sorts each of its failures into "retry" and "never".

mod blocking;
mod file;
mod http;
mod nats;
mod postgres;
pub mod sqlite;

use std::sync::Arc;
use std::time::Duration;

use crate::config::file::ConfigError;
use crate::config::{Config, SinkKind, Type};
use crate::reading::{Identity, Reading, Readings};
use crate::store::journal::Record;

pub trait Sink: Send + Sync {
    /// Prepares local files at start. An error here ends the program, so an unreachable server
    /// must not be one.
    fn start(&self) -> anyhow::Result<()> {
        Ok(())
    }

    /// Gives one completion thread its connection. It is called again after a retry error.
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError>;
}

pub trait Writer {
    /// Returns `Ok` only when the sink has taken every reading. After an error any of them may
    /// have been stored, and will be written again.
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError>;
}

#[derive(Debug)]
pub enum SinkError {
    /// The same readings may succeed later, perhaps once the operator has acted.
    Retry { cause: String, after: Option<Duration> },
    /// At least one of these readings will always be refused.
    Never { cause: String },
}

impl SinkError {
    pub fn retry(cause: impl ToString) -> Self {
        Self::Retry { cause: cause.to_string(), after: None }
    }

    pub fn never(cause: impl ToString) -> Self {
        Self::Never { cause: cause.to_string() }
    }
}

/// Readings with consecutive identities: a journal record, or a part of one.
#[derive(Debug, Clone, Copy)]
pub struct Run<'a> {
    pub identity: Identity,
    pub count: u32,
    pub bytes: &'a [u8],
}

impl<'a> Run<'a> {
    pub fn of(record: &'a Record) -> Self {
        Self { identity: record.identity, count: record.block.count, bytes: &record.block.bytes }
    }

    pub fn readings(&self) -> Readings<'a> {
        Readings(self.bytes)
    }

    /// Each reading with its sequence number.
    pub fn numbered(&self) -> impl Iterator<Item = (i64, Reading<'a>)> + use<'a> {
        let first = self.identity.first as i64;
        self.readings()
            .enumerate()
            .map(move |(index, reading)| (first.wrapping_add(index as i64), reading))
    }

    pub fn halves(&self) -> [Self; 2] {
        let count = self.count / 2;
        let length =
            self.readings().take(count as usize).map(|reading| reading.encoded().len()).sum();
        let (front, back) = self.bytes.split_at(length);
        let later =
            Identity { first: self.identity.first.wrapping_add(count.into()), ..self.identity };
        [
            Self { count, bytes: front, ..*self },
            Self { identity: later, count: self.count - count, bytes: back },
        ]
    }
}

/// Builds a type's sink and reads its secrets. It opens no connection and creates no file.
pub fn configure(config: &Config, of: &Type) -> Result<Arc<dyn Sink>, ConfigError> {
    fn shared(sink: impl Sink + 'static) -> Arc<dyn Sink> {
        Arc::new(sink)
    }
    let sink = match of.sink.kind {
        SinkKind::Sqlite => Ok(shared(sqlite::Sqlite::new(config.sink_path(of), of))),
        SinkKind::File => Ok(shared(file::Files::new(config.sink_path(of), of))),
        SinkKind::Http => http::Http::new(of).map(shared),
        SinkKind::Postgres => postgres::Postgres::new(of).map(shared),
        SinkKind::Nats => nats::Nats::new(of).map(shared),
        SinkKind::Discard => Ok(shared(Discard)),
    };
    sink.map_err(|cause| config.error(&["types", &of.name, "sink"], cause))
}

struct Discard;

impl Sink for Discard {
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        Ok(Box::new(Self))
    }
}

impl Writer for Discard {
    fn write(&mut self, _: &[Run<'_>]) -> Result<(), SinkError> {
        Ok(())
    }
}
