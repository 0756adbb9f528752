//! What is known of how a sink slows down.
//!
//! ```text
//! log(a job's time) = level + log(slowdown(jobs at once)) + chance
//! ```
//!
//! The level is a random walk, since a sink's speed drifts whatever we do. Each candidate
//! [`Curve`] follows the level with a Kalman filter, and is doubted as far as it predicts badly.
//! Drift surprises them all alike, so only a change in the jobs at once tells them apart. How fast
//! the level drifts is learned from the misses of the likeliest.

use std::sync::LazyLock;

use super::curve::{AtOnce, Curve};
use crate::tune::thresholds::search::*;

static CURVES: LazyLock<Vec<(Curve, f64)>> = LazyLock::new(|| Curve::all().collect());

/// The jobs that ended in one sample.
#[derive(Debug, Clone)]
pub(super) struct Observation {
    /// The logarithm of their mean time, and the variance that chance gives it.
    pub log_time: f64,
    pub variance: f64,
    /// The jobs at once that they ran among, each with its share of their time.
    pub company: Vec<(AtOnce, f64)>,
    /// Whether it was the pool's size that set the jobs at once. Otherwise a sink that slows down
    /// has more of them for that very reason, which is no evidence of crowding.
    pub is_experiment: bool,
    /// Whether these jobs and the ones before them ran under one size.
    pub is_steady: bool,
}

#[derive(Debug, Clone)]
pub(super) struct SinkBelief {
    /// In the order of [`CURVES`].
    candidates: Vec<Candidate>,
    /// The variance of every candidate's level.
    level_variance: f64,
    /// The variance that the level gains in an interval.
    drift: f64,
}

#[derive(Debug, Clone, Copy)]
struct Candidate {
    level: f64,
    /// How far its log-likelihood is below the best one's.
    doubt: f64,
}

impl Observation {
    fn slowdown(&self, curve: &Curve) -> f64 {
        self.company.iter().map(|(at_once, share)| share * curve.log_time(*at_once)).sum()
    }
}

impl SinkBelief {
    pub fn new(first: &Observation) -> Self {
        let candidate = |(curve, _): &(Curve, f64)| Candidate {
            level: first.log_time - first.slowdown(curve),
            doubt: 0.0,
        };
        Self {
            candidates: CURVES.iter().map(candidate).collect(),
            level_variance: first.variance,
            drift: FIRST_DRIFT,
        }
    }

    /// The variance that the level gains in an interval.
    pub fn drift(&self) -> f64 {
        self.drift
    }

    /// The variance with which the effect of a resize would now be measured.
    pub fn noise(&self) -> f64 {
        self.drift + 2.0 * self.level_variance + MODEL_ERROR.powi(2)
    }

    /// Lets time pass. The sink may have been changed meanwhile, so doubts fade.
    ///
    /// `job_intervals` is how long a job takes. A long one averages the drift out over its time.
    pub fn wait(&mut self, intervals: f64, job_intervals: f64) {
        self.level_variance += self.drift * intervals / job_intervals.max(1.0);
        let kept = (-intervals / MEMORY).exp();
        self.candidates.iter_mut().for_each(|candidate| candidate.doubt *= kept);
    }

    /// Moves the level by what has a known cause, such as larger batches.
    pub fn shift(&mut self, by: f64, variance: f64) {
        self.candidates.iter_mut().for_each(|candidate| candidate.level += by);
        self.level_variance += variance;
    }

    pub fn observe(&mut self, seen: &Observation) {
        let expected_square = self.level_variance + seen.variance;
        let usual_gain = self.level_variance / expected_square;
        let mut highest_likelihood = f64::NEG_INFINITY;
        let mut surprise_of_likeliest = 0.0;
        for (candidate, (curve, prior)) in self.candidates.iter_mut().zip(CURVES.iter()) {
            let miss = seen.log_time - seen.slowdown(curve) - candidate.level;
            let surprise = miss * miss / expected_square;
            // A miss far past chance is a step in the level, as when a checkpoint begins.
            candidate.level += miss * usual_gain.max(1.0 - LEVEL_STEP / surprise);
            if seen.is_experiment {
                // Student's distribution, under which one such step cannot decide much.
                candidate.doubt += (TAIL_DEGREES + 1.0) / 2.0 * (surprise / TAIL_DEGREES).ln_1p();
            }
            let likelihood = prior.ln() - candidate.doubt;
            if likelihood > highest_likelihood {
                highest_likelihood = likelihood;
                surprise_of_likeliest = surprise;
            }
        }
        let least =
            self.candidates.iter().map(|candidate| candidate.doubt).fold(f64::MAX, f64::min);
        for candidate in &mut self.candidates {
            candidate.doubt = (candidate.doubt - least).min(MOST_DOUBT);
        }
        self.level_variance = usual_gain * seen.variance;
        if surprise_of_likeliest > LEVEL_STEP {
            self.level_variance += STEP_AFTERMATH * surprise_of_likeliest * expected_square;
        }
        // If the drift is right, the mean surprise is 1.
        let excess = surprise_of_likeliest.min(MOST_DRIFT_SURPRISE) - 1.0;
        let learning = if seen.is_steady { DRIFT_LEARNING } else { DRIFT_LEARNING_IN_A_STEP };
        self.drift = (self.drift * (learning * excess).exp()).clamp(LEAST_DRIFT, MOST_DRIFT);
    }

    /// The curves that are still likely enough to matter, each with its probability.
    pub fn curves(&self) -> Vec<(Curve, f64)> {
        let weigh = |(candidate, (curve, prior)): (&Candidate, &(Curve, f64))| {
            (*curve, prior * (-candidate.doubt).exp())
        };
        let mut curves: Vec<_> = self.candidates.iter().zip(CURVES.iter()).map(weigh).collect();
        let total: f64 = curves.iter().map(|(_, weight)| weight).sum();
        curves.retain(|(_, weight)| *weight > NEGLIGIBLE * total);
        let kept: f64 = curves.iter().map(|(_, weight)| weight).sum();
        curves.iter_mut().for_each(|(_, weight)| *weight /= kept);
        curves
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;
    use rand_distr::StandardNormal;

    use super::*;

    fn at(jobs: f64, log_time: f64, is_experiment: bool) -> Observation {
        let company = vec![(AtOnce::new(jobs), 1.0)];
        Observation { log_time, variance: 1e-3, company, is_experiment, is_steady: true }
    }

    /// The factor by which a job is expected to take longer among 16 than among 4.
    fn slowdown(belief: &SinkBelief) -> f64 {
        let step =
            |curve: Curve| curve.log_time(AtOnce::new(16.0)) - curve.log_time(AtOnce::new(4.0));
        belief.curves().into_iter().map(|(curve, chance)| chance * step(curve)).sum::<f64>().exp()
    }

    #[test]
    fn it_learns_both_the_drift_and_the_slowdown_under_it() {
        let mut random = StdRng::seed_from_u64(1);
        for (step, true_slowdown) in [(0.03, 1.0), (0.03, 4.0), (0.2, 1.0), (0.2, 2.0)] {
            let mut belief = SinkBelief::new(&at(4.0, 0.0, true));
            let mut level = 0.0;
            for second in 0..200 {
                level += step * random.sample::<f64, _>(StandardNormal);
                let (jobs, factor) =
                    if second % 4 < 2 { (4.0, 1.0) } else { (16.0, true_slowdown) };
                belief.wait(1.0, 0.1);
                belief.observe(&at(jobs, level + f64::ln(factor), true));
            }
            assert!(
                (slowdown(&belief) / true_slowdown - 1.0).abs() < 0.1,
                "{step} {true_slowdown}"
            );
            assert!((0.3..3.0).contains(&(belief.drift().sqrt() / step)), "{}", belief.drift());
        }
    }

    #[test]
    fn jobs_that_pile_up_because_the_sink_is_slow_are_no_evidence() {
        let mut belief = SinkBelief::new(&at(4.0, 0.0, false));
        let before = slowdown(&belief);
        belief.observe(&at(16.0, 4f64.ln(), false));
        assert_eq!(slowdown(&belief), before);
    }
}
