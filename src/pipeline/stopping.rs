//! Stops sinks, for a reload or a shutdown.
//!
//! Senders wait meanwhile, and whatever is not delivered is safe in the journal. So a sink is waited
//! for only while that may empty its backlog, or spare it a repeated batch.

use std::time::{Duration, Instant};

use super::Branch;
use super::threads::wait_until;

/// A sink that has failed for this long is not waited for.
const FAILING_FOR: Duration = Duration::from_secs(1);
/// Interrupted writes end at once, unless they are in a system call that cannot be interrupted.
const AFTER_INTERRUPTION: Duration = Duration::from_millis(500);

/// Delivers until `drained_by`, and lets the writes in hand go on until `finished_by`.
pub(super) fn stop(branches: &[&Branch], drained_by: Instant, finished_by: Instant) {
    branches.iter().for_each(|branch| branch.end_upkeep());
    let drains: Vec<_> = branches.iter().map(|branch| Drain::begin(branch)).collect();
    wait_until(drained_by, || {
        branches.iter().for_each(|branch| branch.dispatcher.flush());
        drains.iter().all(|drain| !drain.may_end_by(drained_by))
    });
    branches.iter().for_each(|branch| branch.halt());
    wait_until(finished_by, || branches.iter().all(|branch| !branch.is_write_worth_waiting_for()));
    branches.iter().for_each(|branch| branch.sink().interrupt());
    let deadline = Instant::now() + AFTER_INTERRUPTION;
    branches.iter().for_each(|branch| branch.close(deadline));
}

/// Follows one sink's last backlog.
struct Drain<'a> {
    branch: &'a Branch,
    began: Instant,
    backlog: u64,
}

impl<'a> Drain<'a> {
    fn begin(branch: &'a Branch) -> Self {
        Self { branch, began: Instant::now(), backlog: branch.backlog() }
    }

    /// Whether there is a backlog that the sink may yet take by `deadline`.
    fn may_end_by(&self, deadline: Instant) -> bool {
        let left = self.branch.backlog();
        let attempts = self.branch.attempts();
        let is_down = self.branch.failure().is_some_and(|(_, since)| since.elapsed() > FAILING_FOR);
        if left == 0 || is_down || attempts.is_overdue() {
            return false;
        }
        let watched = self.began.elapsed();
        if watched < attempts.patience() {
            return true;
        }
        let rate = self.backlog.saturating_sub(left) as f64 / watched.as_secs_f64();
        let time_left = deadline.saturating_duration_since(Instant::now());
        rate * time_left.as_secs_f64() >= left as f64
    }
}
