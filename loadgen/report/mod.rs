//! The result of a run. These types are the JSON that `--json` prints.

mod plot;
pub mod text;

use std::ops::AddAssign;

use serde::Serialize;

use crate::verify::Verification;

/// Rates count messages a second, but for `readings_rate`.
#[derive(Debug, Serialize)]
pub struct Report {
    pub target: String,
    /// The value of the readings' tag `run`.
    pub run: String,
    pub connections: usize,
    /// The messages in flight on each connection of a closed loop.
    pub closed_loop: Option<usize>,
    /// Without acknowledgements, a message is complete once it is written.
    pub acknowledges: bool,
    pub batch: u32,
    /// When the first message could be sent, in seconds since 1970.
    pub started: f64,
    /// From the start to the last answer.
    pub seconds: f64,
    pub messages: Counts,
    pub offered_rate: f64,
    pub achieved_rate: f64,
    pub readings_rate: f64,
    pub latency_ms: Option<Latency>,
    pub refusals: Vec<Cause>,
    pub connection_errors: Vec<Cause>,
    pub types: Vec<TypeReport>,
    pub generator: Generator,
    pub warnings: Vec<String>,
    pub verification: Option<Verification>,
    pub timeline: Vec<Slice>,
}

/// Each offered message ends in one of the last six.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub offered: u64,
    pub sent: u64,
    pub acknowledged: u64,
    /// Handed to the kernel, in a protocol that has no acknowledgement.
    pub written: u64,
    pub refused: u64,
    /// In flight when its connection broke.
    pub lost: u64,
    /// In flight when the run ended.
    pub unanswered: u64,
    /// No connection ever had room for it.
    pub unsent: u64,
}

impl Counts {
    pub fn completed(&self) -> u64 {
        self.acknowledged + self.written
    }

    pub fn failed(&self) -> u64 {
        self.refused + self.lost + self.unanswered + self.unsent
    }

    pub fn share(&self, count: u64) -> f64 {
        count as f64 / self.offered.max(1) as f64
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.offered += other.offered;
        self.sent += other.sent;
        self.acknowledged += other.acknowledged;
        self.written += other.written;
        self.refused += other.refused;
        self.lost += other.lost;
        self.unanswered += other.unanswered;
        self.unsent += other.unsent;
    }
}

/// In milliseconds.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

#[derive(Debug, Serialize)]
pub struct Cause {
    pub cause: String,
    pub count: u64,
}

#[derive(Debug, Serialize)]
pub struct TypeReport {
    pub name: String,
    pub messages: Counts,
    pub achieved_rate: f64,
    pub latency_ms: Option<Latency>,
}

#[derive(Debug, Serialize)]
pub struct Generator {
    /// The share of one core that it used.
    pub cpu: f64,
    /// How long after a message was due the generator came to it.
    pub lateness_p99_ms: f64,
    /// Messages that had to wait for a connection with room.
    pub held: u64,
    /// Whether the figures say more about the generator than about the server.
    pub bottleneck: bool,
}

#[derive(Debug, Clone, Serialize)]
pub struct Slice {
    /// When the slice ended.
    pub seconds: f64,
    pub offered_rate: f64,
    pub achieved_rate: f64,
    pub failed_rate: f64,
    /// Of the answers that came in this slice.
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
    /// Messages that are due and not yet answered.
    pub outstanding: u64,
    pub disconnected: usize,
}

impl Report {
    /// Looks for signs that the generator limited the run.
    pub fn diagnose(&mut self) {
        let Generator { cpu, lateness_p99_ms: lateness, held, .. } = self.generator;
        let p99 = self.latency_ms.map_or(0.0, |latency| latency.p99);
        let late = lateness > 2.0 && lateness > p99 / 2.0;
        self.generator.bottleneck |= cpu > 0.9 || late;
        if self.generator.bottleneck {
            let behind = format!(" and ran up to {} behind its schedule", text::millis(lateness));
            self.warnings.push(format!(
                "the generator was the bottleneck: it used {:.0}% of a core{}; \
                 give it a core of its own, or run several",
                cpu * 100.0,
                if late { &behind } else { "" }
            ));
        }
        if self.messages.share(held) > 0.01 {
            self.warnings.push(format!(
                "{:.0}% of the messages waited for a connection with room, and that wait counts \
                 as latency; if the server can take more at once, raise --connections or --window",
                self.messages.share(held) * 100.0
            ));
        }
    }
}
