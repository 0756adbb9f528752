//! How much more load the pools can take: at their sizes, and within the budget.

use super::Reason;
use super::governor::{Context, Governor};
use super::models::{Load, Model, Targets};
use super::window::ratio;
use crate::model::search;

/// Multiples of the load are found to within this share.
const PRECISION: f64 = 0.005;
/// The throughput goal moves threads only for this much more capacity, beyond the noise.
const WORTHWHILE: f64 = 0.05;

/// A pool with a load, ready to be solved for a multiple of it.
pub(super) struct Loaded {
    pub index: usize,
    load: Load,
    model: Model,
    targets: Targets,
    least: usize,
    most: usize,
    /// The cores that it uses at the present load.
    cores: f64,
    error: f64,
}

impl Loaded {
    pub fn all(pools: &[Governor], context: &Context) -> Vec<Self> {
        let loaded = |(index, pool): (usize, &Governor)| {
            let (estimator, service) = (&pool.estimator, pool.estimator.service());
            let load = estimator.load().filter(|load| load.arrival_rate > 0.0)?;
            // The wait for a core is no reason for more threads, but it does use up headroom.
            let load = Load { service_time: service.wall_time(), ..load };
            Some(Self {
                index,
                load,
                model: pool.formula(),
                targets: pool.targets(&load, context.limits),
                least: pool.spec.bounds.least,
                most: pool.ceiling(context).0,
                cores: load.arrival_rate * ratio(service.cpu, service.jobs()),
                error: estimator.arrivals.error().hypot(service.service_error()),
            })
        };
        pools.iter().enumerate().filter_map(loaded).collect()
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
        self.load.scaled(scale, 1.0).broken(self.model, threads, &self.targets).is_none()
    }

    fn size(&self, scale: f64) -> usize {
        self.load.scaled(scale, 1.0).size(self.model, &self.targets, 1).max(self.least)
    }
}

/// The largest multiple of the load that the budget, the pools' limits and the cores allow.
pub(super) fn capacity(loaded: &[Loaded], pools: &[Governor], context: &Context) -> Option<f64> {
    let budget = budget_for(loaded, pools, context);
    loaded.first()?;
    let cores: f64 = loaded.iter().map(|pool| pool.cores).sum();
    let work: f64 = loaded.iter().map(|pool| pool.load.work()).sum();
    let by_utilization = |has: f64, uses: f64| context.limits.max_utilization * has / uses;
    let mut most =
        by_utilization(context.cores, cores).min(by_utilization(budget as f64, work)).min(1e9);
    for pool in loaded {
        // Solving costs more the larger the pool, and most limits are far off.
        let limit = pool.most.min(budget).max(pool.least);
        if pool.size(most) > limit {
            most = most.min(pool.headroom(limit));
        }
    }
    let fits = |share: f64| {
        share <= 1.0 && loaded.iter().map(|pool| pool.size(share * most)).sum::<usize>() <= budget
    };
    Some(if fits(1.0) { most } else { most * search::largest(PRECISION, fits) })
}

/// The budget, less the minimums of the pools without a load.
fn budget_for(loaded: &[Loaded], pools: &[Governor], context: &Context) -> usize {
    let all: usize = pools.iter().map(|pool| pool.spec.bounds.least).sum();
    let own: usize = loaded.iter().map(|pool| pool.least).sum();
    context.limits.budget.unwrap_or(usize::MAX).saturating_sub(all - own).max(own)
}

/// The throughput goal: raises each pool's request to its size at the most load that fits.
pub(super) fn spend_budget(pools: &mut [Governor], context: &Context) {
    let loaded = Loaded::all(pools, context);
    let held = |pool: &Governor| pool.size.min(pool.ceiling(context).0).max(pool.spec.bounds.least);
    let mut sizes: Vec<usize> = pools.iter().map(held).collect();
    let budget = context.limits.budget.unwrap_or(usize::MAX);
    let short = |(pool, size): (&Governor, &usize)| pool.want.need.min(pool.want.threads) > *size;
    let forced = pools.iter().zip(&sizes).any(short) || sizes.iter().sum::<usize>() > budget;
    if let Some(scale) = capacity(&loaded, pools, context) {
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
