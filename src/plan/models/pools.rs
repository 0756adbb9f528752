//! What a planner asks of a [`Tandem`] beyond its sizes.

use super::Delay;
use crate::model::{Constraint, Constraints, Plan, PoolPlan, Station, Tandem, search};

/// No queue longer than this is suggested.
const LONGEST_QUEUE: usize = 100_000_000;
/// A pool grows in strides that reach its size within about this many rounds.
const MOST_ROUNDS: usize = 40;

/// The station of each pool, in the order of a plan.
pub fn stations(tandem: &Tandem) -> Vec<Station> {
    (0..tandem.pools()).map(|pool| *tandem.station(pool)).collect()
}

/// Each pool's threads, and the seconds between its batches.
pub fn settings(plan: &Plan) -> Vec<(usize, f64)> {
    plan.pools.iter().map(|pool| (pool.threads, pool.batch_interval)).collect()
}

/// The ways of a job of one type, one for each of its sinks, as indices into a plan.
pub fn routes(tandem: &Tandem, type_index: usize) -> impl Iterator<Item = [usize; 3]> {
    let demux = tandem.types().len();
    let own = (demux..tandem.pools()).filter(move |pool| tandem.place(*pool).1 == Some(type_index));
    own.map(move |last| [type_index, demux, last])
}

/// The way to the type's slowest sink.
pub fn route(tandem: &Tandem, pools: &[PoolPlan], type_index: usize) -> [usize; 3] {
    let time = |[.., last]: &[usize; 3]| {
        let (longest, share) = batch_wait(&pools[*last]);
        pools[*last].solution.mean_response + longest * share / 2.0 + batch_delay(tandem, *last)
    };
    routes(tandem, type_index).max_by(|a, b| time(a).total_cmp(&time(b))).unwrap_or_default()
}

pub fn batch_delay(tandem: &Tandem, pool: usize) -> f64 {
    tandem.branch(pool).map_or(0.0, |branch| branch.batch_delay.as_secs_f64())
}

/// From a job's arrival to the end of its slowest completion handler.
pub fn end_to_end(tandem: &Tandem, pools: &[PoolPlan], type_index: usize) -> Delay {
    let route = route(tandem, pools, type_index);
    let (batching, route) = (batch_delay(tandem, route[2]), route.map(|pool| &pools[pool]));
    route.into_iter().fold(
        Delay::through(&route.map(|pool| pool.solution), batching),
        |delay, pool| {
            let (longest, share) = batch_wait(pool);
            delay.after_uniform(longest, share)
        },
    )
}

/// The longest that a reading waits for its batch to close, and the share that wait at all.
pub fn batch_wait(pool: &PoolPlan) -> (f64, f64) {
    let longest = pool.batch_interval.min(1.0 / pool.queue.arrival_rate);
    (longest, longest * pool.queue.arrival_rate)
}

/// The fewest waiting places that keep overflow within the limit, if any do.
pub fn smallest_queue(tandem: &Tandem, pool: &PoolPlan, limits: &Constraints) -> Option<usize> {
    let station = tandem.station(pool.index);
    search::fewest(0, LONGEST_QUEUE, 0, |queue| {
        let tried =
            Station { queue, ..*station }.operate(pool.arrival_rate, pool.threads, limits, None);
        tried.solution.overflow <= limits.max_overflow
    })
}

/// What `threads` serve, in multiples of one thread's rate.
pub fn speedup(station: &Station, threads: usize) -> f64 {
    station.queue_at(0.0, threads).full_rate() / station.service_rate
}

/// Whether the pool was solved as M/M/c/K, and not by diffusion.
pub fn is_exact(pool: &PoolPlan) -> bool {
    pool.solution == pool.queue.exact().with_service_variability(pool.queue.service_variability)
}

/// The constraint that the bottleneck breaks first as the load rises.
pub fn first_to_break(tandem: &Tandem, plan: &Plan, limits: &Constraints) -> Option<Constraint> {
    let (index, headroom) = plan.bottleneck.zip(plan.headroom)?;
    let pool = &plan.pools[index];
    let arrival_rate = pool.arrival_rate * headroom * 1.001;
    let station = tandem.station(index);
    pool.broken
        .or(station.operate(arrival_rate, pool.threads, limits, tandem.latency(index)).broken)
}

/// The pools at fixed `sizes` under `scale` times the load.
pub fn at_load(
    tandem: &Tandem,
    limits: &Constraints,
    sizes: &[usize],
    scale: f64,
) -> Vec<PoolPlan> {
    tandem.flow(scale, limits, |pool, _| sizes[pool])
}

/// The pools at the sizes that `scale` times the load needs, whatever the budget.
pub fn sized_for(tandem: &Tandem, limits: &Constraints, scale: f64) -> Vec<PoolPlan> {
    tandem.flow(scale, limits, |pool, arrival_rate| {
        tandem.station(pool).size(arrival_rate, limits, tandem.latency(pool))
    })
}

/// Consolidation as Yue and others iterate it: every pool starts at its minimum, and in each
/// round those that break a constraint grow, up to the sizes in `most`.
pub fn rounds(tandem: &Tandem, limits: &Constraints, most: &[usize]) -> Vec<Vec<PoolPlan>> {
    let mut sizes: Vec<usize> = stations(tandem).iter().map(|pool| pool.min_threads).collect();
    let mut rounds = Vec::new();
    loop {
        let pools = at_load(tandem, limits, &sizes, 1.0);
        let before = sizes.clone();
        for ((size, &most), pool) in sizes.iter_mut().zip(most).zip(&pools) {
            if pool.broken.is_some() {
                *size = (*size + most.div_ceil(MOST_ROUNDS)).min(most);
            }
        }
        rounds.push(pools);
        if sizes == before {
            if sizes != most {
                rounds.push(at_load(tandem, limits, most, 1.0));
            }
            return rounds;
        }
    }
}

/// The multiple of the load at which some pool, offered all of it, is busy all the time.
pub fn saturation(tandem: &Tandem, plan: &Plan) -> f64 {
    let rates = || tandem.types().iter().map(|load| load.arrival_rate);
    let room = |(index, pool): (usize, &PoolPlan)| {
        let offered = pool.type_index.and_then(|owner| rates().nth(owner));
        let station = tandem.station(index);
        speedup(station, pool.threads)
            / station.work(offered.unwrap_or_else(|| rates().sum()) * station.visits)
    };
    plan.pools.iter().enumerate().map(room).fold(1e9, f64::min)
}
