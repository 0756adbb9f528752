//! The two goals: the fewest threads for a load, and the most load for a budget.

use super::budget::{self, Claim};
use super::queue::check;
use super::{Constraint, Constraints, ModelError, Plan, PoolPlan, Tandem, search};

/// The throughput goal records its steps at no more loads than this.
const MOST_LOADS: f64 = 256.0;

/// One move of the optimizer: a pool broke a constraint, and grew.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Step {
    /// The load at the time, as a multiple of the given one.
    pub scale: f64,
    /// The pool's index in [`Plan::pools`].
    pub pool: usize,
    /// Its size before.
    pub from: usize,
    /// Its size after.
    pub to: usize,
    /// What it broke at the size before.
    pub broken: Constraint,
}

/// The most load that a budget carries.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Capacity {
    /// That load, as a multiple of the given one. It is 0 when no load fits.
    pub scale: f64,
    /// The sizes, solved at that load.
    pub plan: Plan,
}

impl Tandem {
    /// The fewest threads at which every pool meets the constraints.
    ///
    /// A capped pool passes on only what it can serve, so its neighbours are not oversized. A
    /// budget that falls short is shared fairly among the types, and [`Plan::over_budget`] is set.
    pub fn consolidate(&self, limits: &Constraints) -> Result<Plan, ModelError> {
        limits.check()?;
        let needed = self.needs(1.0, limits, usize::MAX);
        let sizes = self.within_budget(1.0, &needed, self.smallest(), limits);
        let mut plan = self.plan(1.0, &sizes, limits);
        plan.over_budget = Some(total(&needed)).filter(|&n| limits.budget.is_some_and(|b| n > b));
        self.record(&mut plan.steps, &mut self.smallest(), 1.0, &plan.pools, limits);
        Ok(plan)
    }

    /// The most load, in the given mix, that the budget carries within the constraints.
    ///
    /// The load moves in steps of `step` times the given one, or freely if `step` is 0. Threads
    /// left over at the last step that fits go to the pools that the next would break.
    pub fn maximize_throughput(
        &self,
        limits: &Constraints,
        step: f64,
    ) -> Result<Capacity, ModelError> {
        limits.check()?;
        check("the step", step, 0.0..=1e9)?;
        if limits.budget.is_none() {
            return Err(ModelError::new("the throughput goal needs a budget; set max_threads"));
        }
        if self.types().iter().all(|load| load.arrival_rate == 0.0) {
            return Err(ModelError::new("every arrival_rate is 0, so there is no mix to raise"));
        }
        let edge = self.capacity(limits, 1e-9);
        let on_grid = |scale: f64| match 1.0 + ((scale - 1.0) / step + 1e-6).floor() * step {
            stepped if step > 0.0 && stepped > 0.0 => stepped,
            _ => scale,
        };
        let scale = on_grid(edge);
        let next = if edge > 0.0 { (scale + step).max(edge * 1.000_001) } else { 1.0 };
        let mut plan = self.plan(scale, &self.sizes_at(scale, next, limits), limits);

        let (mut sizes, first) = (self.smallest(), scale.min(1.0));
        let stride = step.max((scale - first) / MOST_LOADS).max(1e-9);
        for load in 0..=((scale - first) / stride).round() as usize {
            let at = on_grid(first + load as f64 * stride).min(scale);
            self.record(
                &mut plan.steps,
                &mut sizes,
                at,
                &self.needs(at, limits, usize::MAX),
                limits,
            );
        }
        let spent = self.flow(next, limits, |pool, _| plan.pools[pool].threads);
        self.record(&mut plan.steps, &mut sizes, next, &spent, limits);
        Ok(Capacity { scale, plan })
    }

    /// The largest multiple of the load that fits the budget, within a relative `precision`.
    pub(crate) fn capacity(&self, limits: &Constraints, precision: f64) -> f64 {
        let budget = limits.budget.unwrap_or(usize::MAX);
        search::largest(precision, |scale| {
            let pools = self.needs(scale, limits, budget);
            total(&pools) <= budget && pools.iter().all(|pool| pool.broken.is_none())
        })
    }

    /// The sizes that `scale` needs, with what is left of the budget spent toward `next`.
    pub(crate) fn sizes_at(&self, scale: f64, next: f64, limits: &Constraints) -> Vec<usize> {
        let needed = self.needs(scale, limits, usize::MAX);
        let sizes = self.within_budget(scale, &needed, self.smallest(), limits);
        self.within_budget(next, &self.needs(next, limits, usize::MAX), sizes, limits)
    }

    fn smallest(&self) -> Vec<usize> {
        (0..self.pools()).map(|pool| self.station(pool).min_threads).collect()
    }

    /// What each pool needs, up to `most` threads.
    fn needs(&self, scale: f64, limits: &Constraints, most: usize) -> Vec<PoolPlan> {
        self.flow(scale, limits, |pool, arrival_rate| {
            let mut station = *self.station(pool);
            station.max_threads = station.max_threads.min(most).max(station.min_threads);
            station.size(arrival_rate, limits, self.latency(pool))
        })
    }

    /// Grows `sizes` toward what is `needed`, as far as the budget goes.
    fn within_budget(
        &self,
        scale: f64,
        needed: &[PoolPlan],
        mut sizes: Vec<usize>,
        limits: &Constraints,
    ) -> Vec<usize> {
        let budget = limits.budget.unwrap_or(usize::MAX);
        let mut pools = needed.to_vec();
        loop {
            let claim = |(pool, &least): (&PoolPlan, &usize)| Claim {
                owner: pool.type_index,
                least,
                wanted: pool.threads.max(least),
                load: pool.solution.utilization * pool.threads as f64,
            };
            let claims: Vec<Claim> = pools.iter().zip(&sizes).map(claim).collect();
            let wanted: usize = claims.iter().map(|claim| claim.wanted).sum();
            let spent: usize = sizes.iter().sum();
            if wanted <= budget && pools == needed {
                return budget::share(&claims, budget);
            }
            if spent >= budget || wanted == spent {
                return sizes;
            }
            // A starved pool passes on less, which changes what the next can use. So the budget
            // goes out a little at a time, to the pools that fail under the flow as it then is.
            sizes = budget::share(&claims, spent + (budget - spent).div_ceil(16));
            pools = self.flow(scale, limits, |pool, _| sizes[pool]);
            for (pool, need) in pools.iter_mut().zip(needed).filter(|(p, _)| p.broken.is_some()) {
                pool.solution.utilization *= pool.threads as f64 / need.threads as f64;
                pool.threads = need.threads;
            }
        }
    }

    /// Notes how `sizes` reach those of `pools`: in one move for utilization, then one by one.
    fn record(
        &self,
        steps: &mut Vec<Step>,
        sizes: &mut [usize],
        scale: f64,
        pools: &[PoolPlan],
        limits: &Constraints,
    ) {
        for (pool, (size, goal)) in sizes.iter_mut().zip(pools).enumerate() {
            let (station, latency) = (self.station(pool), self.latency(pool));
            let broken_at =
                |threads| station.operate(goal.arrival_rate, threads, limits, latency).broken;
            while *size < goal.threads {
                let from = *size;
                let broken = broken_at(from).unwrap_or(Constraint::Utilization);
                *size = if broken == Constraint::Utilization {
                    let eased = |threads| broken_at(threads) != Some(broken);
                    search::fewest(from + 1, goal.threads, from + 1, eased).unwrap_or(goal.threads)
                } else {
                    from + 1
                };
                steps.push(Step { scale, pool, from, to: *size, broken });
            }
        }
    }
}

fn total(pools: &[PoolPlan]) -> usize {
    pools.iter().map(|pool| pool.threads).sum()
}
