//! Uplinks carried by mobile relays, after Yasodharan, Sukumaran and Singh.
//!
//! A source hands K copies of each message to N relays, each of which holds one copy until it
//! meets the destination. Any two nodes meet at rate β. A busy relay takes two meetings for each
//! copy, so the source's queue is stable below Nβ/(2K) messages a second.

use serde::{Deserialize, Serialize};

use crate::model::ModelError;
use crate::model::queue::check;

pub const MOST_COPIES: usize = 200;

/// What happens when the source itself meets the destination.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Direct {
    /// They never meet.
    #[default]
    Never,
    /// It hands over one copy.
    OneCopy,
    /// It delivers the message and discards the copies that are left.
    Discard,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Uplink {
    pub arrival_rate: f64,
    pub meeting_rate: f64,
    pub relays: usize,
    pub copies: usize,
    pub direct: Direct,
}

/// The arrival rates between which the source's queue turns unstable. Mostly they are equal.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Limit {
    pub stable_below: f64,
    pub unstable_above: f64,
}

impl Uplink {
    pub fn check(&self) -> Result<(), ModelError> {
        check("arrival_rate", self.arrival_rate, 1e-9..=1e9)?;
        check("meeting_rate", self.meeting_rate, 1e-9..=1e9)?;
        check("relays", self.relays as f64, 1.0..=100_000.0)?;
        check("copies", self.copies as f64, 1.0..=MOST_COPIES as f64)
    }

    pub fn limit(&self) -> Limit {
        let copies = self.copies as f64;
        let with = |extra: f64| (self.relays as f64 + extra) * self.meeting_rate / (2.0 * copies);
        let (least, most) = match self.direct {
            Direct::Never => (0.0, 0.0),
            Direct::OneCopy => (2.0, 2.0),
            Direct::Discard => (2.0, 2.0 * copies),
        };
        Limit { stable_below: with(least), unstable_above: with(most) }
    }

    /// Whether [`Self::queueing_delay`] is exact.
    pub fn is_exact(&self) -> bool {
        self.relays == 1 && self.direct == Direct::Never
    }

    /// The mean time until a message's last copy leaves the source, if stability is certain.
    pub fn queueing_delay(&self) -> Option<f64> {
        // M/G/1, where a message takes 2K exponential steps.
        let (rate, steps) = (self.arrival_rate, 2.0 * self.copies as f64);
        let mean = 1.0 / self.limit().stable_below;
        let step = mean / steps;
        let square = |steps: f64| steps * (steps + 1.0) * step * step;
        let spare = 1.0 - rate * mean;
        if spare < 1e-9 {
            return None;
        }
        let wait = rate * square(steps) / (2.0 * spare);
        if !self.is_exact() {
            return Some(wait + mean);
        }
        // A message that finds the source idle may find the relay free, and save one step.
        let free = self.meeting_rate / (self.meeting_rate + rate);
        let first = mean - free * step;
        let shorter = free * (square(steps - 1.0) - square(steps));
        Some(wait + (2.0 * first + rate * shorter) / (2.0 * (spare + rate * first)))
    }
}
