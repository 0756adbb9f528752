//! Sizes and batch intervals chosen with knowledge of the whole run: by search, and by formula.

use std::ops::Range;

use super::Scenario;
use super::engine::{self, Scope};
use super::policy::{Schedule, Setting};
use super::scenario::{Pattern, Phase, Station};
use super::score::Second;
use super::workload::Job;
use crate::model::budget::{self, Claim};
use crate::model::{self, Batching, search};

/// A ramp is sized in slices of this many seconds.
const SLICE: usize = 10;
/// The batch intervals that are tried: from a millisecond, each that much longer than the last.
const INTERVALS: usize = 130;
const STRIDE: f64 = 1.1;
/// The peak of uneven traffic is its highest rate over this many jobs.
const PEAK: usize = 256;

/// For each phase, the fewest threads that meet the targets over it.
///
/// A phase is run alone, from empty and with its sink up. Where no size meets the targets, the
/// latency target is dropped, and then the pool takes the fewest threads that give 98% of its best
/// throughput. As the controller must, it keeps the threads' busy share within the limit.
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

fn fewest(scenario: &Scenario, jobs: &[Job], phase: &Phase, seconds: Range<f64>) -> Vec<Setting> {
    let limits = scenario.limits();
    let rates = mean_rates(scenario, jobs, &seconds);
    let mut sizes = by_formula(scenario, phase, &rates);
    for (index, pool) in scenario.pools.iter().enumerate() {
        let scope = Scope { seconds: seconds.clone(), last_pool: index, outages: false };
        let run = |setting| {
            let mut sizes = sizes.clone();
            sizes[index] = setting;
            Second::total(
                &engine::run(scenario, jobs, &scope, &mut Schedule::fixed(sizes)).seconds[index],
            )
        };
        let meeting = |threads, timely: bool| {
            let meets = |setting: &Setting| {
                let total = run(*setting);
                Second { late: if timely { total.late } else { 0.0 }, ..total }.meets(&limits, 0.0)
            };
            let Some((_, longest)) = pool.spec.batch_interval else {
                return Some(Setting { threads, interval: 0.0 }).filter(meets);
            };
            let nth = |step: usize| Setting {
                threads,
                interval: (1e-3 * STRIDE.powi(step as i32)).min(longest.as_secs_f64()),
            };
            let light = |step| {
                let total = run(nth(step));
                total.busy <= limits.max_utilization * total.thread_seconds
            };
            let guess = (0..INTERVALS)
                .find(|step| nth(*step).interval >= sizes[index].interval)
                .unwrap_or(0);
            let least = search::fewest(0, INTERVALS, guess, light)?;
            let tries = if timely && pool.delay_target(phase).is_some() { 4 } else { 1 };
            (least..=INTERVALS).step_by(3).take(tries).map(nth).find(meets)
        };
        let (least, most) = (pool.spec.bounds.least, pool.spec.bounds.most.min(scenario.budget()));
        let search = |holds: &dyn Fn(usize) -> bool| {
            search::fewest(least, most, sizes[index].threads, holds)
        };
        let fewest =
            |timely| meeting(search(&|threads| meeting(threads, timely).is_some())?, timely);
        let found = fewest(true).or_else(|| pool.delay_target(phase).and_then(|_| fewest(false)));
        sizes[index] = found.unwrap_or_else(|| {
            // A sink may serve less with more threads, so the best is looked for among a few sizes.
            let at =
                |threads| Setting { threads, interval: pool.batch.usual_interval().as_secs_f64() };
            let known = [pool.table.peak, pool.table.slots]
                .into_iter()
                .flatten()
                .map(|n| n.clamp(least, most));
            let tried = known.chain([most]).map(|threads| (threads, run(at(threads)).jobs));
            let (top, best) = tried.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((most, 0.0));
            at(search::fewest(least, top, top, |threads| run(at(threads)).jobs >= 0.98 * best)
                .unwrap_or(top))
        });
    }
    within_budget(scenario, phase, &rates, &sizes)
}

/// M/M/c/K consolidation for the mean load and the first phase's service times.
pub(super) fn for_mean(scenario: &Scenario, jobs: &[Job]) -> Vec<Setting> {
    by_formula(scenario, &scenario.phases[0], &mean_rates(scenario, jobs, &scenario.scored()))
}

/// The same for each pool's worst phase.
pub(super) fn for_peak(scenario: &Scenario, jobs: &[Job]) -> Vec<Setting> {
    let mut sizes = vec![Setting { threads: 0, interval: 0.0 }; scenario.pools.len()];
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
        let slowdown =
            phase.slowdown * scenario.trouble.map_or(1.0, |trouble| trouble.slowdown.max(1.0));
        for (size, needed) in
            sizes.iter_mut().zip(by_formula(scenario, &Phase { slowdown, ..phase.clone() }, &rates))
        {
            if (needed.threads, needed.interval) > (size.threads, size.interval) {
                *size = needed;
            }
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
pub(super) fn by_formula(scenario: &Scenario, phase: &Phase, rates: &[f64]) -> Vec<Setting> {
    let mut flows = rates.to_vec();
    let mut size = |pool: &Station| {
        let (rate, mut station) = (rate_at(pool, &flows), station(pool, pool.service_time(phase)));
        if let Some((min_interval, max_interval)) = pool.spec.batch_interval {
            let batching = Batching::new(pool.max_readings().into(), pool.table.per_reading);
            station.batching = Some(Batching { min_interval, max_interval, ..batching });
            station.service_variability = pool.table.service_variability.min(1.0);
        }
        let (limits, latency) = (scenario.limits(), pool.delay_target(phase));
        let threads = station.size(rate, &limits, latency);
        let passed = (threads as f64 / station.work(rate)).min(1.0);
        let owners = pool.owner.map_or(0..flows.len(), |owner| owner..owner + 1);
        if pool.spec.stage != crate::model::Stage::Completion {
            flows[owners].iter_mut().for_each(|flow| *flow *= passed);
        }
        Setting { threads, interval: station.operate(rate, threads, &limits, latency).interval }
    };
    let sizes: Vec<Setting> = scenario.pools.iter().map(&mut size).collect();
    within_budget(scenario, phase, rates, &sizes)
}

/// A pool as M/M/c/K.
pub(super) fn station(pool: &Station, service_time: f64) -> model::Station {
    let mut station = model::Station::new(1.0 / service_time, pool.table.queue);
    (station.min_threads, station.max_threads) = (pool.spec.bounds.least, pool.spec.bounds.most);
    station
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

fn within_budget(
    scenario: &Scenario,
    phase: &Phase,
    rates: &[f64],
    sizes: &[Setting],
) -> Vec<Setting> {
    let claim = |(pool, wanted): (&Station, &Setting)| Claim {
        owner: pool.owner,
        least: pool.spec.bounds.least,
        wanted: wanted.threads,
        load: rate_at(pool, rates) * pool.work(phase),
    };
    let claims: Vec<_> = scenario.pools.iter().zip(sizes).map(claim).collect();
    let shares = budget::share(&claims, scenario.budget()).into_iter();
    shares.zip(sizes).map(|(threads, wanted)| Setting { threads, ..*wanted }).collect()
}
