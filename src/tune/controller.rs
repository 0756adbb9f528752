//! One decision over all the pools.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::capacity::Fixed;
use super::governor::{Context, Governor};
use super::search::Search;
use super::thresholds::controller::*;
use super::window::ratio;
use super::{Decision, Goal, PoolSpec, Reason, Report, Sample, Settings, capacity, summary};
use crate::model::Stage;
use crate::model::budget::{self, Claim};

/// Sizes a set of pools from their samples. See the [module](super) for an example.
#[derive(Debug, Clone)]
pub struct Controller {
    settings: Settings,
    context: Context,
    pools: Vec<Governor>,
    /// The threads that work for the pools and are never resized.
    fixed: Vec<Fixed>,
    /// For each completion pool, its type's handlers.
    handlers: Vec<Option<usize>>,
    /// For each pool, the first pool of its type.
    owners: Vec<Option<usize>>,
    next_replay: usize,
    /// The interval that the last step fell in, and the steps in it that changed nothing.
    idle_steps: (u64, u32),
    /// When each pool's holds were last recorded.
    announced: HashMap<(usize, Reason), f64>,
    /// Each pool's last resize: from, to and when.
    asked: Vec<(usize, usize, f64)>,
    history: VecDeque<Decision>,
    last_id: u64,
}

impl Controller {
    /// A controller at time zero, for a process that may use `cores`.
    pub fn new(settings: Settings, pools: Vec<PoolSpec>, cores: f64) -> Self {
        let find = |stage: Option<Stage>, of: &PoolSpec| {
            let same = |other: &PoolSpec| other.type_name == of.type_name;
            pools.iter().position(|other| same(other) && stage.is_none_or(|s| other.stage == s))
        };
        let handlers = pools.iter().map(|pool| find(Some(Stage::Handler), pool)).collect();
        let owners =
            pools.iter().map(|pool| pool.type_name.as_ref().and(find(None, pool))).collect();
        let limits = settings.constraints(1.0);
        let mut controller = Self {
            settings,
            context: Context { now: 0.0, interval: 1.0, limits, cores: 1.0, cores_used: 0.0 },
            handlers,
            owners,
            fixed: Vec::new(),
            next_replay: 0,
            idle_steps: (0, 0),
            announced: HashMap::new(),
            asked: vec![(0, 0, 0.0); pools.len()],
            history: VecDeque::new(),
            last_id: 0,
            pools: pools.into_iter().map(Governor::new).collect(),
        };
        controller.set_cores(cores);
        controller
    }

    /// Takes new settings, and new bounds and targets for the pools of the same stage and type.
    /// What has been measured stays.
    pub fn reconfigure(&mut self, settings: Settings, pools: &[PoolSpec]) {
        for pool in &mut self.pools {
            let same = |spec: &&PoolSpec| {
                (spec.stage, &spec.type_name, &spec.sink)
                    == (pool.spec.stage, &pool.spec.type_name, &pool.spec.sink)
            };
            if let Some(spec) = pools.iter().find(same) {
                pool.spec = spec.clone();
                pool.interval =
                    spec.batch_interval.map_or(spec.batch_delay.as_secs_f64(), |_| pool.interval);
            }
            if (settings.goal, settings.interval) != (self.settings.goal, self.settings.interval) {
                pool.restart();
            }
        }
        self.settings = settings;
        self.announced.clear();
        self.set_cores(self.context.cores);
    }

    /// Follows a change in the affinity mask or the quota.
    pub fn set_cores(&mut self, cores: f64) {
        let cores = if cores > 0.0 { cores.min(1e6) } else { 1.0 };
        self.context.cores = cores;
        self.context.limits = self.settings.constraints(cores);
        self.context.interval = self.settings.period().as_secs_f64();
    }

    /// Takes one sample a pool, in the order given to [`new`](Self::new), covering the time since
    /// the last step. Returns each resize, each marked change of a batch interval, and each new hold
    /// at a limit.
    ///
    /// Call it every interval, and sooner when a queue reaches its [`alarm`](Self::alarm). A step
    /// in which no time has passed, or with the wrong number of samples, does nothing.
    pub fn step(&mut self, now: Duration, samples: &[Sample]) -> Vec<Decision> {
        let seconds = now.as_secs_f64() - self.context.now;
        if seconds <= 0.0 || samples.len() != self.pools.len() {
            return Vec::new();
        }
        self.context.now = now.as_secs_f64();
        let goal = self.settings.goal;
        for (pool, sample) in self.pools.iter_mut().zip(samples) {
            if matches!(goal, Goal::Advise | Goal::Off) {
                (pool.search, pool.interval) =
                    (Search::default(), pool.spec.batch_delay.as_secs_f64());
            }
            pool.observe(sample, seconds, &self.context);
            // Advice builds on the last advice. Otherwise the pool's real size is what counts.
            if goal != Goal::Advise || self.context.now == seconds {
                pool.size = pool.estimator.threads;
            }
        }
        self.context.cores_used =
            self.pools.iter().map(|pool| pool.estimator.last.cpu).sum::<f64>() / seconds;
        self.replay();
        if goal == Goal::Off {
            return Vec::new();
        }
        self.plan();
        if goal == Goal::Throughput {
            capacity::spend_budget(&mut self.pools, &self.fixed, &self.context);
        }
        self.share_budget();
        self.commit()
    }

    /// The size that each pool should have now. Under `advise` and `off`, the size that it has.
    pub fn sizes(&self) -> Vec<usize> {
        let applies = self.applies();
        self.pools
            .iter()
            .map(|pool| if applies { pool.size } else { pool.estimator.threads })
            .collect()
    }

    /// For each pool with a [batch interval](PoolSpec::with_batch_interval), the least time that
    /// should now pass between two of its batches, unless the second is full.
    pub fn batch_intervals(&self) -> Vec<Option<Duration>> {
        let interval = |pool: &Governor| {
            pool.spec.batch_interval.map(|_| Duration::from_secs_f64(pool.interval))
        };
        self.pools.iter().map(interval).collect()
    }

    /// The queue length at which `pool` should get a step at once, as it should on any overflow.
    /// `None` when an early step could not help.
    pub fn alarm(&self, pool: usize) -> Option<usize> {
        let pool = self.pools.get(pool)?;
        let free = pool.want.held.is_none_or(|why| why == Reason::LatencyUnreachable)
            && pool.size < pool.ceiling(&self.context).0;
        let length = match pool.estimator.places {
            0 => 32,
            places => places.div_ceil(2).min(32 + 4 * pool.size),
        };
        (self.applies() && free && self.idle_steps.1 <= FALSE_ALARMS).then_some(length)
    }

    /// What the controller has measured, predicts and decided.
    pub fn report(&self) -> Report {
        summary::report(&self.settings, &self.context, &self.pools, &self.fixed, &self.history)
    }

    /// Takes samples of threads that are in no pool, for the step that is about to come at `now`.
    pub(crate) fn observe_fixed(&mut self, now: Duration, samples: Vec<(String, Sample)>) {
        let seconds = (now.as_secs_f64() - self.context.now).max(f64::MIN_POSITIVE);
        self.fixed.resize_with(samples.len(), Fixed::default);
        for (fixed, (name, sample)) in self.fixed.iter_mut().zip(samples) {
            fixed.name = name;
            fixed.estimator.observe(&sample, seconds, self.context.interval, false);
        }
    }

    pub(crate) fn specs(&self) -> Vec<PoolSpec> {
        self.pools.iter().map(|pool| pool.spec.clone()).collect()
    }

    /// Carries on the time and the numbering of a controller that failed.
    pub(crate) fn resume(&mut self, now: Duration, last_id: u64) {
        (self.context.now, self.last_id) = (now.as_secs_f64(), last_id);
    }

    fn applies(&self) -> bool {
        matches!(self.settings.goal, Goal::Consolidation | Goal::Throughput)
    }

    fn replay(&mut self) {
        let mut jobs = 0;
        for _ in 0..self.pools.len() {
            let pool = &mut self.pools[self.next_replay];
            jobs += pool.score(&self.context);
            if self.settings.goal != Goal::Off {
                jobs += pool.replay(&self.context);
            }
            self.next_replay = (self.next_replay + 1) % self.pools.len();
            if jobs >= REPLAYED_JOBS {
                break;
            }
        }
    }

    /// Plans the stages in order. Handlers that grow will pass on more, and the pools that get what
    /// they pass on need not wait to see it.
    fn plan(&mut self) {
        let applies = self.applies();
        let mut order: Vec<usize> = (0..self.pools.len()).collect();
        order.sort_by_key(|&index| self.pools[index].spec.stage as usize);
        for index in order {
            let pool = &self.pools[index];
            let feeders = match pool.spec.stage {
                Stage::Handler => 0..0,
                Stage::Demux => 0..self.pools.len(),
                Stage::Completion => self.handlers[index].map_or(0..0, |own| own..own + 1),
            };
            let (mut sent, mut flow, mut growing) = (0.0, 0.0, false);
            for from in self.pools[feeders].iter().filter(|from| from.spec.stage == Stage::Handler)
            {
                let served =
                    from.want.load.map_or(0.0, |load| ratio(from.want.threads as f64, load.work()));
                sent += from.estimator.last.sizes.sum;
                flow += from.estimator.arrivals.rate() * served.min(1.0);
                growing |= applies && from.want.threads > from.size;
            }
            let tied =
                sent >= 20.0 && (0.8..1.25).contains(&(pool.estimator.last.offered.sum / sent));
            self.pools[index].plan(&self.context, if growing && tied { flow } else { 0.0 });
        }
    }

    fn share_budget(&mut self) {
        let budget = self.context.limits.budget.unwrap_or(usize::MAX);
        if self.pools.iter().map(|pool| pool.want.threads).sum::<usize>() <= budget {
            return;
        }
        let claim = |(pool, &owner): (&Governor, _)| Claim {
            owner,
            least: pool.spec.bounds.least,
            wanted: pool.want.threads,
            load: pool.want.load.map_or(0.0, |load| load.work()),
        };
        let claims: Vec<Claim> = self.pools.iter().zip(&self.owners).map(claim).collect();
        let mut shares = budget::share(&claims, budget);
        let present: Vec<usize> = self.pools.iter().map(|pool| pool.size).collect();
        if !budget::is_worth_moving(&claims, &present, &shares) {
            shares = present;
        }
        for (pool, share) in self.pools.iter_mut().zip(shares) {
            let want = &mut pool.want;
            if share < want.threads {
                want.threads = share;
                want.reason = if share < pool.size { Reason::Budget } else { want.reason };
                want.held = (want.need > share).then_some(Reason::Budget).or(want.held);
            }
        }
    }

    fn commit(&mut self) -> Vec<Decision> {
        let (now, applies) = (self.context.now, self.applies());
        let mut decisions = Vec::new();
        let mut resized = false;
        for (index, pool) in self.pools.iter_mut().enumerate() {
            let (from, to) = (pool.size, pool.want.threads);
            if applies {
                pool.choose_interval(&self.context);
            }
            let (interval, told) = (pool.interval, pool.told_interval);
            let retimed = (interval.max(told) > NOTABLE * interval.min(told) && applies)
                .then_some(if interval > told { Reason::Utilization } else { Reason::Spare });
            let mut is_news = |why: &Reason| {
                let last = self.announced.entry((index, *why)).or_insert(f64::NEG_INFINITY);
                (now - *last > REPEAT).then(|| *last = now).is_some()
            };
            let mut record = |pool: &Governor, reason, retimed| {
                self.last_id += 1;
                decisions.push(Decision::new(
                    self.last_id,
                    pool,
                    reason,
                    retimed,
                    applies,
                    &self.context,
                ));
            };
            if from != to {
                // The system may refuse threads, and then the same resize comes up every step.
                let (was, asked, at) = self.asked[index];
                if (was, asked) != (from, to) || now - at > REPEAT {
                    record(pool, pool.want.reason, None);
                    self.asked[index] = (from, to, now);
                }
                pool.resize(&self.context, to);
                resized = true;
                pool.told_interval = interval;
            } else if let Some(why) = pool.want.held.filter(&mut is_news) {
                record(pool, why, None);
            } else if let Some(why) = retimed.filter(is_news) {
                record(pool, why, Some(told));
                pool.estimator.present.clear();
                pool.told_interval = interval;
            }
            if !pool.estimator.is_down() {
                self.announced.remove(&(index, Reason::SinkDown));
            }
        }
        let interval = self.context.tick() as u64;
        let idle = if self.idle_steps.0 == interval { self.idle_steps.1 } else { 0 };
        self.idle_steps = (interval, idle + u32::from(!resized));
        self.history.extend(decisions.iter().rev().take(HISTORY).rev().cloned());
        self.history.drain(..self.history.len().saturating_sub(HISTORY));
        decisions
    }
}
