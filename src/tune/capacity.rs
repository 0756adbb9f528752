//! How much more load the process can take: at its pools' sizes, and once they have grown.
//!
//! As the load rises every job fills up, so each stage is judged by what a full one costs.

use std::time::Duration;

use super::Reason;
use super::estimator::Estimator;
use super::governor::{Context, Governor};
use super::models::{Load, Model, Targets};
use super::thresholds::capacity::{PRECISION, WORTHWHILE};
use super::window::ratio;
use crate::model::{Batching, search};

/// A pool with a load, ready to be solved for a multiple of it.
#[derive(Debug, Clone)]
pub(super) struct Loaded {
    pub index: usize,
    load: Load,
    model: Model,
    targets: Targets,
    least: usize,
    most: usize,
    error: f64,
}

/// A thread that is in no pool, and can never have another beside it.
#[derive(Debug, Clone, Default)]
pub(super) struct Fixed {
    pub name: String,
    pub estimator: Estimator,
}

/// The load in full jobs, at the cost that they stay under with probability `certainty`.
fn in_full_jobs(estimator: &Estimator, certainty: f64) -> Option<Load> {
    let readings = estimator.max_readings.max(estimator.arrivals.message_readings());
    estimator
        .load(readings, estimator.cost.per_reading(certainty))
        .filter(|load| load.arrival_rate > 0.0)
}

/// The multiple of the load that the cores and the fixed threads allow, and which gives way first.
pub(super) fn host<'a>(
    pools: &[Governor],
    fixed: &'a [Fixed],
    context: &Context,
    certainty: f64,
) -> (f64, &'a str) {
    let work =
        |estimator: &Estimator| in_full_jobs(estimator, certainty).map_or(0.0, |load| load.work());
    // A reading takes no more CPU in a full job than it does now, nor more than its time there.
    let cores = |estimator: &Estimator| {
        let service = estimator.service();
        (estimator.arrivals.rate() * ratio(service.cpu, service.sizes.sum)).min(work(estimator))
    };
    let all = pools.iter().map(|pool| &pool.estimator).chain(fixed.iter().map(|of| &of.estimator));
    let by_cores = (all.map(cores).sum::<f64>() / context.cores, "the cores");
    let by_thread = fixed.iter().map(|of| (work(&of.estimator), of.name.as_str()));
    let (busy, name) =
        by_thread.fold(by_cores, |most, next| if next.0 > most.0 { next } else { most });
    ((context.limits.max_utilization / busy).min(1e9), name)
}

impl Loaded {
    pub fn all(pools: &[Governor], context: &Context, certainty: f64) -> Vec<Self> {
        let loaded = |(index, pool): (usize, &Governor)| {
            let (estimator, service) = (&pool.estimator, pool.estimator.service());
            let mut load = in_full_jobs(estimator, certainty)?;
            if let Some(batched @ Load { batching: Some(of), .. }) =
                pool.load(estimator.cost.per_reading(certainty))
            {
                load = Load {
                    batching: Some(Batching { max_interval: Duration::MAX, ..of }),
                    ..batched
                };
            }
            // The wait for a core is no reason for more threads, but it does use up headroom.
            let load = load.scaled(1.0, service.wall_time() / service.service_time());
            Some(Self {
                index,
                load,
                model: pool.formula(),
                targets: pool.required_targets(&load, context.limits),
                least: pool.spec.bounds.least,
                most: pool.ceiling(context).0,
                error: estimator
                    .arrivals
                    .error()
                    .hypot(service.service_error(estimator.per_reading)),
            })
        };
        pools.iter().enumerate().filter_map(loaded).collect()
    }

    /// Rules out more than `threads`.
    pub fn confine_to(&mut self, threads: usize) {
        self.most = self.most.min(threads);
    }

    /// The multiple of its load at which the pool breaks a constraint with `threads`.
    pub fn headroom(&self, threads: usize) -> f64 {
        let holds = |scale| self.holds(scale, threads);
        let by_utilization =
            self.targets.limits.max_utilization * threads as f64 / self.load.work();
        // Most pools have a queue long enough that utilization breaks first.
        if holds(by_utilization) {
            return by_utilization.min(1e9);
        }
        (by_utilization * search::largest(PRECISION, |share| holds(share * by_utilization)))
            .min(1e9)
    }

    fn holds(&self, scale: f64, threads: usize) -> bool {
        self.load.scaled(scale, 1.0).at(self.model, threads, &self.targets).broken.is_none()
    }

    fn size(&self, scale: f64) -> usize {
        self.load.scaled(scale, 1.0).size(self.model, &self.targets).max(self.least)
    }
}

/// The largest multiple of the load, up to `most`, that the budget and the pools' limits allow.
/// With it comes the pool that gives way, if one does.
pub(super) fn capacity(
    loaded: &[Loaded],
    pools: &[Governor],
    context: &Context,
    most: f64,
) -> Option<(f64, Option<usize>)> {
    let budget = budget_for(loaded, pools, context);
    loaded.first()?;
    let work: f64 = loaded.iter().map(|pool| pool.load.work()).sum();
    let (mut most, mut tightest) =
        (most.min(context.limits.max_utilization * budget as f64 / work), None);
    for pool in loaded {
        // Solving costs more the larger the pool, and most limits are far off.
        let limit = pool.most.min(budget).max(pool.least);
        if pool.size(most) > limit {
            (most, tightest) = (most.min(pool.headroom(limit)), Some(pool.index));
        }
    }
    let fits = |share: f64| {
        share <= 1.0 && loaded.iter().map(|pool| pool.size(share * most)).sum::<usize>() <= budget
    };
    Some(if fits(1.0) { (most, tightest) } else { (most * search::largest(PRECISION, fits), None) })
}

/// The budget, less the minimums of the pools without a load.
fn budget_for(loaded: &[Loaded], pools: &[Governor], context: &Context) -> usize {
    let all: usize = pools.iter().map(|pool| pool.spec.bounds.least).sum();
    let own: usize = loaded.iter().map(|pool| pool.least).sum();
    context.limits.budget.unwrap_or(usize::MAX).saturating_sub(all - own).max(own)
}

/// The throughput goal: raises each pool's request to its size at the most load that fits.
pub(super) fn spend_budget(pools: &mut [Governor], fixed: &[Fixed], context: &Context) {
    let (loaded, (most, _)) = (Loaded::all(pools, context, 0.5), host(pools, fixed, context, 0.5));
    let held = |pool: &Governor| pool.size.min(pool.ceiling(context).0).max(pool.spec.bounds.least);
    let mut sizes: Vec<usize> = pools.iter().map(held).collect();
    let budget = context.limits.budget.unwrap_or(usize::MAX);
    let short = |(pool, size): (&Governor, &usize)| pool.want.need.min(pool.want.threads) > *size;
    let forced = pools.iter().zip(&sizes).any(short) || sizes.iter().sum::<usize>() > budget;
    if let Some((scale, _)) = capacity(&loaded, pools, context, most) {
        let headroom = |pool: &Loaded| (pool.headroom(sizes[pool.index]), pool.error);
        let tightest = loaded.iter().map(headroom).min_by(|a, b| a.0.total_cmp(&b.0));
        let better = tightest
            .is_some_and(|(now, error)| scale > now * (1.0 + WORTHWHILE + 2.0 * error.min(0.5)));
        let best = sizes_at(scale, &loaded, pools, context);
        let (has, uses) = (sizes.iter().sum::<usize>(), best.iter().sum::<usize>());
        let unspent = uses == budget && has < budget;
        if forced || better || unspent || 2 * has > 3 * uses + 2 {
            sizes = best;
        }
    }
    for (pool, size) in pools.iter_mut().zip(sizes) {
        let want = &mut pool.want;
        if size >= want.need.min(want.threads) && size != want.threads && !pool.estimator.is_down()
        {
            (want.threads, want.reason) = (size, Reason::Throughput);
        }
    }
}

fn sizes_at(scale: f64, loaded: &[Loaded], pools: &[Governor], context: &Context) -> Vec<usize> {
    let mut sizes: Vec<usize> = pools.iter().map(|pool| pool.spec.bounds.least).collect();
    for pool in loaded {
        sizes[pool.index] = pool.size(scale).min(pool.most);
    }
    // What is left goes to the pools that would break next, unless one of them cannot grow.
    let left = context.limits.budget.unwrap_or(0).saturating_sub(sizes.iter().sum());
    let mut next: Vec<_> =
        loaded.iter().map(|pool| (pool.headroom(sizes[pool.index]), pool)).collect();
    next.sort_by(|a, b| a.0.total_cmp(&b.0));
    if left < next.len() {
        for (_, pool) in next.into_iter().take(left) {
            if sizes[pool.index] >= pool.most {
                break;
            }
            sizes[pool.index] += 1;
        }
    }
    sizes
}
