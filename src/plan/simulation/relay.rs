//! Messages from a source through mobile relays, one meeting at a time.

use rand::Rng;
use rand::rngs::SmallRng;
use serde::Serialize;

use super::parts::{Agenda, exponential};
use super::{Effort, Estimate, WARM_UP};
use crate::plan::models::relay::{Direct, Uplink};

/// Mean delays, in seconds.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Delays {
    /// From a message's arrival until its last copy leaves the source.
    pub queueing: Estimate,
    /// From its first copy leaving until any copy reaches the destination.
    pub delivery: Estimate,
    /// From its arrival until any copy reaches the destination.
    pub end_to_end: Estimate,
}

pub fn delays(uplink: &Uplink, effort: Effort) -> Delays {
    let messages = messages(uplink, effort);
    let runs = effort.runs(|rng| {
        let carrying = uplink.arrival_rate * uplink.copies as f64 / uplink.meeting_rate;
        let mut source = Source::new(uplink, carrying, rng);
        let (mut arrival, mut sums) = (0.0, [0.0; 3]);
        for message in -((messages as f64 * WARM_UP) as i64)..messages {
            arrival += exponential(rng, uplink.arrival_rate);
            source.now = source.now.max(arrival);
            let (first, delivered) = source.send(rng);
            if message >= 0 {
                sums[0] += source.now - arrival;
                sums[1] += delivered - first;
                sums[2] += delivered - arrival;
            }
        }
        sums.map(|sum| sum / messages as f64)
    });
    let [queueing, delivery, end_to_end] = [0, 1, 2].map(|at| Estimate::over(&runs, |run| run[at]));
    Delays { queueing, delivery, end_to_end }
}

/// The messages a second that leave a source whose queue never empties.
pub fn limit(uplink: &Uplink, effort: Effort) -> Estimate {
    let messages = messages(uplink, effort);
    let runs = effort.runs(|rng| {
        let mut source = Source::new(uplink, uplink.relays as f64, rng);
        (0..messages).for_each(|_| _ = source.send(rng));
        messages as f64 / source.now
    });
    Estimate::over(&runs, |rate| *rate)
}

/// A copy counts as a job.
fn messages(uplink: &Uplink, effort: Effort) -> i64 {
    (effort.jobs_a_run() / uplink.copies as f64).max(200.0) as i64
}

struct Source<'a> {
    uplink: &'a Uplink,
    now: f64,
    /// When each relay that holds a copy will meet the destination.
    carrying: Agenda,
}

impl<'a> Source<'a> {
    /// Starts with some relays loaded, since a large fleet would take the whole run to fill.
    fn new(uplink: &'a Uplink, loaded: f64, rng: &mut SmallRng) -> Self {
        let mut carrying = Agenda::new();
        for _ in 0..(loaded as usize).min(uplink.relays / 2) {
            carrying.add(exponential(rng, uplink.meeting_rate), ());
        }
        Self { uplink, now: 0.0, carrying }
    }

    /// Hands over one message. Returns when its first copy left and when the first arrived.
    fn send(&mut self, rng: &mut SmallRng) -> (f64, f64) {
        let (mut first, mut delivered) = (f64::INFINITY, f64::INFINITY);
        for _ in 0..self.uplink.copies {
            let direct = self.meet(rng);
            first = first.min(self.now);
            if direct {
                delivered = delivered.min(self.now);
                if self.uplink.direct == Direct::Discard {
                    break;
                }
            } else {
                let arrives = self.now + exponential(rng, self.uplink.meeting_rate);
                self.carrying.add(arrives, ());
                delivered = delivered.min(arrives);
            }
        }
        (first, delivered)
    }

    /// Waits for someone who can take a copy. True if that is the destination.
    fn meet(&mut self, rng: &mut SmallRng) -> bool {
        loop {
            let free = self.uplink.relays - self.carrying.len();
            let takers = free + usize::from(self.uplink.direct != Direct::Never);
            let meeting = match takers {
                0 => f64::INFINITY,
                _ => self.now + exponential(rng, takers as f64 * self.uplink.meeting_rate),
            };
            // Meetings have no memory, so the draw can be made again when a relay comes free.
            match self.carrying.due(meeting) {
                Some((freed, ())) => self.now = self.now.max(freed),
                None => {
                    self.now = meeting;
                    return rng.random_range(0..takers) == free;
                }
            }
        }
    }
}
