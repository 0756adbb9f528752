//! Where readings end up. A sink says of each failure whether the readings may be to blame.

mod blocking;
mod columns;
mod file;
mod http;
mod nats;
mod postgres;
pub mod sqlite;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::config::file::ConfigError;
use crate::config::{Config, SinkKind, Type};
use crate::reading::{Block, Identity, Reading, Readings};
use crate::store::journal::Record;

pub trait Sink: Send + Sync {
    /// Prepares local files at start. An error here ends the program, so an unreachable server
    /// must not be one.
    fn start(&self) -> anyhow::Result<()> {
        Ok(())
    }

    /// Leaves local files whole, once the last batch is written.
    fn stop(&self) {}

    /// Gives one completion thread its connection. It is called again after a retry error.
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError>;

    /// Tries the sink as far as it can without creating or storing anything, and says what it found.
    fn check(&self) -> Result<String, SinkError> {
        self.connect().map(|_| "ready".into())
    }
}

pub trait Writer {
    /// Returns `Ok` only when the sink has taken every reading. After an error any of them may
    /// have been stored, and will be written again.
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError>;
}

#[derive(Debug, thiserror::Error)]
pub enum SinkError {
    /// The same readings may succeed later, perhaps once the operator has acted.
    #[error("{cause}")]
    Retry { cause: String, after: Option<Duration> },
    /// The sink blames the readings. One that is set up wrongly says so of any, so the pipeline
    /// finds out by experiment.
    #[error("{cause}")]
    Refused { cause: String },
    /// One of these readings cannot be written in the sink's format at all.
    #[error("{cause}")]
    Never { cause: String },
}

impl SinkError {
    pub fn retry(cause: impl ToString) -> Self {
        Self::Retry { cause: cause.to_string(), after: None }
    }

    pub fn refused(cause: impl ToString) -> Self {
        Self::Refused { cause: cause.to_string() }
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

    /// The first `count` readings, and the rest.
    pub fn split_at(&self, count: u32) -> [Self; 2] {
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

    /// One of its readings, alone.
    pub fn single(&self, index: u32) -> Self {
        self.split_at(index)[1].split_at(1)[0]
    }

    pub fn to_record(self) -> Record {
        let block = Block { bytes: self.bytes.into(), count: self.count };
        Record { identity: self.identity, block, ..Record::default() }
    }
}

/// Ways in which a server may lose readings, and which its operator may have chosen.
#[derive(Clone)]
struct Warnings {
    type_name: String,
    logged: Arc<Mutex<Vec<String>>>,
}

impl Warnings {
    fn of(of: &Type) -> Self {
        Self { type_name: of.label(), logged: Arc::default() }
    }

    /// Logs those that are news.
    fn log(&self, found: &[String]) {
        let mut logged = self.logged.lock();
        for cause in found.iter().filter(|cause| !logged.contains(cause)) {
            tracing::warn!(r#type = self.type_name, cause, "the sink may lose or repeat readings");
        }
        found.clone_into(&mut logged);
    }

    fn after(finding: &str, found: &[String]) -> String {
        found.iter().fold(finding.into(), |text, warning| format!("{text}; warning: {warning}"))
    }
}

/// Whether a file or folder can be written, or else created.
fn check_path(path: &Path) -> Result<String, SinkError> {
    let whole = Path::new(".").join(path);
    let nearest = whole.ancestors().find(|path| path.exists()).unwrap_or(&whole);
    let is_there = nearest == whole;
    if !is_there && !nearest.is_dir() {
        return Err(SinkError::retry(format!("{} is not a folder", nearest.display())));
    }
    rustix::fs::access(nearest, rustix::fs::Access::WRITE_OK).map_err(|error| {
        SinkError::retry(format!("cannot write to {}: {error}", nearest.display()))
    })?;
    Ok(format!(
        "{} {}",
        path.display(),
        if is_there { "can be written" } else { "will be created" }
    ))
}

/// Builds a branch's sink and reads its secrets. It opens no connection and creates no file.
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
    sink.map_err(|cause| config.error(&of.sink_table(), cause))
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
