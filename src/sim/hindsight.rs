//! Sizes chosen with knowledge of the whole run: by search, and by formula.

use std::ops::Range;

use super::Scenario;
use super::engine::{self, Scope};
use super::policy::Schedule;
use super::scenario::{Pattern, Phase, Station};
use super::score::Second;
use super::workload::Job;
use crate::model::budget::{self, Claim};
use crate::model::{self, search};

/// A ramp is sized in slices of this many seconds.
const SLICE: usize = 10;
/// The peak of uneven traffic is its highest rate over this many jobs.
const PEAK: usize = 256;

/// For each phase, the fewest threads that meet the targets over it.
///
/// A phase is run alone, from empty and with its sink up. Where no size meets the targets, the
/// latency target is dropped, and then the pool takes the fewest threads that give 98% of its best
/// throughput.
pub(super) fn search(scenario: &Scenario, jobs: &[Job]) -> Schedule {
    let mut entries = Vec::new();
    for phase in &scenario.phases[1..] {
        let Range { start, end } = phase.seconds;
        let ramps = phase.loads.iter().any(|(from, to)| from != to);
        let length = if ramps { SLICE } else { (end - start) as usize };
        for from in (start as usize..end as usize).step_by(length) {
            let seconds = from as f64..end.min((from + length) as f64);
            entries.push((seconds.start, fewest(scenario, jobs, phase, seconds)));
        }
    }
    Schedule::new(entries)
}

fn fewest(scenario: &Scenario, jobs: &[Job], phase: &Phase, seconds: Range<f64>) -> Vec<usize> {
    let limits = scenario.limits();
    let rates = mean_rates(scenario, jobs, &seconds);
    let mut sizes = by_formula(scenario, phase, &rates);
    for (index, pool) in scenario.pools.iter().enumerate() {
        let scope = Scope { seconds: seconds.clone(), last_pool: index, outages: false };
        let run = |threads| {
            let mut sizes = sizes.clone();
            sizes[index] = threads;
            Second::total(
                &engine::run(scenario, jobs, &scope, &mut Schedule::fixed(sizes)).seconds[index],
            )
        };
        let (least, most) = (pool.spec.bounds.least, pool.spec.bounds.most.min(scenario.budget()));
        let search = |holds: &dyn Fn(Second) -> bool| {
            search::fewest(least, most, sizes[index], |n| holds(run(n)))
        };
        let found = search(&|total| total.meets(&limits, 0.0))
            .or_else(|| {
                pool.spec.latency()?;
                search(&|total| Second { late: 0.0, ..total }.meets(&limits, 0.0))
            })
            .or_else(|| {
                let best = run(most).jobs;
                search(&|total| total.jobs >= 0.98 * best)
            });
        sizes[index] = found.unwrap_or(most);
    }
    within_budget(scenario, phase, &rates, &sizes)
}

/// M/M/c/K consolidation for the mean load and the first phase's service times.
pub(super) fn for_mean(scenario: &Scenario, jobs: &[Job]) -> Vec<usize> {
    by_formula(scenario, &scenario.phases[0], &mean_rates(scenario, jobs, &scenario.scored()))
}

/// The same for each pool's worst phase.
pub(super) fn for_peak(scenario: &Scenario, jobs: &[Job]) -> Vec<usize> {
    let mut sizes = vec![0; scenario.pools.len()];
    let mut rates = Vec::new();
    for phase in &scenario.phases[1..] {
        rates = nominal_rates(scenario, phase, f64::max);
        for (owner, rate) in rates.iter_mut().enumerate() {
            if !matches!(scenario.types[owner].pattern, Pattern::Poisson) {
                let own =
                    |job: &&Job| job.owner as usize == owner && phase.seconds.contains(&job.at);
                let times: Vec<f64> = jobs.iter().filter(own).map(|job| job.at).collect();
                let rates = times.windows(PEAK + 1).map(|run| PEAK as f64 / (run[PEAK] - run[0]));
                *rate = rates.fold(*rate, f64::max);
            }
        }
        for (size, needed) in sizes.iter_mut().zip(by_formula(scenario, phase, &rates)) {
            *size = needed.max(*size);
        }
    }
    within_budget(scenario, &scenario.phases[0], &rates, &sizes)
}

/// Each type's rate in `phase`, from its rates at the start and at the end.
pub(super) fn nominal_rates(
    scenario: &Scenario,
    phase: &Phase,
    pick: fn(f64, f64) -> f64,
) -> Vec<f64> {
    phase
        .loads
        .iter()
        .zip(&scenario.types)
        .map(|(&(from, to), of)| of.rate * pick(from, to))
        .collect()
}

/// M/M/c/K consolidation for each type's rate in `rates`, carried downstream.
pub(super) fn by_formula(scenario: &Scenario, phase: &Phase, rates: &[f64]) -> Vec<usize> {
    let mut flows = rates.to_vec();
    let mut size = |pool: &Station| {
        let (rate, service_time) = (rate_at(pool, &flows), pool.service_time(phase));
        let threads = consolidate(scenario, pool, rate, service_time);
        let passed = (threads as f64 / (rate * service_time)).min(1.0);
        let owners = pool.owner.map_or(0..flows.len(), |owner| owner..owner + 1);
        flows[owners].iter_mut().for_each(|flow| *flow *= passed);
        threads
    };
    let sizes: Vec<usize> = scenario.pools.iter().map(&mut size).collect();
    within_budget(scenario, phase, rates, &sizes)
}

/// One pool's size by M/M/c/K.
pub(super) fn consolidate(
    scenario: &Scenario,
    pool: &Station,
    rate: f64,
    service_time: f64,
) -> usize {
    let mut station = model::Station::new(1.0 / service_time, pool.table.queue);
    (station.min_threads, station.max_threads) = (pool.spec.bounds.least, pool.spec.bounds.most);
    station.size(rate, &scenario.limits(), pool.spec.latency())
}

fn rate_at(pool: &Station, rates: &[f64]) -> f64 {
    pool.owner.map_or_else(|| rates.iter().sum(), |owner| rates[owner])
}

fn mean_rates(scenario: &Scenario, jobs: &[Job], seconds: &Range<f64>) -> Vec<f64> {
    let index = |time: f64| jobs.partition_point(|job| job.at < time);
    let mut rates = vec![0.0; scenario.types.len()];
    for job in &jobs[index(seconds.start)..index(seconds.end)] {
        rates[job.owner as usize] += 1.0 / (seconds.end - seconds.start);
    }
    rates
}

fn within_budget(scenario: &Scenario, phase: &Phase, rates: &[f64], sizes: &[usize]) -> Vec<usize> {
    let claim = |(pool, &wanted): (&Station, &usize)| Claim {
        owner: pool.owner,
        least: pool.spec.bounds.least,
        wanted,
        load: rate_at(pool, rates) * pool.service_time(phase),
    };
    budget::share(
        &scenario.pools.iter().zip(sizes).map(claim).collect::<Vec<_>>(),
        scenario.budget(),
    )
}
