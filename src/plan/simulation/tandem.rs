//! Jobs through the three stages. No stage feeds back, so each is run to its end in turn.
//!
//! It shares no code with `sim`, whose event loop lets sizes change and stages feed back. That is
//! on purpose: tests/simulate.rs holds that loop, and so the controller's scores, to this one.

use std::ops::Range;

use rand::Rng;
use rand::rngs::SmallRng;

pub use super::parts::Measured;
use super::parts::{Servers, Tally, Times, service_time};
use super::{Delay, Effort, Estimate, WARM_UP, afford};
use crate::model::{ModelError, Station, Tandem, TypeLoad};
use crate::plan::models::pools::{batch_delay, routes, stations};

/// `None` stands where too few jobs came to measure.
#[derive(Debug, Clone, PartialEq)]
pub struct TandemRun {
    pub pools: Vec<Option<Measured>>,
    pub end_to_end: Vec<Option<Delay<Estimate>>>,
}

#[derive(Debug, Clone, Copy)]
struct Job {
    now: f64,
    born: f64,
    owner: usize,
    readings: f64,
    /// False once it has passed a pool inside another job's batch.
    timed: bool,
}

/// `settings` gives each pool's threads and batch interval.
///
/// A type with an entry in `gaps` replays those, which have a mean of 1, at its arrival rate.
pub fn run(
    tandem: &Tandem,
    settings: &[(usize, f64)],
    gaps: &[Option<Vec<f64>>],
    effort: Effort,
) -> Result<TandemRun, ModelError> {
    let (types, stations) = (tandem.types(), stations(tandem));
    let most_visits = stations.iter().map(|station| station.visits).fold(1.0, f64::max);
    let rate =
        types.iter().map(|load| load.arrival_rate / message_readings(load)).sum::<f64>().max(1e-12)
            * most_visits;
    let slowest = stations.iter().map(|station| 1.0 / station.service_rate).fold(0.0, f64::max);
    let slowest = settings.iter().map(|(_, interval)| *interval).fold(slowest, f64::max);
    let seconds = (effort.jobs_a_run() / rate).max(50.0 * slowest);
    afford(seconds * rate)?;
    let window = seconds * WARM_UP..seconds * (1.0 + WARM_UP);

    let runs = effort.runs(|rng| {
        let mut pools = vec![None; stations.len()];
        let mut pass = |pool: usize, jobs: &mut Vec<Job>, rng: &mut SmallRng| {
            pools[pool] = serve(jobs, &stations[pool], settings[pool], &window, rng);
        };
        let mut merged = Vec::new();
        for owner in 0..types.len() {
            let trace = gaps.get(owner).and_then(Option::as_deref);
            let mut jobs = arrivals(tandem, owner, trace, window.end, rng);
            pass(owner, &mut jobs, rng);
            merged.append(&mut jobs);
        }
        pass(types.len(), &mut merged, rng);
        let complete = |owner: usize| {
            let through = |[.., last]: [usize; 3]| {
                let mut jobs: Vec<Job> =
                    merged.iter().filter(|j| j.owner == owner).copied().collect();
                pass(last, &mut jobs, rng);
                let timed = jobs.iter().filter(|job| job.timed && window.contains(&job.born));
                Delay::of_samples(
                    timed.map(|job| job.now - job.born + batch_delay(tandem, last)).collect(),
                )
            };
            routes(tandem, owner).filter_map(through).max_by(|a, b| a.mean.total_cmp(&b.mean))
        };
        let end_to_end: Vec<_> = (0..types.len()).map(complete).collect();
        (pools, end_to_end)
    });
    let pool = |pool: usize| Measured::over(runs.iter().map(|run| run.0[pool]));
    let whole = |owner: usize| Delay::over(runs.iter().map(|run| run.1[owner]));
    Ok(TandemRun {
        pools: (0..stations.len()).map(pool).collect(),
        end_to_end: (0..types.len()).map(whole).collect(),
    })
}

fn message_readings(load: &TypeLoad) -> f64 {
    load.handlers.batching.map_or(1.0, |batching| batching.message_readings)
}

fn arrivals(
    tandem: &Tandem,
    owner: usize,
    trace: Option<&[f64]>,
    end: f64,
    rng: &mut SmallRng,
) -> Vec<Job> {
    let load = &tandem.types()[owner];
    let times = Times::new(load.handlers.arrival_variability);
    let mut place = trace.map_or(0, |gaps| rng.random_range(0..gaps.len()));
    let (readings, rate) = (message_readings(load), load.arrival_rate / message_readings(load));
    // A random start keeps clockwork types from arriving in step.
    let (mut jobs, mut now) = (Vec::new(), rng.random::<f64>() / rate);
    while now < end && rate > 0.0 {
        jobs.push(Job { now, born: now, owner, readings, timed: true });
        place += 1;
        let gap = trace.map_or_else(|| times.draw(rng), |gaps| gaps[place % gaps.len()]);
        now += gap / rate;
    }
    jobs
}

/// Moves each job to the time it leaves the pool, and removes those that overflow.
fn serve(
    jobs: &mut Vec<Job>,
    station: &Station,
    (threads, interval): (usize, f64),
    window: &Range<f64>,
    rng: &mut SmallRng,
) -> Option<Measured<f64>> {
    let mean = service_time(station.service_rate, station.serial_share, threads);
    let times = Times::new(station.service_variability);
    let (mut servers, mut tally) =
        (Servers::new(threads, station.queue), Tally::new(window.clone()));
    jobs.sort_by(|a, b| a.now.total_cmp(&b.now));
    if let Some(batching) = station.batching {
        let (mut rest, mut closed) = (&mut jobs[..], f64::NEG_INFINITY);
        while !rest.is_empty() {
            let (count, readings);
            (count, readings, closed) =
                next_batch(rest, station.visits, batching.max_readings, closed + interval);
            let service = mean * times.draw(rng) * (1.0 + batching.per_reading * (readings - 1.0));
            let wait = servers.admit(closed, service);
            tally.count(closed, service, wait);
            let batch = rest.split_off_mut(..count).unwrap_or_default();
            batch.iter_mut().for_each(|job| {
                job.now = wait.map_or(f64::INFINITY, |wait| closed + wait + service)
            });
        }
        jobs.retain(|job| job.now.is_finite());
        return tally.finish(1, threads);
    }
    jobs.retain_mut(|job| {
        let visits = station.visits * job.readings;
        let visits = visits as usize + usize::from(rng.random_bool(visits.fract()));
        let mut spent = Some(0.0);
        for _ in 0..visits {
            let service = mean * times.draw(rng);
            let wait = servers.admit(job.now, service);
            tally.count(job.now, service, wait);
            spent = wait.map(|wait| wait + service);
        }
        job.timed &= visits > 0;
        spent.inspect(|spent| job.now += spent).is_some()
    });
    tally.finish(1, threads)
}

/// The jobs and readings of the batch that starts `jobs`, and when it closes: full, or once `due`.
fn next_batch(jobs: &[Job], visits: f64, most: f64, due: f64) -> (usize, f64, f64) {
    let (due, mut count, mut readings) = (due.max(jobs[0].now), 0, 0.0);
    for job in jobs.iter().take_while(|job| job.now <= due) {
        (count, readings) = (count + 1, readings + job.readings * visits);
        if readings >= most {
            return (count, readings, job.now);
        }
    }
    (count, readings, due)
}
