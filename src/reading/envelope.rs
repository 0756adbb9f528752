//! What is known of a message apart from its bytes.

use std::net::SocketAddr;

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
    /// Each of those times has the unit that its size suggests.
    pub unit_by_size: bool,
    /// One bad line rejects them all.
    pub all_or_nothing: bool,
    /// It comes from the dead letters, after messages that were sent later.
    pub replayed: bool,
}

/// Who sent a message. What is not known is empty.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Sender {
    pub address: Option<SocketAddr>,
    pub client_id: String,
    /// The credential's name.
    pub credential: String,
}

impl Sender {
    pub fn new(address: Option<SocketAddr>, client_id: &str, credential: String) -> Self {
        // An id may be 16 KiB long, and is copied into each dead letter.
        let client_id = client_id[..client_id.floor_char_boundary(256)].into();
        Self { address, client_id, credential }
    }
}

/// Names a run of readings for ever: the n-th is `(origin, first + n)`. Sinks drop replays by it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Identity {
    /// Drawn at random each time a journal opens, so a lost tail cannot lead to a reused name.
    pub origin: u64,
    pub first: u64,
}

impl std::fmt::Display for Sender {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let named = [("client id", &self.client_id), ("credential", &self.credential)];
        let named = named.into_iter().filter(|(_, name)| !name.is_empty());
        let named = named.map(|(what, name)| format!("{what} {}", super::text::excerpt(name)));
        let parts: Vec<_> = self.address.iter().map(SocketAddr::to_string).chain(named).collect();
        f.write_str(&parts.join(", "))
    }
}
