//! Times the writes to one sink, to tell a sink that hangs from one that is merely slow.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// No write is overdue before this, however quick the sink has been.
const LEAST_PATIENCE: Duration = Duration::from_millis(1500);
/// A write is overdue once it has taken this many times as long as the slow ones before it.
const OVERDUE_FACTOR: u32 = 3;
/// Each answer takes this share off the time that counts as slow.
const FORGETTING: f64 = 0.125;

#[derive(Default)]
pub(super) struct Attempts(Mutex<State>);

#[derive(Default)]
struct State {
    /// When each write that is under way began, the oldest first.
    under_way: Vec<Instant>,
    /// The time of the slowest write that was answered lately.
    slow: Duration,
}

/// A write that is under way, until this is dropped.
pub(super) struct Attempt<'a> {
    attempts: &'a Attempts,
    began: Instant,
}

impl Attempts {
    pub fn begin(&self) -> Attempt<'_> {
        let mut state = self.0.lock();
        let began = Instant::now();
        state.under_way.push(began);
        Attempt { attempts: self, began }
    }

    /// How long a write may take before the sink counts as hung.
    pub fn patience(&self) -> Duration {
        LEAST_PATIENCE.max(self.0.lock().slow * OVERDUE_FACTOR)
    }

    /// Whether the oldest write that is under way has outlasted that.
    pub fn is_overdue(&self) -> bool {
        let oldest = self.0.lock().under_way.first().copied();
        oldest.is_some_and(|began| began.elapsed() > self.patience())
    }

    /// Whether any write that is under way has not.
    pub fn has_timely(&self) -> bool {
        let newest = self.0.lock().under_way.last().copied();
        newest.is_some_and(|began| began.elapsed() <= self.patience())
    }
}

impl Attempt<'_> {
    pub fn answered(self) {
        let slow = &mut self.attempts.0.lock().slow;
        *slow = self.began.elapsed().max(slow.mul_f64(1.0 - FORGETTING));
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let under_way = &mut self.attempts.0.lock().under_way;
        if let Some(place) = under_way.iter().position(|began| *began == self.began) {
            under_way.remove(place);
        }
    }
}
