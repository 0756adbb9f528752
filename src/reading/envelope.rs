//! What is known of a message apart from its bytes.

use super::Nanos;
use super::time::Precision;

#[derive(Debug, Clone, Copy)]
pub struct Envelope {
    pub via: Via,
    pub arrival: Nanos,
    pub framing: Framing,
}

/// What a message's address is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Via {
    Topic,
    Database,
    Type,
    /// A type, and the payload is a block of readings that have been decoded before.
    Readings(Identity),
}

impl Via {
    pub fn name(self) -> &'static str {
        match self {
            Self::Topic => "topic",
            Self::Database => "database",
            Self::Type => "type",
            Self::Readings(_) => "readings",
        }
    }
}

/// How a sender said its bytes are to be read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Framing {
    pub gzip: bool,
    /// The payload was past the limit, and has been left out.
    pub oversize: bool,
    /// It came by an InfluxDB route, where `auto` means line protocol.
    pub influx: bool,
    /// The unit of line protocol's times, when it overrides the type's.
    pub precision: Option<Precision>,
}

/// Names a run of readings for ever: the n-th is `(origin, first + n)`. Sinks drop replays by it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Identity {
    /// Drawn at random each time a journal opens, so a lost tail cannot lead to a reused name.
    pub origin: u64,
    pub first: u64,
}
