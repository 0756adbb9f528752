//! Sends a pool's recent arrivals through a first-come, first-served queue of any size.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::estimator::Estimator;
use super::thresholds::replay::*;
use super::window::ratio;

pub(super) struct Replay<'a> {
    estimator: &'a Estimator,
    jobs: usize,
    /// A job that finds the queue full is let in if it would start within this many seconds.
    pub grace: f64,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Replayed {
    pub overflow: f64,
    pub mean_response: f64,
    /// The share of responses slower than the deadline. Those that no size would hurry count for
    /// just under the hundredth that is allowed.
    pub late: f64,
}

impl<'a> Replay<'a> {
    /// A replay of up to `jobs` of the latest arrivals.
    pub fn new(estimator: &'a Estimator, jobs: usize) -> Option<Self> {
        let jobs = jobs.min(estimator.arrivals.history.len());
        (jobs >= FEWEST_JOBS && !estimator.service_times.is_empty()).then_some(Self {
            estimator,
            jobs,
            grace: 0.0,
        })
    }

    pub fn jobs(&self) -> usize {
        self.jobs
    }

    /// The measured service times are used in turn, stretched to a mean of `service_time`.
    pub fn run(&self, threads: usize, service_time: f64, deadline: Option<f64>) -> Replayed {
        let Estimator { arrivals, service_times, places, .. } = self.estimator;
        let sum: f64 = service_times.iter().map(|&time| f64::from(time)).sum();
        let stretch = TICKS * service_time * service_times.len() as f64 / sum;
        let deadline = deadline.map_or(i64::MAX, |seconds| (seconds * TICKS) as i64);
        let grace = (self.grace * TICKS) as i64;

        let mut free_at = BinaryHeap::from(vec![Reverse(0_i64); threads.clamp(1, self.jobs)]);
        // When each waiting job will start.
        let mut waiting = VecDeque::new();
        let (mut now, mut responses, mut served, mut late, mut slow) =
            (0_i64, 0.0, 0_u32, 0_u32, 0_u32);
        let gaps = arrivals.history.range(arrivals.history.len() - self.jobs..);
        for (&gap, &service) in gaps.zip(service_times.iter().cycle()) {
            now = now.saturating_add((f64::from(gap) * TICKS) as i64);
            let Some(mut thread) = free_at.peek_mut() else { break };
            let start = thread.0.max(now);
            if start > now {
                while waiting.front().is_some_and(|&start| start <= now) {
                    waiting.pop_front();
                }
                if waiting.len() >= *places && start - now > grace {
                    continue;
                }
                waiting.push_back(start);
            }
            thread.0 = start.saturating_add((f64::from(service) * stretch) as i64);
            let response = thread.0 - now;
            responses += response as f64;
            served += 1;
            late += u32::from(response > deadline);
            slow += u32::from(thread.0 - start > deadline);
        }
        Replayed {
            overflow: 1.0 - f64::from(served) / self.jobs as f64,
            mean_response: ratio(responses / TICKS, served.into()),
            late: ratio(f64::from(late - slow.saturating_sub(served / 110)), served.into()),
        }
    }
}
