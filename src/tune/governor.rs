//! Decides what size one pool asks for, and the time between its batches.

use std::time::Duration;

use super::estimator::{Estimator, Sink};
use super::hysteresis::Hysteresis;
use super::models::{Load, Model, ModelChoice, Targets};
use super::replay::{Replay, Replayed};
use super::search::Search;
use super::thresholds::cost::CAUTION;
use super::thresholds::governor::*;
use super::thresholds::search::{FULL, SHORTAGE};
use super::thresholds::{delay, jitter};
use super::window::{Tally, ratio};
use super::{PoolSpec, Reason, Sample};
use crate::model::{Batching, Constraints, MAX_THREADS, Stage, search};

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
    pub search: Search,
    /// The longest that a job of one reading may have taken before the pool grew, until the search
    /// has judged that growth.
    time_before_growth: Option<f64>,
    hysteresis: Hysteresis,
    /// The size last decided on.
    pub size: usize,
    pub want: Want,
    /// The seconds between batches that it runs at, and those that the last decision told of.
    pub interval: f64,
    pub told_interval: f64,
    /// What the last replay needed and would keep, and the target that called for it.
    replayed: Option<(usize, usize, Reason)>,
    /// The replay of the size that the last search chose.
    chosen: Option<(usize, Replayed)>,
    scored_at: f64,
    /// When it last had the threads that it needed.
    enough_at: f64,
    since_shrink: Tally,
}

impl Governor {
    pub fn new(spec: PoolSpec) -> Self {
        let size = spec.bounds.least;
        let reason = Reason::Bounds;
        let interval = spec.usual_interval();
        let mut estimator = Estimator::default();
        estimator.threads = size;
        Self {
            spec,
            estimator,
            interval,
            told_interval: interval,
            choice: ModelChoice::default(),
            search: Search::default(),
            time_before_growth: None,
            hysteresis: Hysteresis::default(),
            size,
            want: Want { threads: size, reason, need: size, cause: reason, held: None, load: None },
            replayed: None,
            chosen: None,
            scored_at: 0.0,
            enough_at: 0.0,
            since_shrink: Tally::default(),
        }
    }

    pub fn observe(&mut self, sample: &Sample, seconds: f64, context: &Context) {
        self.estimator.observe(
            sample,
            seconds,
            context.interval,
            self.spec.batch_interval.is_some(),
        );
        self.since_shrink += self.estimator.last;
        let times = self.estimator.comparable_times(sample);
        self.search.observe(&self.estimator.period(&times), self.shortage(), context.interval);
        if self.search.has_judged(self.estimator.threads) {
            self.time_before_growth = None;
        }
        if let Some(load) = self.load(self.estimator.per_reading) {
            self.choice.choose(context.now, &self.estimator, &load);
        }
    }

    /// The size that the load calls for, if the pool never rests, is behind or refused, or needs
    /// markedly more threads than it has.
    fn shortage(&self) -> Option<usize> {
        let estimator = &self.estimator;
        let is_short = estimator.last.utilization() >= FULL
            || estimator.is_behind()
            || estimator.last.failures > 0.0
            || self.want.need as f64 > SHORTAGE * estimator.threads as f64;
        if !is_short {
            return None;
        }
        if matches!(self.want.held, Some(Reason::Budget | Reason::Bounds | Reason::Cpu)) {
            return Some(estimator.threads);
        }
        let by_load = self.load(estimator.per_reading).map_or(0.0, |load| load.work().ceil());
        Some(self.want.need.max(by_load as usize))
    }

    /// Forgets what was learned under another goal or interval, and keeps the measurements.
    pub fn restart(&mut self) {
        let fresh = Self::new(self.spec.clone());
        (self.search, self.hysteresis, self.want) = (fresh.search, fresh.hysteresis, fresh.want);
        (self.size, self.scored_at) = (self.estimator.threads, 0.0);
    }

    /// The targets to size for. Without a latency target, a pool with batches has a bound on delay.
    pub fn targets(&self, load: &Load, limits: Constraints) -> Targets {
        match self.delay_bound(load) {
            Some(bound) => Targets { limits, latency: Some(bound) },
            None => self.required_targets(load, limits),
        }
    }

    /// The 99th percentile of delay that is preferred, in seconds. Missing it is no alarm.
    pub fn delay_bound(&self, load: &Load) -> Option<f64> {
        let applies = load.batching.is_some() && self.spec.latency_target.is_none();
        applies.then(|| delay::bound(load.service_p99()))
    }

    /// The configured targets that some size can meet.
    pub fn required_targets(&self, load: &Load, limits: Constraints) -> Targets {
        Targets { limits, latency: self.spec.latency().filter(|time| load.service_p99() < *time) }
    }

    /// The formula to use where a replay cannot be: for another load than the one seen.
    pub fn formula(&self) -> Model {
        let (estimator, model) = (&self.estimator, self.choice.model);
        if self.spec.batch_interval.is_some() {
            return Model::Diffusion;
        }
        let unsure = model == Model::Replay && !estimator.arrivals.bursty;
        let jittered =
            estimator.arrivals.evens_out() && (model == Model::Replay || estimator.places == 0);
        if unsure || jittered || estimator.is_starved() { Model::Exact } else { model }
    }

    /// The load as measured, if each further reading adds the share `per_reading` to a job's time.
    pub fn load(&self, per_reading: f64) -> Option<Load> {
        let (estimator, message_readings) =
            (&self.estimator, self.estimator.arrivals.message_readings());
        let Some((min_interval, max_interval)) = self.spec.batch_interval else {
            return estimator.load(message_readings, per_reading);
        };
        let max_readings = estimator.max_readings.max(message_readings);
        let batching =
            Batching { max_readings, per_reading, message_readings, min_interval, max_interval };
        // The gaps that were measured are not the messages'. Bursts are left to the replay.
        Some(Load {
            batching: Some(batching),
            arrival_variability: 1.0,
            ..estimator.load(max_readings, per_reading)?
        })
    }

    /// The load as jobs meet it: at the present interval, and each holding its thread from the
    /// moment that thread is called.
    pub fn felt_load(&self) -> Option<Load> {
        let (mut load, service) =
            (self.load(self.estimator.per_reading)?, self.estimator.service());
        load.service_time *=
            ratio(service.service.sum + service.handoff, service.jobs()) / service.service_time();
        Some(self.at_interval(load))
    }

    pub fn at_interval(&self, load: Load) -> Load {
        let interval = Duration::from_secs_f64(self.interval);
        let fixed = |of| Batching { min_interval: interval, max_interval: interval, ..of };
        Load { batching: load.batching.map(fixed), ..load }
    }

    /// The load to size for, with no longer a service time than growth has been seen to justify.
    fn justified_load(&self, per_reading: f64) -> Option<Load> {
        let time = self.estimator.one_reading_time();
        let justified = self.time_before_growth.map_or(1.0, |before| (before / time).min(1.0));
        Some(self.load(per_reading)?.scaled(1.0, justified))
    }

    /// Replays the recent jobs at other sizes, if that model is in use. Returns the jobs replayed.
    pub fn replay(&mut self, context: &Context) -> usize {
        let estimator = &self.estimator;
        let replay =
            Replay::new(estimator, usize::MAX).filter(|_| self.choice.model == Model::Replay);
        let (Some(mut replay), Some(load)) = (replay, self.justified_load(estimator.per_reading))
        else {
            self.replayed = None;
            return 0;
        };
        if estimator.arrivals.evens_out() {
            replay.grace = jitter::LONGEST;
        }
        let mut targets = self.targets(&load, context.limits);
        targets.latency.take_if(|_| load.batching.is_some());
        let least = context.limits.threads_for(load.work()).max(self.spec.bounds.least);
        let calm = estimator.present.total.overflows == 0.0 && targets.latency.is_none();
        if calm && self.size <= least || estimator.is_down() {
            self.replayed = None;
            return 0;
        }
        let (mut runs, mut chosen) = (0, None);
        let mut missed = |threads, stretch: f64, strictness| {
            runs += 1;
            let outcome = replay.run(threads, load.service_time * stretch, targets.latency);
            let missed = targets.missed_by(&outcome, strictness);
            if missed.is_none() || chosen.is_none() {
                chosen = Some((threads, outcome));
            }
            missed
        };
        let (size, most) =
            (self.size, self.ceiling(context).0.min(context.limits.budget.unwrap_or(MAX_THREADS)));
        self.replayed = Some(if let Some(broken) = missed(size, 1.0, 1.0) {
            let enough = |threads| missed(threads, STRETCH, 2.0).is_none();
            let need = search::fewest(size + 1, most, size + size / 2, enough);
            let need = need.unwrap_or(most.max(size) + 1);
            (need, need, broken.into())
        } else {
            let enough = |threads| missed(threads, STRETCH * STRETCH, 4.0).is_none();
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
        let due = steady && context.tick() >= self.scored_at + SCORE_EVERY;
        let Some(load) = self.felt_load().filter(|_| due) else { return 0 };
        self.scored_at = context.tick();
        self.choice.score(estimator, &load, context.limits)
    }

    /// Sets [`Self::want`]. `inflow` is a rate of readings that growth upstream is about to cause.
    pub fn plan(&mut self, context: &Context, inflow: f64) {
        let (size, bounds) = (self.size, self.spec.bounds);
        let arrivals = &self.estimator.arrivals;
        let rise = ratio(arrivals.expected_rate().max(inflow), arrivals.rate());
        let expected = |per_reading| Some(self.justified_load(per_reading)?.scaled(rise, 1.0));
        let load = expected(self.estimator.per_reading);
        let costly = expected(self.estimator.cost.per_reading(CAUTION));
        let (need, keep, cause) = match load.zip(costly) {
            _ if self.estimator.is_down() => (size, size, Reason::SinkDown),
            Some((load, costly)) => self.demand(&load, &costly, context),
            None if self.estimator.last.busy > 0.0 => (size, size, Reason::Bounds),
            None => (1, 1, Reason::Spare),
        };
        if self.estimator.is_down() {
            // The growth that follows an outage is no fault of the last shrink.
            self.hysteresis.shrunk = None;
        }
        // A pool that falls behind sends larger batches, which outlast a brief shortage.
        let delay = self.interval + ratio(self.estimator.last.p99_sum, self.estimator.last.jobs());
        let hurt =
            self.estimator.pending() >= 2.0 || self.spec.latency().is_some_and(|time| delay > time);
        let elastic = self.spec.batch_interval.is_some() && !hurt;
        self.enough_at = if need <= size { context.now } else { self.enough_at };
        let need = if elastic && context.now - self.enough_at < LONGEST_INTERVAL {
            need.min(size)
        } else {
            need
        };
        let bursty = arrivals.bursty && !arrivals.evens_out();
        let settled = self.hysteresis.settle(context.tick(), size, [need, keep], bursty);
        let (ceiling, limit) = self.ceiling(context);
        let threads = settled.min(ceiling).max(bounds.least);
        let reason = match threads {
            _ if threads > settled.max(size) => Reason::Bounds,
            _ if threads > size && self.search.limit().is_some() => Reason::Probe,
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

    /// The interval for the fewest threads that do, since spare ones are no reason to send the sink
    /// more requests. So larger batches are tried before the pool shrinks to rely on them.
    pub fn choose_interval(&mut self, context: &Context) {
        let Some(load) =
            self.want.load.filter(|load| load.batching.is_some() && !self.estimator.is_down())
        else {
            return;
        };
        let threads = self
            .want
            .need
            .clamp(self.spec.bounds.least, self.want.threads.max(self.spec.bounds.least));
        let best =
            load.at(Model::Diffusion, threads, &self.targets(&load, context.limits)).interval;
        let usual = self.spec.usual_interval();
        let shortest = if self.spec.latency_target.is_some() { 0.0 } else { usual };
        self.interval = best.clamp(shortest, usual.max(LONGEST_INTERVAL));
    }

    pub fn resize(&mut self, context: &Context, to: usize) {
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
        if to > self.size && self.time_before_growth.is_none() {
            let service = self.estimator.service();
            let error = service.service_error(self.estimator.per_reading);
            let longest = self.estimator.one_reading_time() * error.exp();
            self.time_before_growth = (service.jobs() > 0.0).then_some(longest);
        }
        self.size = to;
    }

    /// The most threads that the pool may have now, and why.
    pub fn ceiling(&self, context: &Context) -> (usize, Reason) {
        let bounds = self.spec.bounds;
        let limits = [
            (bounds.sink_limit, Reason::SinkLimit),
            (Some(bounds.most), Reason::Bounds),
            (self.search.limit(), Reason::SinkLimit),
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
        let felt = self.felt_load().map_or(0.0, |load| load.work());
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
    fn demand(&self, load: &Load, costly: &Load, context: &Context) -> (usize, usize, Reason) {
        let (estimator, size) = (&self.estimator, self.size);
        let targets = self.targets(load, context.limits);
        // A replay cannot see overflow rarer than one job in its history, so Poisson is its floor.
        let model = if self.choice.model == Model::Replay && load.batching.is_none() {
            Model::Exact
        } else {
            self.formula()
        };
        let errors =
            (estimator.arrivals.error(), estimator.service().service_error(estimator.per_reading));
        let error = errors.0.hypot(errors.1);
        let size_for = |load: &Load, factor: f64| {
            let share = errors.0 / (errors.0 + errors.1);
            load.scaled(factor.powf(share), factor.powf(1.0 - share)).size(model, &targets)
        };
        let few = load.arrival_rate * 600.0 < 20.0 && load.batching.is_none() && load.work() < 0.1;
        let mut need =
            if few { 1 } else { size_for(load, (1.0 + error - TRUSTED_ERROR).max(1.0).recip()) };
        let mut keep = match need < size && !few {
            true => size_for(costly, 1.0 + SHRINK_ERRORS * error.min(0.3)),
            false => need,
        };
        let broken = (need > size).then(|| load.at(model, size, &targets).broken).flatten();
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
        // A burst that outlasts a step can be met while it comes.
        let (waiting, slow) = (estimator.queue_length, context.interval * size as f64 / 4.0);
        if estimator.arrivals.bursty
            && 2 * waiting >= load.places
            && waiting as f64 * load.service_time > slow
        {
            let at_its_rate = (estimator.last.arrival_rate() * load.service_time) as usize;
            raise(size + waiting.min(size.max(4).max(at_its_rate)), Reason::Overflow);
        }
        if estimator.is_behind() {
            let to_drain = |intervals: f64| {
                let extra = estimator.pending() / (intervals * context.interval);
                ((load.arrival_rate + extra) * load.service_time).ceil() as usize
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
        // A full batch is a heavy load on a sink, so each step toward more of them must prove itself.
        let stride = if load.batching.is_none() {
            warranted
        } else if self.search.has_judged(size) {
            (2 * size).max(HARMLESS)
        } else {
            size.max(HARMLESS)
        };
        (need.min(stride), keep, cause)
    }
}
