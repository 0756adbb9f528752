//! Tells the retained copies that a subscription brings from messages that are new.
//!
//! A bridge subscribes at each connect, since a broker may keep a session and lose its filters.
//! In MQTT 3 that brings every retained message again. RETAIN alone does not mark those, as some
//! brokers also set it on what they queued. So the queue is drained first, and then one message a
//! topic is skipped, only if its payload is known to be stored.
//!
//! No packet ends the queue or the download. Both are judged in rounds, each ended by a ping's answer.

use foldhash::HashSet;

use crate::store::bridges::{BridgeState, Digest, MOST_TOPICS};

/// Rounds that bring no retained message, after which none is expected.
const CALM_ROUNDS: u32 = 10;
/// A queue that never drains must not keep the bridge from subscribing.
const MOST_DRAINING_ROUNDS: u32 = 100;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Draining,
    Downloading,
    Live,
}

#[derive(Default)]
pub(super) struct Retained {
    pub phase: Phase,
    /// The topics whose retained message has come in this download.
    copied: HashSet<i64>,
    /// Whether this round has brought any message, and any retained one.
    brought: (bool, bool),
    calm: u32,
    rounds: u32,
}

impl Retained {
    pub fn enter(&mut self, phase: Phase) {
        *self = Self { phase, ..Self::default() };
    }

    /// Whether a message only repeats what is stored.
    pub fn is_copy(&mut self, digest: Digest, state: &BridgeState) -> bool {
        let is_first = match self.phase {
            Phase::Live => return false,
            Phase::Draining => digest.retain,
            Phase::Downloading => {
                digest.retain && self.copied.len() < MOST_TOPICS && self.copied.insert(digest.topic)
            }
        };
        self.brought = (true, self.brought.1 || is_first);
        is_first && self.phase == Phase::Downloading && state.has_stored(digest)
    }

    /// Ends a round, and returns whether the phase is over. While `owing` acknowledgements, the
    /// broker's silence means nothing.
    pub fn end_round(&mut self, owing: bool) -> bool {
        let (any, retained) = std::mem::take(&mut self.brought);
        self.calm = if retained { 0 } else { self.calm + u32::from(any || !owing) };
        self.rounds += 1;
        let is_drained = !any && !owing || self.rounds >= MOST_DRAINING_ROUNDS;
        self.calm >= CALM_ROUNDS || self.phase == Phase::Draining && is_drained
    }
}
