//! Where readings end up. A sink says of each failure whether the readings may be to blame.
//!
//! A sink's life has these steps, and only those from `start` on may touch data:
//!
//! ```text
//! describe ─▶ build ─▶ probe ─▶ start ─▶ writes and upkeep ─▶ interrupt ─▶ stop
//! ```
//!
//! A sink starts no thread that acts on data. The pipeline runs its writers and its upkeep, and so
//! can tell when they have ended.

mod blocking;
mod columns;
mod discard;
mod file;
mod http;
mod kind;
mod local;
mod nats;
mod postgres;
mod run;
mod sqlite;
mod warnings;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use serde::Deserialize;

pub use kind::{Description, LocalFiles, Properties};
pub use local::{Obstacle, probe_folder};
pub use run::Run;

use crate::net::nats::Stream;
use crate::reading::{Block, Nanos, Reading};
use crate::store::clock::Clock;

/// How long a server has to answer, unless the sink sets `timeout`.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

pub trait Sink: Send + Sync {
    /// Finds what would keep its local files from being used. It reaches no server.
    fn probe(&self) -> Result<(), Obstacle> {
        Ok(())
    }

    /// Creates its local files. If that fails, so will the writes, until the cause is gone.
    fn start(&self) -> Result<(), SinkError> {
        Ok(())
    }

    /// The work that it needs between writes, if any. Only the daemon asks for this, and only while
    /// the sink's configuration is in force.
    fn upkeep(&self, _services: Services) -> Option<Box<dyn Upkeep>> {
        None
    }

    /// Gives one completion thread its connection. It is called again after a retry error.
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError>;

    /// Makes the writes that are under way fail soon, and all later ones at once.
    fn interrupt(&self) {}

    /// Leaves local files whole, once the last batch is written.
    fn stop(&self) {}

    /// Tries the sink as far as it can without creating or storing anything, and says what it found.
    fn check(&self) -> Result<String, SinkError> {
        self.connect().map(|_| "ready".into())
    }

    /// What needs the operator's attention, though writes succeed.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// Whether what it is given would come back through a source that reads `stream`.
    fn feeds(&self, _stream: &Stream) -> bool {
        false
    }
}

pub trait Writer {
    /// Returns `Ok` only when the sink has taken every reading. After an error any of them may
    /// have been stored, and will be written again.
    fn write(&mut self, runs: &[Run<'_>]) -> Result<(), SinkError>;
}

/// A sink's work between writes, such as retention.
pub trait Upkeep: Send {
    /// Does a short piece of the work, and returns how long to rest before the next.
    fn step(&mut self) -> Duration;

    /// Called once, after the last step.
    fn finish(&mut self) {}
}

/// What the daemon lends to an upkeep.
pub struct Services {
    pub clock: Arc<Clock>,
    /// Counts the readings that it deletes.
    pub deleted: IntCounter,
}

/// Reads back what a sink has stored, whether or not a daemon is writing it.
pub trait Archive {
    /// Where the readings are, for a message.
    fn location(&self) -> String;

    /// Visits the readings within `times` in time order, for as long as `visit` wants more. Returns
    /// false if the store has not been created.
    fn export(
        &self,
        times: RangeInclusive<Nanos>,
        visit: &mut dyn FnMut(Reading<'_>) -> anyhow::Result<bool>,
    ) -> anyhow::Result<bool>;

    /// Up to `most` readings of the series of `last`, from it backwards.
    fn recent(&self, last: Reading<'_>, most: usize) -> anyhow::Result<Block>;
}

#[derive(Debug, thiserror::Error)]
pub enum SinkError {
    /// The same readings may succeed later, perhaps once the operator has acted.
    #[error("{cause}")]
    Retry { cause: String, after: Option<Duration> },
    /// Some of the readings must wait, and the others are stored. Later batches may go first, so
    /// only a sink to which a repeat is harmless may say this.
    #[error("{cause}")]
    Postponed { cause: String },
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

    fn interrupted() -> Self {
        Self::retry("the sink has been stopped")
    }
}

/// How the `http` and `file` sinks write a reading.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum TextFormat {
    Line,
    #[serde(alias = "jsonl")]
    Json,
}
