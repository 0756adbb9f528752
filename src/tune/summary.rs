//! Builds a [`Report`] from the controller's state.

use std::collections::VecDeque;

use super::capacity::{Loaded, capacity};
use super::decision::explain;
use super::governor::{Context, Governor};
use super::models::Load;
use super::window::ratio;
use super::{
    Decision, Goal, LatencyReport, LatencyState, Measured, Model, ModelErrors, PoolReport,
    Predicted, Reason, Report, Settings,
};
use crate::model::TARGET_QUANTILE;

pub(super) fn report(
    settings: &Settings,
    context: &Context,
    governors: &[Governor],
    history: &VecDeque<Decision>,
) -> Report {
    let mut pools: Vec<_> =
        governors.iter().map(|pool| describe(pool, settings.goal, context)).collect();
    let mut loaded = Loaded::all(governors, context);
    for pool in &loaded {
        let report = &mut pools[pool.index];
        let down = governors[pool.index].estimator.is_down();
        report.headroom = Some(if down { 0.0 } else { pool.headroom(report.threads) });
    }
    let headrooms =
        pools.iter().enumerate().filter_map(|(index, pool)| Some((index, pool.headroom?)));
    let (bottleneck, headroom) = headrooms.min_by(|a, b| a.1.total_cmp(&b.1)).unzip();

    let most = capacity(&loaded, governors, context);
    let mut alone = most;
    if governors.iter().any(|pool| pool.sink_limit.limit().is_some()) {
        loaded.retain(|pool| governors[pool.index].sink_limit.limit().is_none());
        alone = capacity(&loaded, governors, context);
    }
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
        headroom,
        capacity: most.zip(headroom).map(|(most, now)| if now > 0.0 { most } else { 0.0 }),
        time_to_drain: { drains }.try_fold(0.0, |longest, time| Some(time?.max(longest))),
        replicas: alone.map_or(1, |scale| (1.0 / scale).ceil().clamp(1.0, 1000.0) as u32),
        decisions: history.iter().cloned().collect(),
        pools,
    }
}

/// What the model in use expects of `load` at a size.
pub(super) fn predict(
    pool: &Governor,
    load: &Load,
    threads: usize,
    context: &Context,
) -> Predicted {
    let model = pool.choice.model;
    let solution = load.solve(model, threads);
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
    let measured = measure(pool);
    let predicted = estimator.felt_load().map(|load| {
        // A thread that is being woken is taken, but not yet busy.
        let work = load.arrival_rate * estimator.service().service.mean().unwrap_or(0.0);
        Predicted { utilization: work / threads as f64, ..predict(pool, &load, threads, context) }
    });
    let spare = estimator.service().service.mean().map_or(0.0, |time| threads as f64 / time)
        - measured.arrival_rate;
    let [exact, diffusion, replay] = pool.choice.errors;
    PoolReport {
        stage: pool.spec.stage,
        type_name: pool.spec.type_name.clone(),
        threads,
        advised: (goal == Goal::Advise).then_some(pool.size),
        min_threads: bounds.least,
        max_threads: bounds.most,
        sink_limit: bounds.sink_limit.or(pool.sink_limit.limit()),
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
    }
}

fn measure(pool: &Governor) -> Measured {
    let estimator = &pool.estimator;
    let (seen, service) = (&estimator.present.total, estimator.service());
    let share = |part: f64| ratio(part, service.service.sum).min(1.0);
    let (cpu_share, run_queue_share) = (share(service.cpu), share(service.starved()));
    let per_job = |sum: f64| (seen.jobs() > 0.0 && sum > 0.0).then(|| sum / seen.jobs());
    Measured {
        arrival_rate: estimator.arrivals.rate(),
        throughput: seen.throughput(),
        service_rate: estimator.load().map(|load| 1.0 / load.service_time),
        arrival_variability: estimator.arrivals.variability,
        service_variability: service.service.variability(),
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
    let batch_delay = pool.spec.batch_delay.as_secs_f64();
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
