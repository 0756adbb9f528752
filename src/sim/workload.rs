//! The jobs of one seed, drawn before any policy runs.

use rand::prelude::*;
use rand::rngs::StdRng;
use rand_distr::{Exp1, Gamma, LogNormal};

use super::Scenario;
use super::scenario::MOST_SINKS;
use super::scenario::{Distribution, Pattern, Phase, Surges};

#[derive(Debug, Clone, Copy)]
pub(super) struct Job {
    pub at: f64,
    pub owner: u32,
    /// Its service time at each stage, as a multiple of the mean.
    pub work: [f32; 2 + MOST_SINKS],
}

/// Every job, in order of arrival.
pub(super) fn jobs(scenario: &Scenario, seed: u64) -> Vec<Job> {
    let mut random = StdRng::seed_from_u64(seed);
    let mut jobs = Vec::new();
    for (owner, traffic) in scenario.types.iter().enumerate() {
        let times = arrivals(scenario, owner, &mut random);
        let first = jobs.len();
        jobs.extend(times.into_iter().map(|at| Job { at, owner: owner as u32, work: [1.0; _] }));
        for pool in traffic.route.iter().map(|&pool| &scenario.pools[pool]) {
            let variability = pool.table.service_variability;
            // With no variability there is no such distribution, and every job's work stays 1.
            let gamma =
                Gamma::new(1.0 / variability, variability).ok().filter(|_| variability > 1e-9);
            let Some((gamma, lognormal)) =
                gamma.zip(LogNormal::from_mean_cv(1.0, variability.sqrt()).ok())
            else {
                continue;
            };
            for job in &mut jobs[first..] {
                job.work[pool.draw] = match pool.table.service_distribution {
                    Distribution::Gamma => random.sample(gamma),
                    Distribution::Lognormal => random.sample(lognormal),
                } as f32;
            }
        }
    }
    jobs.sort_by(|a, b| a.at.total_cmp(&b.at));
    jobs
}

/// Gaps with a mean of 1 are laid along the expected count of jobs, which bends them to the load.
fn arrivals(scenario: &Scenario, owner: usize, random: &mut StdRng) -> Vec<f64> {
    let traffic = &scenario.types[owner];
    // A trace starts anywhere, and goes round.
    let mut position = random.random_range(0..1usize << 30);
    let offset: f64 = random.random();
    let mut gap = || match &traffic.pattern {
        Pattern::Trace(gaps) => {
            position += 1;
            gaps[position % gaps.len()]
        }
        _ => random.sample(Exp1),
    };
    let (mut times, mut count) = (Vec::new(), gap());
    for Phase { seconds, loads, .. } in &scenario.phases {
        let length = seconds.end - seconds.start;
        let (start, end) = (traffic.rate * loads[owner].0, traffic.rate * loads[owner].1);
        let expected = start.midpoint(end) * length;
        while count < expected {
            let rate = (start * start + 2.0 * (end - start) / length * count).max(0.0).sqrt();
            times.push(seconds.start + 2.0 * count / (start + rate).max(1e-300));
            count += gap();
        }
        count -= expected;
    }
    if let Pattern::Synchronised { period, spread } = traffic.pattern {
        for time in &mut times {
            let into = *time % period;
            *time += offset * (period - spread) + into * spread / period - into;
        }
    }
    if let Pattern::Surges(Surges { period, length, load }) = traffic.pattern {
        // Each period keeps its jobs, and the surge, which comes last, takes its share of them.
        let (period, length) = (period.as_secs_f64(), length.as_secs_f64());
        let calm = period - length;
        for time in &mut times {
            let into = *time % period;
            let count = into / period * (calm + load * length);
            *time += count.min(calm) + (count - calm).max(0.0) / load - into;
        }
    }
    for time in times.iter_mut().filter(|time| time.fract() > 1.0 - traffic.stall) {
        *time = time.ceil();
    }
    times.retain(|time| *time < scenario.end());
    times
}
