//! Turns a pool's samples into observations of its sink.
//!
//! A mean of logarithms is used, since one long job would swamp a plain mean. A job is credited to
//! the numbers of jobs at once that it really ran among, which lag behind a resize.

use std::collections::VecDeque;

use super::belief::Observation;
use super::curve::AtOnce;
use crate::tune::thresholds::search::*;

/// When in a sample a job is taken to have ended, as shares of the sample.
const ENDINGS: [f64; 4] = [0.125, 0.375, 0.625, 0.875];

/// What a pool did in one sample.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::tune) struct Period<'a> {
    pub seconds: f64,
    pub threads: usize,
    /// The mean number of jobs at once.
    pub at_once: f64,
    /// The jobs that ended, and their mean time.
    pub jobs: f64,
    pub mean_time: f64,
    /// The squared coefficient of variation of such times, over a longer span.
    pub variability: f64,
    /// Some of the times, each as if its job had been of the mean size.
    pub times: &'a [f64],
    /// Attempts that the sink refused.
    pub refusals: f64,
    /// The logarithm of the factor by which a change in the size of jobs should have changed their
    /// time since the last sample, and its variance.
    pub size_effect: f64,
    pub size_effect_variance: f64,
}

impl Period<'_> {
    fn log_times(&self) -> impl Iterator<Item = f64> {
        let shortest = SHORTEST_SHARE * self.mean_time;
        self.times.iter().map(move |time| time.max(shortest).ln())
    }

    /// The logarithm of the factor by which refusals make a job dearer. Its thread is held through
    /// the waits to retry.
    fn refusal_effect(&self) -> f64 {
        if self.refusals == 0.0 {
            return 0.0;
        }
        let held = self.at_once * self.seconds / (self.jobs * self.mean_time);
        REFUSAL_WEIGHT * held.max(1.0).ln()
    }
}

#[derive(Debug, Clone)]
pub(super) struct Evidence {
    /// The latest first.
    history: VecDeque<Past>,
    /// The variance of the logarithm of one job's time, and the jobs that it rests on.
    spread: f64,
    spread_jobs: f64,
    last_log_time: Option<f64>,
    /// How far the logarithm of the mean time is above the mean of the logarithms.
    skew: f64,
    /// Whether the pool has been full in every sample from the last observation on.
    has_stayed_full: bool,
    /// The seconds since the pool was resized.
    since_resize: f64,
    /// The jobs that were added to those at once, and whose long ones have yet to end.
    unsettled: f64,
}

#[derive(Debug, Clone, Copy)]
struct Past {
    seconds: f64,
    threads: usize,
    at_once: AtOnce,
}

impl Default for Evidence {
    fn default() -> Self {
        Self {
            history: VecDeque::new(),
            spread: FIRST_SPREAD,
            spread_jobs: FIRST_SPREAD_JOBS,
            last_log_time: None,
            skew: 0.0,
            has_stayed_full: false,
            since_resize: f64::INFINITY,
            unsettled: 0.0,
        }
    }
}

impl Evidence {
    /// The variance of the logarithm of one job's time.
    pub fn spread(&self) -> f64 {
        self.spread
    }

    /// `None` if no job ended.
    pub fn observe(&mut self, period: &Period<'_>) -> Option<Observation> {
        let at_once = AtOnce::new(period.at_once);
        self.unsettled += self.history.front().map_or(0.0, |last| at_once.mean - last.at_once.mean);
        if self.history.front().is_some_and(|last| last.threads != period.threads) {
            self.since_resize = 0.0;
        }
        self.since_resize += period.seconds;
        self.history.push_front(Past { seconds: period.seconds, threads: period.threads, at_once });
        self.history.truncate(HISTORY);
        let is_full = at_once.mean >= FULL * period.threads as f64;
        self.has_stayed_full &= is_full;
        if period.times.is_empty() {
            return None;
        }
        // A pool fills during a hang, and the hang's long jobs are not that crowd's doing.
        let has_stayed_full = std::mem::replace(&mut self.has_stayed_full, is_full);
        let timed = period.times.len() as f64;
        let mean_log = period.log_times().sum::<f64>() / timed;
        self.learn_spread(period);

        // After a step up the short jobs end first, and after a step down the long ones are left.
        let settling = self.unsettled * -(-period.seconds / period.mean_time).exp_m1();
        self.unsettled -= settling;
        let censoring = settling * self.spread / period.jobs;

        // Throughput follows the plain mean, so that is used as far as there are jobs enough for it.
        let log_mean = period.mean_time.ln() + settling * period.variability / period.jobs;
        let trust =
            period.jobs / (period.jobs + JOBS_FOR_A_MEAN * period.variability.max(1.0).powi(2));
        self.skew += trust * (log_mean - mean_log - censoring - self.skew);

        let company = self.company(period.times);
        let lag = at_once.log - company.iter().map(|(past, share)| share * past.log).sum::<f64>();
        let corrections = CORRECTION_ERROR.powi(2) * (censoring.powi(2) + lag.powi(2));
        Some(Observation {
            log_time: mean_log + censoring + self.skew + period.refusal_effect(),
            variance: self.spread / timed + MODEL_ERROR.powi(2) + corrections,
            is_experiment: self.since_resize <= FILLING
                || has_stayed_full && self.was_full(company.len()),
            is_steady: self.since_resize > period.seconds + period.mean_time,
            company,
        })
    }

    /// Goes by the differences between neighbours, which drift hardly touches.
    fn learn_spread(&mut self, period: &Period<'_>) {
        self.last_log_time = self.last_log_time.map(|last| last + period.size_effect);
        for log_time in period.log_times() {
            if let Some(last) = self.last_log_time.replace(log_time) {
                self.spread_jobs = (self.spread_jobs + 1.0).min(SPREAD_JOBS);
                self.spread += ((log_time - last).powi(2) / 2.0 - self.spread) / self.spread_jobs;
            }
        }
    }

    /// Shares the jobs' times out among the samples that they ran in, the latest first.
    fn company(&self, times: &[f64]) -> Vec<(AtOnce, f64)> {
        let mut shares = vec![0.0; self.history.len()];
        let weight = 1.0 / (times.len() * ENDINGS.len()) as f64;
        for (time, ending) in times.iter().flat_map(|time| ENDINGS.map(|ending| (*time, ending))) {
            let mut left = time;
            for (age, past) in self.history.iter().enumerate() {
                let span = if age == 0 { past.seconds * ending } else { past.seconds };
                let spent = if age + 1 == self.history.len() { left } else { left.min(span) };
                shares[age] += weight * spent / time;
                left -= spent;
                if left <= 0.0 {
                    break;
                }
            }
        }
        let all = self.history.iter().map(|past| past.at_once).zip(shares);
        all.take_while(|(_, share)| *share > 0.0).collect()
    }

    /// Whether the pool was full in the samples that the jobs ran in, and in the one before.
    fn was_full(&self, samples: usize) -> bool {
        let mut recent = self.history.iter().take(samples.max(1) + 1);
        recent.all(|past| past.at_once.mean >= FULL * past.threads as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn period(threads: usize, at_once: f64, times: &[f64]) -> Period<'_> {
        let jobs = times.len() as f64;
        let mean_time = times.iter().sum::<f64>() / jobs;
        Period { seconds: 1.0, threads, at_once, jobs, mean_time, times, ..Period::default() }
    }

    #[test]
    fn a_long_job_is_credited_to_the_size_that_it_ran_under() {
        let mut evidence = Evidence::default();
        (0..5).for_each(|_| assert!(evidence.observe(&period(2, 2.0, &[])).is_none()));
        let seen = evidence.observe(&period(8, 8.0, &[4.0])).unwrap();
        assert_eq!(seen.company[0], (AtOnce::new(8.0), 0.125));
        assert_eq!(seen.company.iter().map(|(_, share)| share).sum::<f64>(), 1.0);
    }

    #[test]
    fn only_a_full_or_a_resized_pool_is_an_experiment() {
        let mut evidence = Evidence::default();
        let steps = [(8, 2.0), (8, 6.0), (8, 8.0), (8, 8.0), (8, 8.0), (16, 9.0)];
        let seen = steps.map(|(threads, at_once)| {
            evidence.observe(&period(threads, at_once, &[0.01])).unwrap().is_experiment
        });
        assert_eq!(seen, [false, false, false, true, true, true]);
    }
}
