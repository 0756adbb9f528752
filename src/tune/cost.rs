//! Learns how a job's time grows with its size: the share b/(a + b) in a + b·n.
//!
//! A sink that slows down also gets larger batches, so a plain fit would blame their size. Here
//! each candidate share instead predicts every job from the ones just before it. A change of speed
//! surprises them all alike, and only a change of size tells them apart. Jobs of one size tell
//! nothing, and so what larger ones showed is kept.

use super::Sample;
use super::thresholds::cost::*;
use super::window::sane;
use crate::model::{Belief, SURPRISE, stretch};

#[derive(Debug, Clone, Default)]
pub(super) struct Cost {
    /// `None` where every job is one reading.
    belief: Option<Belief<Candidate>>,
    /// Of the likeliest candidate's misses, and how many it rests on.
    variance: (f64, f64),
}

#[derive(Debug, Clone, Copy)]
struct Candidate {
    share: f64,
    /// The mean log time of a job of one reading, over the last `seen` jobs.
    level: f64,
    seen: f64,
}

impl Cost {
    /// `resized` says that the pool's size has changed, and with it perhaps the sink's speed.
    pub fn observe(&mut self, sample: &Sample, resized: bool) {
        let (readings, times) = (&sample.job_readings, &sample.service_times);
        let grain = f64::from(sample.grain.max(1));
        if self.belief.is_none()
            && readings.iter().chain([&sample.max_readings]).any(|count| *count > 1)
        {
            let candidate =
                |step| Candidate { share: 2f64.sqrt().powi(step) / grain, level: 0.0, seen: 0.0 };
            self.belief =
                Some(Belief::new((1 - CANDIDATES..=0).map(|step| (candidate(step), 1.0))));
            self.variance = (1.0, 0.0);
        }
        let Some(belief) = &mut self.belief else { return };
        belief
            .candidates()
            .for_each(|of| of.seen = if resized { of.seen.min(1.0) } else { of.seen });
        for (&count, &time) in readings.iter().zip(times).filter(|job| sane((*job.1).into()) > 0.0)
        {
            let ((variance, misses), time) = (self.variance, f64::from(time).ln());
            let miss = |of: &Candidate| {
                let miss = time - stretch(of.share, grain.max(count.into())).ln() - of.level;
                (miss, miss * miss / (1.0 + of.seen.recip()))
            };
            let (_, square) = miss(belief.quantile(0.5));
            belief.weigh(|of| {
                let (miss, square) = miss(of);
                let steady = square < SURPRISE * variance;
                of.seen = if steady { (of.seen + 1.0).min(MEMORY) } else { 1.0 };
                of.level += miss / of.seen;
                square / variance
            });
            if square > 0.0 {
                let misses = (misses + 1.0).min(MEMORY);
                let moved = variance + (square.min(SURPRISE * variance) - variance) / misses;
                self.variance = (moved.max(LEAST_VARIANCE), misses);
            }
        }
    }

    /// The share that the true one is under with this probability.
    pub fn per_reading(&self, probability: f64) -> f64 {
        self.belief.as_ref().map_or(1.0, |belief| belief.quantile(probability).share.min(1.0))
    }
}
