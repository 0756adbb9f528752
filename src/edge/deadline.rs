//! Tells an idle or slow client from a live one, without touching a timer on each read.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

/// A message that has begun must keep up this pace, give or take the slow timeout.
const LEAST_BYTES_A_SECOND: f64 = 1024.0;

pub(super) struct Deadline {
    idle: Duration,
    slow: Duration,
    at: Instant,
    in_message: bool,
    /// Never later than `at`, and set again only when it rings.
    timer: Pin<Box<Sleep>>,
}

impl Deadline {
    /// A new client has `slow` to say its first word.
    pub fn new(idle: Duration, slow: Duration) -> Self {
        let timer = Box::pin(sleep(slow.min(idle)));
        Self { idle, slow, at: timer.deadline(), in_message: false, timer }
    }

    pub fn set_idle(&mut self, idle: Duration) {
        self.idle = idle;
        self.rest();
        self.timer.as_mut().reset(Instant::now() + idle.min(self.slow));
    }

    /// The client owes nothing now.
    #[inline]
    pub fn rest(&mut self) {
        (self.at, self.in_message) = (Instant::now() + self.idle, false);
    }

    /// The client has sent `bytes` of a message that is not yet whole.
    pub fn progress(&mut self, bytes: usize) {
        let latest = Instant::now() + self.slow.min(self.idle);
        let earned = self.at + Duration::from_secs_f64(bytes as f64 / LEAST_BYTES_A_SECOND);
        self.at =
            if std::mem::replace(&mut self.in_message, true) { earned.min(latest) } else { latest };
    }

    /// The wait so far was ours, so it starts afresh.
    pub fn excuse(&mut self) {
        self.at =
            Instant::now() + if self.in_message { self.slow.min(self.idle) } else { self.idle };
    }

    pub fn in_message(&self) -> bool {
        self.in_message
    }

    #[inline]
    pub fn poll_passed(&mut self, context: &mut Context<'_>) -> Poll<()> {
        loop {
            ready!(self.timer.as_mut().poll(context));
            let now = Instant::now();
            if self.at <= now {
                return Poll::Ready(());
            }
            self.timer.as_mut().reset(self.at.min(now + self.slow.min(self.idle)));
        }
    }
}
