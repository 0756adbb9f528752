//! Builds a [`Report`] from the controller's state.

use std::collections::VecDeque;

use super::capacity::{Fixed, Loaded, capacity, host};
use super::decision::explain;
use super::governor::{Context, Governor};
use super::models::{Load, Targets};
use super::thresholds::capacity::UNSURE;
use super::thresholds::cost::CAUTION;
use super::window::ratio;
use super::{
    Batches, Decision, Goal, LatencyReport, LatencyState, Measured, Model, ModelErrors, PoolReport,
    Predicted, Reason, Report, Settings,
};
use crate::model::{Stage, TARGET_QUANTILE};

pub(super) fn report(
    settings: &Settings,
    context: &Context,
    governors: &[Governor],
    fixed: &[Fixed],
    history: &VecDeque<Decision>,
) -> Report {
    let mut pools: Vec<_> =
        governors.iter().map(|pool| describe(pool, settings.goal, context)).collect();
    let solve = |certainty| {
        let (loaded, (host, name)) = (
            Loaded::all(governors, context, certainty),
            host(governors, fixed, context, certainty),
        );
        (capacity(&loaded, governors, context, host), host, name, loaded)
    };
    let mut all =
        governors.iter().map(|pool| &pool.estimator).chain(fixed.iter().map(|of| &of.estimator));
    let is_unsure = all.any(|of| of.cost.per_reading(CAUTION) > of.per_reading);
    let likely = solve(0.5);
    let assured = is_unsure.then(|| solve(CAUTION)).filter(|assured| {
        likely.0.zip(assured.0).is_some_and(|(likely, assured)| likely.0 > UNSURE * assured.0)
    });
    let is_cost_unsure = assured.is_some();
    let (most, host, host_limit, mut loaded) = assured.unwrap_or(likely);
    for pool in &loaded {
        let report = &mut pools[pool.index];
        let down = governors[pool.index].estimator.is_down();
        report.headroom = Some(if down { 0.0 } else { pool.headroom(report.threads) });
    }
    let headrooms =
        pools.iter().enumerate().filter_map(|(index, pool)| Some((index, pool.headroom?)));
    let (bottleneck, headroom) = headrooms.min_by(|a, b| a.1.total_cmp(&b.1)).unzip();

    let known = known_capacity(&loaded, governors, context, host);
    let limit = known.map(|known| match known.tightest {
        Some(index) => pools[index].name(),
        None if known.multiple < host => "the thread budget".into(),
        None => host_limit.into(),
    });
    let mut alone = most;
    if governors.iter().any(|pool| pool.search.limit().is_some()) {
        loaded.retain(|pool| governors[pool.index].search.limit().is_none());
        alone = capacity(&loaded, governors, context, host);
    }
    let most = known.zip(headroom).map(|(known, now)| if now > 0.0 { known.multiple } else { 0.0 });
    let at_least = known
        .map_or(is_cost_unsure, |known| known.may_grow || is_cost_unsure && !known.is_measured);
    let headroom = headroom.map(|headroom| match known {
        Some(known) if known.is_measured => headroom.min(known.multiple),
        _ => headroom,
    });
    let first = governors.iter().map(|pool| pool.spec.stage as usize).min();
    let entering = governors.iter().filter(|pool| Some(pool.spec.stage as usize) == first);
    let drains = pools.iter().map(|pool| pool.time_to_drain);
    Report {
        at: context.now,
        goal: settings.goal,
        interval: context.interval,
        max_utilization: context.limits.max_utilization,
        max_overflow: context.limits.max_overflow,
        budget: context.limits.budget.unwrap_or(0),
        cores: context.cores,
        bottleneck,
        headroom: headroom.map(|multiple| multiple.min(host)),
        capacity: most,
        readings_rate: entering.map(|pool| pool.estimator.arrivals.rate()).sum(),
        capacity_at_least: at_least,
        capacity_limit: limit,
        host_capacity: most.map(|_| host),
        time_to_drain: { drains }.try_fold(0.0, |longest, time| Some(time?.max(longest))),
        replicas: alone.map_or(1, |(scale, _)| (1.0 / scale).ceil().clamp(1.0, 1000.0) as u32),
        decisions: history.iter().cloned().collect(),
        pools,
    }
}

/// A capacity that rests on no guess about a sink.
#[derive(Debug, Clone, Copy)]
struct KnownCapacity {
    /// Of the present load.
    multiple: f64,
    /// The pool that gives way, if one does.
    tightest: Option<usize>,
    /// Whether that pool's sink may take more with more threads.
    may_grow: bool,
    /// Whether it is what an overloaded sink delivers, and no model's result.
    is_measured: bool,
}

/// What a sink would do with more jobs at once is not known until it has had them, so each counts
/// at its present size. `None` until every pool with a load has done enough to judge by.
fn known_capacity(
    loaded: &[Loaded],
    governors: &[Governor],
    context: &Context,
    host: f64,
) -> Option<KnownCapacity> {
    let is_sink = |index: &usize| governors[*index].spec.stage == Stage::Completion;
    let may_grow = |index: usize| {
        let pool = &governors[index];
        pool.search.limit().is_none() && pool.estimator.threads < pool.ceiling(context).0
    };
    let sinks = loaded.iter().map(|pool| pool.index).filter(is_sink);
    let overloaded =
        sinks.filter_map(|index| Some((index, governors[index].estimator.share_delivered()?)));
    if let Some((index, multiple)) = overloaded.min_by(|a, b| a.1.total_cmp(&b.1)) {
        let may_grow = may_grow(index);
        return Some(KnownCapacity {
            multiple,
            tightest: Some(index),
            may_grow,
            is_measured: true,
        });
    }
    if !loaded.iter().all(|pool| governors[pool.index].estimator.delivery.is_known()) {
        return None;
    }
    let mut tried = loaded.to_vec();
    for pool in tried.iter_mut().filter(|pool| is_sink(&pool.index)) {
        pool.confine_to(governors[pool.index].size);
    }
    let (multiple, tightest) = capacity(&tried, governors, context, host)?;
    let may_grow = tightest.filter(is_sink).is_some_and(may_grow);
    Some(KnownCapacity { multiple, tightest, may_grow, is_measured: false })
}

/// What the model in use expects of `load` at a size.
pub(super) fn predict(
    pool: &Governor,
    load: &Load,
    threads: usize,
    context: &Context,
) -> Predicted {
    let model = if load.batching.is_some() { Model::Diffusion } else { pool.choice.model };
    let solution =
        load.at(model, threads, &Targets { limits: context.limits, latency: None }).solution;
    let pending = pool.estimator.pending();
    let mut predicted = Predicted {
        utilization: solution.utilization,
        overflow: solution.overflow,
        mean_response: solution.mean_response,
        p99_response: solution.quick_response_quantile(TARGET_QUANTILE),
        pending: match pending > solution.waiting + 4.0 || solution.utilization > 1.0 {
            true => load.forecast(model, threads, pending, context.interval),
            false => solution.waiting,
        },
    };
    if let (Model::Replay, Some(outcome)) = (model, pool.replayed_at(threads)) {
        (predicted.overflow, predicted.mean_response) = (outcome.overflow, outcome.mean_response);
        predicted.p99_response = predicted.p99_response.max(outcome.mean_response);
    }
    predicted
}

fn describe(pool: &Governor, goal: Goal, context: &Context) -> PoolReport {
    let (estimator, bounds) = (&pool.estimator, pool.spec.bounds);
    let threads = if goal == Goal::Advise { estimator.threads } else { pool.size };
    let measured = measure(pool, context);
    let (felt, service) = (pool.felt_load(), estimator.service());
    // A thread that is being woken is taken, but not yet busy.
    let busy = ratio(service.service.sum, service.service.sum + service.handoff);
    let predicted = felt.map(|load| predict(pool, &load, threads, context));
    let predicted = predicted.map(|all| Predicted { utilization: all.utilization * busy, ..all });
    let spare =
        felt.map_or(0.0, |load| threads as f64 / (load.service_time * busy) - load.arrival_rate);
    let [exact, diffusion, replay] = pool.choice.errors;
    PoolReport {
        stage: pool.spec.stage,
        type_name: pool.spec.type_name.clone(),
        sink: pool.spec.sink.clone(),
        threads,
        advised: (goal == Goal::Advise).then_some(pool.size),
        min_threads: bounds.least,
        max_threads: bounds.most,
        sink_limit: bounds.sink_limit.or(pool.search.best()),
        ceiling: pool.ceiling(context).0,
        held: pool.want.held,
        queue_capacity: estimator.places,
        queue_length: estimator.queue_length,
        backlog: estimator.backlog,
        time_to_drain: match estimator.is_behind() {
            true => (spare > 1e-9 && !estimator.is_down()).then(|| estimator.pending() / spare),
            false => Some(0.0),
        },
        headroom: None,
        measured,
        predicted,
        model: pool.choice.model,
        errors: ModelErrors { exact, diffusion, replay },
        latency: latency(pool, &measured, context),
        batches: batches(pool),
    }
}

fn batches(pool: &Governor) -> Option<Batches> {
    let (estimator, arrivals) = (&pool.estimator, &pool.estimator.arrivals);
    let one =
        estimator.load(1.0, estimator.per_reading).filter(|_| estimator.max_readings > 1.0)?;
    let per_reading = one.service_time * estimator.per_reading;
    let bounds = pool.spec.batch_interval.unwrap_or_default();
    Some(Batches {
        readings_rate: arrivals.rate(),
        message_readings: arrivals.message_readings(),
        mean_readings: estimator.present.total.sizes.mean().unwrap_or(0.0),
        max_readings: estimator.max_readings.max(arrivals.message_readings()),
        fixed_time: one.service_time - per_reading,
        reading_time: per_reading,
        interval: pool.spec.batch_interval.map(|_| pool.interval),
        min_interval: bounds.0.as_secs_f64(),
        max_interval: bounds.1.as_secs_f64(),
    })
}

fn measure(pool: &Governor, context: &Context) -> Measured {
    let estimator = &pool.estimator;
    let (seen, service) = (&estimator.present.total, estimator.service());
    let share = |part: f64| ratio(part, service.service.sum).min(1.0);
    let (cpu_share, run_queue_share) = (share(service.cpu), share(service.starved()));
    let per_job = |sum: f64| (seen.jobs() > 0.0 && sum > 0.0).then(|| sum / seen.jobs());
    let load = pool.load(estimator.per_reading).map(|load| pool.at_interval(load));
    let jobs = load.map(|load| {
        load.at(Model::Exact, pool.size, &Targets { limits: context.limits, latency: None }).queue
    });
    let messages = estimator.arrivals.rate() / estimator.arrivals.message_readings();
    Measured {
        arrival_rate: pool.spec.batch_interval.map_or(messages, |_| seen.arrival_rate()),
        throughput: seen.throughput(),
        service_rate: jobs.map(|jobs| jobs.service_rate),
        arrival_variability: estimator.arrivals.variability,
        service_variability: service.variability(estimator.per_reading),
        utilization: seen.utilization().min(1.0),
        overflow: ratio(seen.overflows, seen.arrivals),
        mean_response: per_job(seen.wait + seen.service.sum),
        p99_response: per_job(seen.p99_sum),
        cpu_share,
        blocked_share: (share(service.service.sum) - cpu_share - run_queue_share).max(0.0),
        run_queue_share,
    }
}

fn latency(pool: &Governor, measured: &Measured, context: &Context) -> Option<LatencyReport> {
    let target = pool.spec.latency_target?.as_secs_f64();
    let batch_delay = pool.interval;
    let measured = measured.p99_response.map(|response| batch_delay + response);
    // Jobs that wait outside the queue are later than their measured response says.
    let late = measured.is_some_and(|time| time > target) || pool.estimator.backlog >= 1.0;
    let obstacle = match pool.want.held {
        _ if batch_delay >= target => Some(Reason::LatencyUnreachable),
        always @ Some(Reason::LatencyUnreachable | Reason::SinkDown) => always,
        limit => limit.filter(|_| late),
    };
    let state = match obstacle {
        Some(_) => LatencyState::Unreachable,
        None if late => LatencyState::Missed,
        None => LatencyState::Met,
    };
    let why = obstacle.map(|reason| explain(reason, pool, context));
    Some(LatencyReport { target, batch_delay, measured, state, why })
}
