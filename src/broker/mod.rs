//! MQTT's sessions and routing, as a state machine with no I/O and no clock.
//!
//! Whatever must outlast the process is a [`Change`]. Its owner saves those in order, and gives them
//! back to [`Broker::apply`] at the next start.

mod change;
mod delivery;
mod message;
mod queue;
mod retained;
mod routing;
mod session;
mod tree;

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

pub use change::{Change, Unsaved};
pub use delivery::Outgoing;
pub use message::{Message, Publication, Will};
pub use queue::Entry;
pub use session::{Bell, ClientKey, Principal, Receipt, SessionId, Stamp};

use crate::net::mqtt::filter::Options;
use crate::reading::Nanos;
use retained::Retained;
use session::Session;
use tree::Tree;

const SECOND: Nanos = 1_000_000_000;

/// In bytes of memory.
#[derive(Debug, Clone, Copy)]
pub struct Bounds {
    /// With their subscriptions and wills.
    pub sessions: usize,
    pub one_queue: usize,
    pub all_queues: usize,
    pub retained: usize,
}

/// Why something was dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Loss {
    Forbidden,
    NoSubscriber,
    QueueFull,
    Expired,
    TooLarge,
    RetainedFull,
    SessionEvicted,
    SessionEnded,
}

impl Loss {
    pub const NAMES: [&str; 8] = [
        "forbidden",
        "no_subscriber",
        "queue_full",
        "expired",
        "too_large",
        "retained_full",
        "session_evicted",
        "session_ended",
    ];
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub sessions: usize,
    pub session_bytes: usize,
    pub subscriptions: usize,
    pub retained: usize,
    pub retained_bytes: usize,
    pub queued: usize,
    pub queued_bytes: usize,
}

/// What has happened since it was last taken.
#[derive(Debug, Default)]
pub struct Counts {
    pub delivered: u64,
    pub lost: [u64; Loss::NAMES.len()],
    /// The last session whose queue was full.
    pub overrun: Option<SessionId>,
}

impl Counts {
    #[inline]
    pub fn lose(&mut self, loss: Loss) {
        self.lost[loss as usize] += 1;
    }
}

pub struct Broker {
    pub unsaved: Unsaved,
    pub counts: Counts,
    bounds: Bounds,
    sessions: HashMap<SessionId, Session>,
    by_key: HashMap<Arc<ClientKey>, SessionId>,
    /// When an absent client's will is due, or else its session ends.
    alarms: BTreeSet<(Nanos, SessionId)>,
    /// How many sessions have no connection.
    absent: usize,
    tree: Tree,
    retained: Retained,
    totals: Totals,
    /// Numbers both sessions and queued messages.
    last_number: u64,
    /// The message that the changes being applied refer to.
    current: Option<Arc<Message>>,
    matched: Vec<(SessionId, Options)>,
}

impl Broker {
    pub fn new(bounds: Bounds) -> Self {
        Self {
            bounds,
            unsaved: Unsaved::default(),
            counts: Counts::default(),
            sessions: HashMap::default(),
            by_key: HashMap::default(),
            alarms: BTreeSet::new(),
            absent: 0,
            tree: Tree::default(),
            retained: Retained::default(),
            totals: Totals::default(),
            last_number: 0,
            current: None,
            matched: Vec::new(),
        }
    }

    pub fn totals(&self) -> Totals {
        let (retained, retained_bytes) = self.retained.size();
        Totals { sessions: self.sessions.len(), retained, retained_bytes, ..self.totals }
    }
}
