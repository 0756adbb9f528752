//! Finds out how many jobs a sink serves at once.
//!
//! Past that number, more threads only lengthen each job. A sink that has just become slower looks
//! the same, so a suspicion is put to the test: the pool shrinks, and if its throughput stays, the
//! threads were useless. By Little's law the number is the best throughput times the service time
//! below the limit.

use super::estimator::{Estimator, Sink};
use super::window::Tally;

/// Threads for each job that the sink serves, so that an error in the estimate costs no throughput.
const MARGIN: f64 = 1.12;
/// A probe tries this many times the threads.
const PROBE: f64 = 1.4;
/// The range of intervals between probes.
const FIRST_WAIT: f64 = 20.0;
const LONGEST_WAIT: f64 = 160.0;
/// A pool this busy would use more threads.
const SATURATED: f64 = 0.9;

/// All times are counted in intervals.
#[derive(Debug, Clone, Default)]
pub(super) struct SinkLimit {
    state: State,
    /// The samples that ran wholly at the present size, and when the first of them ended.
    trial: Tally,
    began: f64,
}

#[derive(Debug, Clone, Copy, Default)]
enum State {
    #[default]
    Open,
    /// The pool has grown, and what that bought is not yet known.
    Grown {
        before: Point,
    },
    /// The pool has shrunk, to see whether it keeps the throughput of `best`.
    Testing {
        size: usize,
        best: Point,
        descending: bool,
        confirmed: bool,
    },
    Limited {
        size: usize,
        probe_at: f64,
        wait: f64,
    },
    Probing {
        size: usize,
        before: Point,
        wait: f64,
    },
}

/// How the pool ran at one size.
#[derive(Debug, Clone, Copy)]
struct Point {
    threads: usize,
    throughput: f64,
    service_time: f64,
    /// The relative standard error of both.
    error: f64,
}

impl Point {
    fn of(tally: &Tally, threads: usize) -> Self {
        let (throughput, service_time) = (tally.throughput(), tally.service_time());
        // Jobs that queue inside the sink take similar times, but are no more independent for it.
        let error = tally.service_error().max(tally.jobs().max(1.0).sqrt().recip()).max(0.01);
        Self { threads, throughput, service_time, error }
    }

    fn slowest(&self) -> f64 {
        self.service_time * (1.0 + self.error)
    }

    /// The threads that give `throughput` if jobs take as long as they did here.
    fn threads_for(&self, throughput: f64) -> usize {
        (MARGIN * throughput * self.slowest()).ceil() as usize
    }
}

impl SinkLimit {
    /// The most threads worth having.
    pub fn limit(&self) -> Option<usize> {
        match self.state {
            State::Open | State::Grown { .. } => None,
            State::Testing { size, .. }
            | State::Limited { size, .. }
            | State::Probing { size, .. } => Some(size),
        }
    }

    pub fn is_probing(&self) -> bool {
        matches!(self.state, State::Probing { .. })
    }

    /// Until growth is judged, a longer service time may be its effect, and justifies no more.
    pub fn longest_service(&self) -> f64 {
        match self.state {
            State::Grown { before } => before.service_time * (1.5 * before.error).exp(),
            _ => f64::INFINITY,
        }
    }

    pub fn resized(&mut self, estimator: &Estimator, to: usize) {
        self.trial = Tally::default();
        let last = &estimator.last;
        let now = Point {
            throughput: last.throughput(),
            ..Point::of(estimator.service(), estimator.threads)
        };
        // A sample in which the sink slowed down mixes two service times.
        let mixed = estimator.service_changed.is_some_and(|before| now.throughput < 0.8 * before);
        self.state = match self.state {
            State::Open | State::Grown { .. } if to < now.threads || mixed => State::Open,
            State::Grown { before } if before.slowest() < now.slowest() => return,
            State::Open | State::Grown { .. } if now.throughput > 0.0 => {
                State::Grown { before: now }
            }
            other => other,
        };
    }

    /// Takes the latest sample. `straddlers` of its jobs began at another size.
    pub fn observe(&mut self, now: f64, estimator: &Estimator, straddlers: f64, failures: bool) {
        let last = estimator.last;
        if estimator.sink != Sink::Working || failures || straddlers > 0.25 * last.jobs() {
            self.trial = Tally::default();
            return;
        }
        let settled = matches!(self.state, State::Open | State::Limited { .. });
        if settled && (estimator.service_changed.is_some() || last.utilization() < SATURATED) {
            self.trial = Tally::default();
        }
        if self.trial.seconds == 0.0 {
            self.began = now;
        }
        self.trial += last;
        let here = Point::of(&self.trial, estimator.threads);
        let (jobs, lasted) = (self.trial.jobs(), now - self.began);
        let known = |error: f64| {
            jobs >= 20.0
                && (here.error < error
                    || lasted >= 5.0 && self.trial.seconds > 5.0 * here.service_time)
        };
        let saturated = self.trial.utilization() >= SATURATED;
        let limited = |size, wait| State::Limited { size, probe_at: now + wait, wait };
        let next = match self.state {
            State::Grown { before } if known(0.045) && saturated => {
                Self::judge_growth(before, here)
            }
            State::Grown { .. } if known(0.045) || lasted > 60.0 => State::Open,
            State::Testing { size, best, descending, confirmed } if known(0.04) => {
                let loss = (best.throughput / here.throughput).ln();
                let noise = 2.0 * best.error.hypot(here.error);
                let at_stake = (best.threads as f64 / size as f64).ln();
                let kept = !saturated || loss < noise.max(0.05).min(at_stake / 2.0);
                let larger = here.threads_for(best.throughput).max(size + 1);
                if kept && descending && saturated && size > 1 {
                    let best = Point { threads: size, ..best };
                    State::Testing { size: size * 2 / 3, best, descending, confirmed: true }
                } else if kept {
                    limited(size, FIRST_WAIT)
                } else if larger < best.threads {
                    State::Testing { size: larger, best, descending: false, confirmed }
                } else if confirmed {
                    limited(best.threads, FIRST_WAIT)
                } else {
                    State::Open
                }
            }
            State::Limited { size, probe_at, wait }
                if now >= probe_at && saturated && here.threads >= size && known(0.04) =>
            {
                State::Probing { size: (size as f64 * PROBE).ceil() as usize, before: here, wait }
            }
            State::Probing { size, before, wait } if known(0.04) => {
                let gain = (here.throughput / before.throughput).ln();
                let hoped = (size as f64 / before.threads as f64).ln();
                if !saturated || gain > 0.7 * hoped {
                    State::Open
                } else if gain > (2.5 * before.error.hypot(here.error)).max(0.05) {
                    limited(before.threads_for(here.throughput).min(size), FIRST_WAIT)
                } else {
                    limited(before.threads, (2.0 * wait).min(LONGEST_WAIT))
                }
            }
            _ => return,
        };
        (self.state, self.trial) = (next, Tally::default());
    }

    fn judge_growth(before: Point, after: Point) -> State {
        let noise = before.error.hypot(after.error);
        let slower = (after.service_time / before.service_time).ln();
        let gain = (after.throughput / before.throughput).ln();
        let size = before.threads_for(after.throughput);
        // Where throughput fell by half, something other than the pool's size is at work.
        if slower < (2.0 * noise).max(0.18) || gain < -0.7 {
            return State::Open;
        }
        // Growth that bought nothing at all began past the limit.
        let descending = gain < (2.0 * noise).clamp(0.1, 0.3);
        let size = if descending { size.min(before.threads) } else { size };
        if size >= after.threads {
            return State::Open;
        }
        State::Testing { size: size.max(1), best: after, descending, confirmed: false }
    }
}
