//! When the next step is due.

use std::time::Duration;

use super::thresholds::pace::*;

/// Steps come every interval, and early after an alarm. Times count from the controller's start.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Pace {
    interval: Duration,
    last: Duration,
    tick: Duration,
    hurried: bool,
}

impl Pace {
    pub fn new(interval: Duration) -> Self {
        Self { interval, last: Duration::ZERO, tick: interval, hurried: false }
    }

    pub fn due(&self) -> Duration {
        let early = self.last + (self.interval / SHORTEST_SAMPLE).min(Duration::from_secs(1));
        if self.hurried { self.tick.min(early) } else { self.tick }
    }

    pub fn hurry(&mut self) {
        self.hurried = true;
    }

    pub fn set_interval(&mut self, interval: Duration) {
        (self.interval, self.tick) = (interval, self.tick.min(self.last + interval));
    }

    pub fn stepped(&mut self, now: Duration) {
        (self.last, self.hurried) = (now, false);
        if self.tick < now + self.interval / SHORTEST_SAMPLE {
            self.tick = (self.tick + self.interval).max(now + self.interval / 2);
        }
    }
}
