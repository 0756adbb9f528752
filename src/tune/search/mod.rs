//! Searches for the number of jobs at once at which a sink does best.
//!
//! Past that number, more threads only lengthen each job, or are refused. A sink that has just
//! become slower looks the same, and real sinks drift all the time. So every resize of a busy pool is
//! an experiment, which [`evidence`] reads, [`belief`] weighs against the drift, and [`choice`]
//! follows with the next. The search only ever holds a pool back. What it leaves free, the queueing
//! model sizes.

mod belief;
mod choice;
mod curve;
mod evidence;

pub(super) use evidence::Period;

use super::thresholds::search::*;
use belief::{Observation, SinkBelief};
use evidence::Evidence;

#[derive(Debug, Clone, Default)]
pub(super) struct Search {
    /// The most threads that the pool may have now.
    limit: Option<usize>,
    /// The size that is believed to be best, while there is a limit.
    best: Option<usize>,
    evidence: Evidence,
    /// There is none until the pool has first lacked threads.
    belief: Option<SinkBelief>,
    /// Until then, the observation that the first experiment is compared with.
    baseline: Option<Observation>,
    /// The seconds since the last observation.
    unobserved: f64,
    /// The intervals for which the pool has lacked threads.
    short_for: f64,
    trial: Trial,
}

/// The time at the present size.
#[derive(Debug, Clone, Copy, Default)]
struct Trial {
    threads: usize,
    seconds: f64,
    jobs: f64,
    /// The time of all its jobs, ended or not, since those that end first are the short ones.
    job_seconds: f64,
    is_judged: bool,
    /// Whether the pool has had enough threads at some time since the trial was judged.
    has_had_enough: bool,
}

impl Search {
    pub fn limit(&self) -> Option<usize> {
        self.limit
    }

    pub fn best(&self) -> Option<usize> {
        self.best
    }

    /// Whether this size has shown what it bought, and can be compared with the next.
    pub fn has_judged(&self, threads: usize) -> bool {
        self.trial.threads == threads && self.trial.is_judged
    }

    /// `wanted` is the size that the load calls for, if the pool lacks threads. `interval` is the
    /// controller's, in seconds.
    pub fn observe(&mut self, period: &Period<'_>, wanted: Option<usize>, interval: f64) {
        let is_short = wanted.is_some();
        if self.trial.threads != period.threads {
            self.trial = Trial { threads: period.threads, ..Trial::default() };
        }
        self.trial.seconds += period.seconds;
        self.trial.job_seconds += period.seconds * period.at_once;
        self.unobserved += period.seconds;
        self.short_for = if is_short { self.short_for + period.seconds / interval } else { 0.0 };
        let Some(seen) = self.evidence.observe(period) else { return };
        self.trial.jobs += period.jobs;
        if self.belief.is_none() && is_short {
            self.belief = self.baseline.as_ref().map(SinkBelief::new);
        }
        if let Some(belief) = &mut self.belief {
            belief
                .wait(std::mem::take(&mut self.unobserved) / interval, period.mean_time / interval);
            belief.shift(period.size_effect, period.size_effect_variance);
            belief.observe(&seen);
        } else {
            self.renew_baseline(seen, period, interval);
        }
        self.trial.is_judged |= self.is_trial_over(interval);
        if self.trial.is_judged {
            self.trial.has_had_enough |= !is_short;
            self.set_limit(wanted);
        }
    }

    /// The early sample that comes just before a resize has few jobs, so an older one may say more.
    fn renew_baseline(&mut self, mut seen: Observation, period: &Period<'_>, interval: f64) {
        if let Some(baseline) = &mut self.baseline {
            baseline.log_time += period.size_effect;
            baseline.variance += period.size_effect_variance;
            let aged = baseline.variance + FIRST_DRIFT * self.unobserved / interval;
            let miss = seen.log_time - baseline.log_time;
            if miss * miss > LEVEL_STEP * (aged + seen.variance) {
                seen.variance += STEP_AFTERMATH * miss * miss;
            } else if aged < seen.variance {
                return;
            }
        }
        self.baseline = Some(seen);
        self.unobserved = 0.0;
    }

    /// A trial lasts until the jobs from before it have ended, and a longer one would gain less
    /// from more jobs than it would lose to drift.
    fn is_trial_over(&self, interval: f64) -> bool {
        let Trial { seconds, jobs, job_seconds, .. } = self.trial;
        let intervals = seconds / interval;
        let drifted = self.belief.as_ref().map_or(0.0, |belief| belief.drift() * intervals);
        let is_precise = self.evidence.spread() / jobs <= drifted.max(TRIAL_ERROR.powi(2));
        seconds >= TRIAL_JOB_TIMES * job_seconds / jobs
            && (is_precise || intervals >= LONGEST_TRIAL)
    }

    /// A pool that has enough threads is left alone, since an experiment could only hurt it.
    fn set_limit(&mut self, wanted: Option<usize>) {
        let threads = self.trial.threads;
        let is_held = self.limit.is_some_and(|limit| threads >= limit);
        // A queue fills now and then by chance, in a pool that has long been right.
        let is_in_earnest = is_held || !self.trial.has_had_enough || self.short_for > OVERLOAD;
        let wanted = wanted.filter(|_| is_in_earnest);
        let Some((belief, wanted)) = self.belief.as_ref().zip(wanted) else {
            if !is_held {
                (self.limit, self.best) = (None, None);
            }
            return;
        };
        let largest = ((threads as f64 * MOST_STEP_UP).ceil() as usize).min(wanted).max(threads);
        let choice = choice::choose(belief, threads, largest);
        let size = if is_held || self.short_for > OVERLOAD { choice.next } else { choice.best };
        self.limit = (is_held || size < largest).then_some(size);
        self.best = self.limit.map(|_| choice.best);
    }
}
