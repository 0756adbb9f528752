//! Times the writes to one sink, to keep them within its [`Window`], and to tell a sink that hangs
//! from one that is merely slow.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::window::{Request, Window};

/// No write is overdue before this, however quick the sink has been.
const LEAST_PATIENCE: Duration = Duration::from_millis(1500);
/// A write is overdue once it has taken this many times as long as the slow ones before it.
const OVERDUE_FACTOR: u32 = 3;
/// Each answer takes this share off the time that counts as slow.
const FORGETTING: f64 = 0.125;

pub(super) struct Attempts {
    state: Mutex<State>,
    ended: Condvar,
}

#[derive(Default)]
struct State {
    /// A sink with no timeout needs none.
    window: Option<Window>,
    is_closed: bool,
    /// When each write that is under way began, the oldest first.
    under_way: Vec<Instant>,
    /// The time of the slowest write that was answered lately.
    slow: Duration,
}

/// A write that is under way, until this is dropped.
pub(super) struct Attempt<'a> {
    attempts: &'a Attempts,
    began: Instant,
    request: Option<Request>,
    /// Whether it had to wait for room in the window.
    pub was_held: bool,
}

/// Why a write may not begin.
pub(super) enum Denial {
    /// It has more readings than the window allows.
    TooLarge,
    Closed,
}

impl Attempts {
    pub fn new(window: Option<Window>) -> Self {
        Self { state: Mutex::new(State { window, ..State::default() }), ended: Condvar::new() }
    }

    /// Waits until the window has room for another request.
    pub fn begin(&self, readings: u32) -> Result<Attempt<'_>, Denial> {
        let mut state = self.state.lock();
        let is_full = |state: &mut State| {
            let room = state.window.as_ref().map_or(usize::MAX, Window::requests);
            state.under_way.len() >= room && !state.is_closed
        };
        let was_held = is_full(&mut state);
        self.ended.wait_while(&mut state, is_full);
        if state.is_closed {
            return Err(Denial::Closed);
        }
        if state.window.as_ref().is_some_and(|window| readings > window.readings()) {
            return Err(Denial::TooLarge);
        }
        let began = Instant::now();
        state.under_way.push(began);
        let at_once = state.under_way.len();
        let request = state.window.as_ref().map(|window| window.send(readings, at_once));
        Ok(Attempt { attempts: self, began, request, was_held })
    }

    /// Lets no more writes begin.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.ended.notify_all();
    }

    /// The most readings that one write may have now.
    pub fn most_readings(&self) -> u32 {
        self.state.lock().window.as_ref().map_or(u32::MAX, Window::readings)
    }

    /// The largest batch worth gathering, if the window bounds that.
    pub fn largest_batch(&self) -> Option<u32> {
        self.state.lock().window.as_ref().map(Window::largest_batch)
    }

    /// How long a write may take before the sink counts as hung.
    pub fn patience(&self) -> Duration {
        LEAST_PATIENCE.max(self.state.lock().slow * OVERDUE_FACTOR)
    }

    /// Whether the oldest write that is under way has outlasted that.
    pub fn is_overdue(&self) -> bool {
        let oldest = self.state.lock().under_way.first().copied();
        oldest.is_some_and(|began| began.elapsed() > self.patience())
    }

    /// Whether any write that is under way has not.
    pub fn has_timely(&self) -> bool {
        let newest = self.state.lock().under_way.last().copied();
        newest.is_some_and(|began| began.elapsed() <= self.patience())
    }
}

impl Attempt<'_> {
    /// `is_stored` is false for a refusal, whose time says nothing of a write's.
    pub fn answered(self, is_stored: bool) {
        let state = &mut *self.attempts.state.lock();
        let took = self.began.elapsed();
        state.slow = took.max(state.slow.mul_f64(1.0 - FORGETTING));
        if is_stored && let (Some(window), Some(request)) = (&mut state.window, self.request) {
            window.answered(request, took);
        }
    }

    /// `failing_for` is the time since the sink began to fail.
    pub fn failed(self, failing_for: Duration) {
        let state = &mut *self.attempts.state.lock();
        if let (Some(window), Some(request)) = (&mut state.window, self.request) {
            window.failed(request, self.began.elapsed(), failing_for);
        }
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let under_way = &mut self.attempts.state.lock().under_way;
        if let Some(place) = under_way.iter().position(|began| *began == self.began) {
            under_way.remove(place);
        }
        self.attempts.ended.notify_all();
    }
}
