//! Decides what size one pool asks for.

use super::estimator::{Estimator, Sink};
use super::hysteresis::Hysteresis;
use super::models::{Load, Model, ModelChoice, Targets};
use super::replay::{Replay, Replayed};
use super::sink_limit::SinkLimit;
use super::window::{Tally, ratio};
use super::{PoolSpec, Reason, Sample, jitter};
use crate::model::{Constraints, MAX_THREADS, Stage, search};

/// A pool shrinks only to what the load plus this many standard errors needs.
const SHRINK_ERRORS: f64 = 3.0;
/// An estimate with a larger relative error is lowered by the excess before a pool grows on it.
const TRUSTED_ERROR: f64 = 0.04;
/// A backlog that would last longer than this many intervals calls for threads.
const DRAIN: f64 = 10.0;
/// The next burst may be worse than any seen, so a replay stretches service times: by the first
/// factor to choose a larger size, and by the second to allow a smaller one.
const GROW_STRETCH: f64 = 1.1;
const SHRINK_STRETCH: f64 = 1.3;
/// Intervals between two scorings of the models.
const SCORE_EVERY: f64 = 4.5;

/// What all pools share during one step.
#[derive(Debug, Clone, Copy)]
pub(super) struct Context {
    /// Seconds since the start.
    pub now: f64,
    pub interval: f64,
    pub limits: Constraints,
    pub cores: f64,
    /// Cores that all the pools together are using.
    pub cores_used: f64,
}

impl Context {
    /// The time, in intervals.
    pub fn tick(&self) -> f64 {
        self.now / self.interval
    }
}

/// One pool's request.
#[derive(Debug, Clone, Copy)]
pub(super) struct Want {
    pub threads: usize,
    pub reason: Reason,
    /// What the load calls for, before any limit.
    pub need: usize,
    /// Why it calls for that many.
    pub cause: Reason,
    /// What keeps the pool from having them.
    pub held: Option<Reason>,
    /// The load that it was sized for.
    pub load: Option<Load>,
}

#[derive(Debug, Clone)]
pub(super) struct Governor {
    pub spec: PoolSpec,
    pub estimator: Estimator,
    pub choice: ModelChoice,
    pub sink_limit: SinkLimit,
    hysteresis: Hysteresis,
    /// The size last decided on.
    pub size: usize,
    pub want: Want,
    /// What the last replay needed and would keep, and the target that called for it.
    replayed: Option<(usize, usize, Reason)>,
    /// The replay of the size that the last search chose.
    chosen: Option<(usize, Replayed)>,
    scored_at: f64,
    since_shrink: Tally,
}

impl Governor {
    pub fn new(spec: PoolSpec) -> Self {
        let size = spec.bounds.least;
        let reason = Reason::Bounds;
        Self {
            spec,
            estimator: Estimator::new(size),
            choice: ModelChoice::default(),
            sink_limit: SinkLimit::default(),
            hysteresis: Hysteresis::default(),
            size,
            want: Want { threads: size, reason, need: size, cause: reason, held: None, load: None },
            replayed: None,
            chosen: None,
            scored_at: 0.0,
            since_shrink: Tally::default(),
        }
    }

    pub fn observe(&mut self, sample: &Sample, seconds: f64, context: &Context) {
        self.estimator.observe(sample, seconds, context.interval);
        self.since_shrink += self.estimator.last;
        let (straddlers, failures) = (sample.straddlers as f64, sample.failed_attempts > 0);
        self.sink_limit.observe(context.tick(), &self.estimator, straddlers, failures);
        if let Some(load) = self.estimator.load() {
            self.choice.choose(context.now, &self.estimator, &load);
        }
    }

    /// Forgets what was learned under another goal or interval, and keeps the measurements.
    pub fn restart(&mut self) {
        let fresh = Self::new(self.spec.clone());
        (self.sink_limit, self.hysteresis, self.want) =
            (fresh.sink_limit, fresh.hysteresis, fresh.want);
        (self.size, self.scored_at) = (self.estimator.threads, 0.0);
    }

    /// The targets that some size can meet.
    pub fn targets(&self, load: &Load, limits: Constraints) -> Targets {
        Targets { limits, latency: self.spec.latency().filter(|time| load.service_p99() < *time) }
    }

    /// The formula to use where a replay cannot be: for another load than the one seen.
    pub fn formula(&self) -> Model {
        let (estimator, model) = (&self.estimator, self.choice.model);
        let unsure = model == Model::Replay && !estimator.arrivals.bursty;
        let jittered =
            estimator.arrivals.evens_out() && (model == Model::Replay || estimator.places == 0);
        if unsure || jittered || estimator.is_starved() { Model::Exact } else { model }
    }

    /// The load to size for, with no longer a service time than growth has been seen to justify.
    fn load(&self) -> Option<Load> {
        let load = self.estimator.load()?;
        Some(Load {
            service_time: load.service_time.min(self.sink_limit.longest_service()),
            ..load
        })
    }

    /// Replays the recent jobs at other sizes, if that model is in use. Returns the jobs replayed.
    pub fn replay(&mut self, context: &Context) -> usize {
        let estimator = &self.estimator;
        let replay =
            Replay::new(estimator, usize::MAX).filter(|_| self.choice.model == Model::Replay);
        let (Some(mut replay), Some(load)) = (replay, self.load()) else {
            self.replayed = None;
            return 0;
        };
        if estimator.arrivals.evens_out() {
            replay.grace = jitter::LONGEST;
        }
        let targets = self.targets(&load, context.limits);
        let least = context.limits.threads_for(load.work()).max(self.spec.bounds.least);
        let calm = estimator.present.total.overflows == 0.0 && targets.latency.is_none();
        if calm && self.size <= least || estimator.is_down() {
            self.replayed = None;
            return 0;
        }
        let (mut runs, mut chosen) = (0, None);
        let mut missed = |threads, stretch: f64, strictness| {
            runs += 1;
            // A stretch must not put the latency target out of reach.
            let service_time = load.service_time * stretch;
            let deadline = targets.latency.map(|time| time.max(1.1 * stretch * load.service_p99()));
            let outcome = replay.run(threads, service_time, deadline);
            let missed = targets.missed_by(&outcome, strictness);
            if missed.is_none() || chosen.is_none() {
                chosen = Some((threads, outcome));
            }
            missed
        };
        let (size, most) =
            (self.size, self.ceiling(context).0.min(context.limits.budget.unwrap_or(MAX_THREADS)));
        self.replayed = Some(if let Some(broken) = missed(size, 1.0, 1.0) {
            let enough = |threads| missed(threads, GROW_STRETCH, 2.0).is_none();
            let need = search::fewest(size + 1, most, size + size / 2, enough);
            let need = need.unwrap_or(most.max(size) + 1);
            (need, need, broken.into())
        } else {
            let enough = |threads| missed(threads, SHRINK_STRETCH, 4.0).is_none();
            let keep = search::fewest(least, size - 1, size - 1, enough).unwrap_or(size);
            // Close to its size, the pool counts as using all of it.
            (if keep == size { size } else { 1 }, keep, Reason::Overflow)
        });
        self.chosen = chosen;
        runs * replay.jobs()
    }

    /// A recent replay at this size, if there was one.
    pub fn replayed_at(&self, threads: usize) -> Option<Replayed> {
        let mut replays = [self.choice.replayed, self.chosen].into_iter().flatten();
        replays.find(|(size, _)| *size == threads).map(|(_, outcome)| outcome)
    }

    /// Scores the models, if it is time and the pool is in a steady state. Returns the jobs replayed.
    pub fn score(&mut self, context: &Context) -> usize {
        let (estimator, seen) = (&self.estimator, &self.estimator.present.total);
        let steady = estimator.sink == Sink::Working
            && seen.jobs() >= 100.0
            && seen.seconds >= 2.5 * context.interval
            && seen.utilization() < 0.95;
        if !steady || context.tick() < self.scored_at + SCORE_EVERY {
            return 0;
        }
        self.scored_at = context.tick();
        self.choice.score(estimator, &context.limits)
    }

    /// Sets [`Self::want`]. `inflow` is an arrival rate that growth upstream is about to cause.
    pub fn plan(&mut self, context: &Context, inflow: f64) {
        let (size, bounds) = (self.size, self.spec.bounds);
        let load = self.load().map(|load| Load {
            arrival_rate: self.estimator.arrivals.expected_rate().max(inflow),
            ..load
        });
        let (need, keep, cause) = match &load {
            _ if self.estimator.is_down() => (size, size, Reason::SinkDown),
            Some(load) => self.demand(load, context),
            None if self.estimator.last.busy > 0.0 => (size, size, Reason::Bounds),
            None => (1, 1, Reason::Spare),
        };
        if self.estimator.is_down() {
            self.hysteresis.excuse_shrink();
        }
        let arrivals = &self.estimator.arrivals;
        let bursty = arrivals.bursty && !arrivals.evens_out();
        let settled = self.hysteresis.settle(context.tick(), size, [need, keep], bursty);
        let (ceiling, limit) = self.ceiling(context);
        let threads = settled.min(ceiling).max(bounds.least);
        let reason = match threads {
            _ if threads > settled.max(size) => Reason::Bounds,
            _ if threads > size && self.sink_limit.is_probing() => Reason::Probe,
            _ if threads > size => cause,
            _ if threads < settled => limit,
            _ => Reason::Spare,
        };
        let unreachable =
            |load: &Load| self.spec.latency().is_some_and(|time| load.service_p99() >= time);
        let held = match cause {
            Reason::SinkDown => Some(cause),
            _ if need > ceiling => Some(limit),
            _ if self.lacks_cores(context) => Some(Reason::Cpu),
            _ if load.as_ref().is_some_and(unreachable) => Some(Reason::LatencyUnreachable),
            _ => (need <= size && self.overflows_from_jitter(context)).then_some(Reason::Jitter),
        };
        self.want = Want { threads, reason, need, cause, held, load };
    }

    pub fn resize(&mut self, context: &Context, to: usize, applied: bool) {
        if applied {
            self.sink_limit.resized(&self.estimator, to);
        }
        if !matches!(self.want.reason, Reason::Probe | Reason::SinkLimit | Reason::Throughput) {
            let Tally { arrivals, overflows, .. } = self.since_shrink;
            let hurt = overflows > context.limits.max_overflow * arrivals
                || matches!(
                    self.want.reason,
                    Reason::Backlog | Reason::Latency | Reason::Saturated
                );
            self.hysteresis.resized(context.tick(), self.size, to, hurt);
        }
        if to < self.size {
            self.since_shrink = Tally::default();
        }
        self.size = to;
    }

    /// The most threads that the pool may have now, and why.
    pub fn ceiling(&self, context: &Context) -> (usize, Reason) {
        let bounds = self.spec.bounds;
        let limits = [
            (bounds.sink_limit, Reason::SinkLimit),
            (Some(bounds.most), Reason::Bounds),
            (self.sink_limit.limit(), Reason::SinkLimit),
            (self.cpu_ceiling(context), Reason::Cpu),
        ];
        let limits =
            limits.into_iter().filter_map(|(most, why)| Some((most?.max(bounds.least), why)));
        limits.min_by_key(|(most, _)| *most).unwrap_or((bounds.most, Reason::Bounds))
    }

    /// Whether the pool has overflowed for a while, at a size that its traffic does not explain.
    fn overflows_from_jitter(&self, context: &Context) -> bool {
        let (estimator, seen) = (&self.estimator, &self.estimator.present.total);
        estimator.arrivals.evens_out()
            && self.choice.model == Model::Replay
            && !estimator.is_behind()
            && seen.seconds >= 5.0 * context.interval
            && seen.overflows > (3.0 * context.limits.max_overflow * seen.arrivals).max(10.0)
            && self.spec.stage != Stage::Completion
    }

    /// Whether the wait for a core alone keeps the pool over its utilization limit.
    fn lacks_cores(&self, context: &Context) -> bool {
        let estimator = &self.estimator;
        let felt = estimator.arrivals.rate() * estimator.service().wall_time();
        estimator.is_starved()
            && estimator.is_behind()
            && felt > context.limits.max_utilization * self.size as f64
            && self.cpu_ceiling(context).is_some_and(|most| most <= self.size)
    }

    /// A thread that computes for a share f of each job fills f cores, so n cores keep n/f busy.
    fn cpu_ceiling(&self, context: &Context) -> Option<usize> {
        let service = self.estimator.service();
        if service.cpu <= 0.0 {
            return None;
        }
        let unhindered = service.service.sum - service.starved();
        // For short jobs the system's figures blur. Where CPU time is a fair part of them, all
        // the wait for a core counts against the job, so that none of it passes for blocking.
        let hindrance =
            if service.cpu > 0.25 * unhindered { service.run_queue } else { service.starved() };
        let per_core = ((service.service.sum - hindrance) / service.cpu).max(1.0);
        let others =
            context.cores_used - ratio(self.estimator.last.cpu, self.estimator.last.seconds);
        let free = (context.cores - others).max(0.0);
        let contended = per_core < 2.0 && self.estimator.is_starved();
        let grow = if contended { 0 } else { (free * per_core + 0.25) as usize };
        // The gap between the two keeps noise from moving the pool.
        let keep =
            (1.5 * context.cores * unhindered.max(service.cpu) / service.cpu).ceil() as usize;
        Some(grow.max(self.size.min(keep)))
    }

    /// The threads that the load needs, those that it might, and the cause.
    fn demand(&self, load: &Load, context: &Context) -> (usize, usize, Reason) {
        let (estimator, size) = (&self.estimator, self.size);
        let targets = self.targets(load, context.limits);
        // A replay cannot see overflow rarer than one job in its history, so Poisson is its floor.
        let model = if self.choice.model == Model::Replay { Model::Exact } else { self.formula() };
        let errors = (estimator.arrivals.error(), estimator.service().service_error());
        let error = errors.0.hypot(errors.1);
        let moved = |by: f64| {
            let share = errors.0 / (errors.0 + errors.1);
            load.scaled((1.0 + by).powf(share), (1.0 + by).powf(1.0 - share))
        };
        let likely = moved(1.0 / (1.0 + (error - TRUSTED_ERROR).max(0.0)) - 1.0);
        let few = estimator.arrivals.rate() * 600.0 < 20.0 && load.work() < 0.1;
        let mut need = if few { 1 } else { likely.size(model, &targets, size) };
        let mut keep = match need < size && !few {
            true => moved(SHRINK_ERRORS * error.min(0.3)).size(model, &targets, size),
            false => need,
        };
        let broken = (need > size).then(|| likely.broken(model, size, &targets)).flatten();
        let mut cause = broken.map_or(Reason::Utilization, Reason::from);
        let mut raise = |threads: usize, why| {
            if threads > need {
                (need, cause) = (threads.min(MAX_THREADS), why);
            }
        };
        if let Some((needed, kept, why)) = self.replayed {
            // Without a core, the threads before the pool bunch its arrivals. More would not help.
            raise(if estimator.is_starved() { needed.min(size) } else { needed }, why);
            keep = keep.max(kept);
        }
        if estimator.is_behind() {
            let to_drain = |intervals: f64| {
                let extra = estimator.pending() / (intervals * context.interval);
                ((likely.arrival_rate + extra) * likely.service_time).ceil() as usize
            };
            if to_drain(1.5 * DRAIN) > size {
                raise(to_drain(DRAIN), Reason::Backlog);
            }
            keep = keep.max(size);
        }
        if self.spec.stage != Stage::Completion && estimator.holds_senders_back(context.interval) {
            raise(2 * estimator.threads, Reason::Saturated);
        }
        // The first few jobs may have taken far longer than those to come.
        let warranted = size.saturating_mul(8 * estimator.service().jobs().min(1e3) as usize);
        (need.min(warranted), keep, cause)
    }
}
