//! Finds out how many jobs a sink serves at once.
//!
//! Past that number, more threads only lengthen each job, or are refused. A sink that has just
//! become slower looks the same, so every resize of a busy pool is taken as an experiment: each
//! [`Crowding`] curve predicts how it changes a job's time, and is doubted as far as it was wrong.
//! The pool is held at the likeliest curves' best size, which is the next experiment. Doubts fade,
//! so a limit is probed now and then.

use super::estimator::{Estimator, Sink};
use super::window::Tally;
use crate::model::{Belief, Crowding};

/// The share by which a job's time drifts between two sizes, whatever they are.
const DRIFT: f64 = 0.05;
/// An experiment lasts until its step is this many standard errors, or for this many intervals.
const TRIAL: f64 = 5.0;
/// A probe tries this many times the threads.
const PROBE: f64 = 1.33;
/// The doubt that fades in an interval.
const FADE: f64 = 0.15;

#[derive(Debug, Clone, Default)]
pub(super) struct SinkLimit {
    /// The most threads worth having.
    pub limit: Option<usize>,
    belief: Option<Belief<Crowding>>,
    /// The latest size and its samples, and those that it is yet to be compared with.
    here: Trial,
    before: Option<Trial>,
    unsettled: Tally,
    /// The time of a job of one reading, as last estimated at the size of `here`.
    estimate: Option<f64>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Trial {
    threads: usize,
    seen: Tally,
}

impl Trial {
    /// A job of one reading, with its refused attempts, and the variance of that time's logarithm.
    fn time(&self, estimator: &Estimator) -> (f64, f64) {
        let (seen, share) = (&self.seen, estimator.per_reading);
        let spread = seen.variability(share).max(estimator.service().variability(share));
        let time = seen.busy / seen.jobs() / seen.stretch(share);
        (time, spread / seen.jobs() + (seen.unfinished / seen.busy).powi(2))
    }
}

impl SinkLimit {
    /// Until growth is judged, a longer service time may be its effect, and justifies no more.
    pub fn longest_service(&self, estimator: &Estimator) -> f64 {
        let before = self.before.unwrap_or(self.here);
        let (time, variance) = before.time(estimator);
        let measured = (before.seen.jobs() > 0.0).then(|| time * variance.sqrt().exp());
        let grown = before.threads < estimator.threads;
        measured.or(self.estimate).filter(|_| grown).unwrap_or(f64::INFINITY)
    }

    /// Whether this size has shown what it bought, and can be compared with the next.
    pub fn has_judged(&self, threads: usize) -> bool {
        self.before.is_none() && self.here.threads == threads && self.here.seen.jobs() > 0.0
    }

    /// A pool that is busier than `full` gives its sink as many jobs as it has threads.
    pub fn observe(&mut self, estimator: &Estimator, interval: f64, full: f64) {
        let (last, threads) = (estimator.last, estimator.threads);
        self.belief.iter_mut().for_each(|belief| belief.fade(FADE * last.seconds / interval));
        if self.here.threads == threads {
            self.estimate = estimator.load(1.0, estimator.per_reading).map(|one| one.service_time);
        }
        let stale = estimator.service_changed || self.here.seen.seconds > 2.0 * TRIAL * interval;
        if stale && self.before.is_none() && self.here.threads == threads {
            self.here.seen = Tally::default();
        }
        let Some(sample) = self.settled(estimator) else { return };
        if self.here.threads != threads {
            let left = std::mem::replace(&mut self.here, Trial { threads, ..Trial::default() });
            self.before = self.before.or(Some(left)).filter(|before| before.seen.jobs() > 0.0);
        }
        self.here.seen += sample;

        let saturated = |Trial { seen, .. }: Trial| {
            seen.utilization() >= full || 4.0 * seen.wait > seen.busy || seen.failures > 0.0
        };
        let (here, mut experiment) = (self.here, None);
        if let Some(before) = self.before {
            let (small, large) =
                if before.threads < threads { (before, here) } else { (here, before) };
            let step = (large.threads as f64 / small.threads as f64).ln();
            let known = here.time(estimator).1.sqrt() < DRIFT.max(step / TRIAL);
            if saturated(large) && !known && here.seen.seconds < TRIAL * interval {
                return;
            }
            (self.before, experiment) = (None, saturated(large).then_some(small.threads));
            if experiment.is_some() {
                self.weigh(small, large, estimator);
            }
        }

        let Some(belief) = &self.belief else { return };
        let [low, likely] = [0.25, 0.6].map(|share| belief.quantile(share).best());
        let (fewer, more) =
            ((threads as f64 / PROBE) as usize, (threads as f64 * PROBE).ceil() as usize);
        self.limit = match (self.limit, experiment) {
            (Some(limit), _) if threads < limit && !saturated(here) => None,
            // Trying fewer comes first, so that noise cannot walk the pool upward.
            (Some(_), _) if low <= fewer && saturated(here) => Some(low.max(threads / 2)),
            (limit, _) if likely >= more => limit.filter(|_| saturated(here)).map(|_| more),
            (limit, None) => limit,
            // One experiment may have met a change in the sink by chance, so a second follows.
            (None, Some(small)) => Some(low.max(small).min(fewer).max(1)),
            _ => Some(likely),
        };
    }

    /// By Little's law, a pool has settled once the jobs that end account for its busy time.
    fn settled(&mut self, estimator: &Estimator) -> Option<Tally> {
        let last = estimator.last;
        self.unsettled += last;
        let sample = self.unsettled;
        let settled = 4.0 * sample.unfinished.abs() < sample.busy && sample.jobs() > 0.0;
        let stopped = estimator.sink != Sink::Working && last.failures * last.jobs() == 0.0;
        let spoiled = stopped || last.utilization() > 1.0 + DRIFT;
        if settled || spoiled || sample.jobs() > estimator.threads as f64 + TRIAL {
            self.unsettled = Tally::default();
        }
        (settled && !spoiled).then_some(sample)
    }

    fn weigh(&mut self, small: Trial, large: Trial, estimator: &Estimator) {
        let [before, after] = [small, large].map(|trial| trial.time(estimator));
        let variance = before.1 + after.1 + DRIFT * DRIFT;
        // Refusals that rise with the threads show the limit itself.
        let [few, many] = [small, large].map(|Trial { seen, .. }| seen.failures / seen.jobs());
        let served = (large.seen.service.sum / large.seen.seconds).ceil() as usize;
        let slots = served.max(if few > 0.0 { 1 } else { small.threads }).min(large.threads - 1);
        self.belief.get_or_insert_with(Crowding::prior).weigh(|curve| {
            let expected = curve.slowdown(large.threads) / curve.slowdown(small.threads);
            match many > 2.0 * few + DRIFT * DRIFT {
                true => ((curve.best() as f64 / slots.max(1) as f64).ln() / DRIFT).powi(2),
                false => (after.0 / before.0 / expected).ln().powi(2) / variance,
            }
        });
    }
}
