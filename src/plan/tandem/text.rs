//! A plan in tables and sentences.

use super::{Answer, Question, key, label};
use crate::model::{Constraint, Constraints, Plan, PoolPlan, Queue, Station, Tandem};
use crate::plan::models::pools;
use crate::plan::table::{
    DELAY_HEADINGS, Quantity, SIMULATED, Table, counted, optional, paragraphs, simulation_note,
};

/// Of a longer list of steps, the middle is left to the JSON.
const MOST_STEPS: usize = 40;

pub(super) fn answer(answer: &Answer) -> String {
    let limits = format!(
        "Limits: utilization {}, overflow {:e}{}.",
        answer.max_utilization.percent(),
        answer.max_overflow,
        optional(answer.budget, |budget| format!(", {}", counted(budget, "thread"))),
    );
    paragraphs([
        format!("{}.\n{limits}", headline(answer)),
        answer.problems.join("\n"),
        capacity(answer),
        loads(answer),
        times(answer),
        findings(answer).join("\n"),
        steps(answer),
        simulation_note(answer.simulation),
    ])
}

pub(super) fn unit(tandem: &Tandem) -> &'static str {
    let batches = pools::stations(tandem).iter().any(|station| station.batching.is_some());
    if batches { "readings/s" } else { "jobs/s" }
}

pub(super) fn headline(answer: &Answer) -> String {
    let threads = counted(answer.threads, "thread");
    let rate = format!("{} {}", answer.arrival_rate.number(), answer.unit);
    let verdict = if answer.meets_constraints { "within" } else { "outside" };
    match &answer.capacity {
        Some(capacity) => format!(
            "Throughput: {rate} on {threads}, {} times the given load",
            capacity.scale.number()
        ),
        None if answer.question == Question::Consolidation && answer.meets_constraints => {
            format!("Consolidation: {threads} for {rate}")
        }
        None => format!("{threads} at {rate}: {verdict} the limits"),
    }
}

fn capacity(answer: &Answer) -> String {
    optional(answer.capacity.as_ref(), |capacity| {
        let mut table = Table::new(["capacity", answer.unit, "gateways"]);
        for of in &capacity.types {
            let gateways = optional(of.gateways, |count| count.to_string());
            table.row(&of.r#type, [of.jobs_per_second.number(), gateways]);
        }
        table.to_string()
    })
}

fn loads(answer: &Answer) -> String {
    let headings = ["pool", "threads", answer.unit, "utilization", "overflow", "waiting", "queue"];
    let mut table =
        Table::new(headings.into_iter().chain(["smallest queue", "model", "batch", "every"]));
    let mixed = answer.pools.iter().any(|pool| pool.model != "exact");
    for (index, pool) in answer.pools.iter().enumerate() {
        let cells = [
            pool.threads.to_string(),
            pool.arrival_rate.number(),
            pool.utilization.percent(),
            pool.overflow.number(),
            pool.waiting.number(),
            pool.queue.to_string(),
            pool.smallest_queue.map_or("none".into(), |places| places.to_string()),
            optional(mixed.then_some(pool.model), String::from),
            optional(pool.batches, |batches| batches.mean_readings.number()),
            optional(pool.batches.filter(|batches| batches.interval > 0.0), |batches| {
                batches.interval.time()
            }),
        ];
        table.row(label(&answer.tandem, index), cells);
        if let Some(run) = pool.simulated {
            let cells = [run.utilization.percent(), run.overflow.number(), run.waiting.number()];
            table.row(SIMULATED, [String::new(), String::new()].into_iter().chain(cells));
        }
    }
    table.to_string()
}

fn times(answer: &Answer) -> String {
    let mut table = Table::new(["response time"].into_iter().chain(DELAY_HEADINGS));
    for (index, pool) in answer.pools.iter().enumerate() {
        let simulated = pool.simulated.as_ref().map(|run| &run.response);
        table.delays(&label(&answer.tandem, index), &pool.response, simulated);
    }
    for of in &answer.types {
        table.delays(&format!("end to end {}", of.r#type), &of.end_to_end, of.simulated.as_ref());
    }
    table.to_string()
}

fn findings(answer: &Answer) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some((pool, bottleneck)) = answer.plan.bottleneck.zip(answer.bottleneck.as_ref()) {
        let limit = bottleneck.constraint.map_or("first".into(), |broken| broken.to_string());
        let when = match bottleneck.headroom {
            0.0 => "at any load".into(),
            headroom => format!("at {} times this load", headroom.number()),
        };
        let pool = label(&answer.tandem, pool);
        lines.push(format!("Bottleneck: {pool}, which passes its {limit} limit {when}."));
        let most = bottleneck.saturation_jobs_per_second.number();
        lines.push(format!("These sizes saturate at {most} {}.", answer.unit));
    }
    for (index, pool) in answer.pools.iter().enumerate() {
        lines.extend(pool.amdahl.map(|amdahl| {
            format!(
                "Serial work: {} gets {} times one thread's rate from {}; no size gets over {}.",
                label(&answer.tandem, index),
                amdahl.speedup.number(),
                counted(pool.threads, "thread"),
                amdahl.bound.number()
            )
        }));
    }
    lines.extend_from_slice(&answer.notes);
    lines
}

fn steps(answer: &Answer) -> String {
    let at = format!("at {}", answer.unit);
    let mut table = Table::new(["steps", &at, "threads", "because of"]);
    let hidden = MOST_STEPS / 2..answer.steps.len().saturating_sub(MOST_STEPS / 2);
    for (index, step) in answer.steps.iter().enumerate() {
        if !hidden.contains(&index) {
            let load = optional(answer.capacity.as_ref(), |_| step.arrival_rate.number());
            let cells = [load, format!("{} → {}", step.from, step.to), step.broken.to_string()];
            table.row(label(&answer.tandem, step.pool), cells);
        } else if index == hidden.start {
            table.row(format!("({} more in --json)", hidden.len()), []);
        }
    }
    if answer.steps.is_empty() { String::new() } else { table.to_string() }
}

/// A sentence for each constraint that the plan does not meet.
pub(super) fn problems(tandem: &Tandem, plan: &Plan, limits: &Constraints) -> Vec<String> {
    let budget = plan.over_budget.zip(limits.budget).map(|(needed, budget)| {
        format!("The pools ask for {needed} threads, and max_threads allows {budget}.")
    });
    let pools = plan.pools.iter().zip(pools::stations(tandem)).enumerate();
    let broken = pools.filter_map(|(index, (pool, station))| {
        let fault = fault(tandem, pool, limits)?;
        Some(format!(
            "{} {fault}{}.",
            key(tandem, index),
            obstacle(pool, &station, limits, unit(tandem))
        ))
    });
    budget.into_iter().chain(broken).collect()
}

fn fault(tandem: &Tandem, pool: &PoolPlan, limits: &Constraints) -> Option<String> {
    let solution = &pool.solution;
    Some(match pool.broken? {
        _ if solution.utilization >= 1.0 => format!(
            "is overloaded: it gets {} {} and can serve {}",
            pool.arrival_rate.number(),
            unit(tandem),
            (pool.queue.full_rate() * pool.batch_readings).number()
        ),
        Constraint::Utilization => {
            format!("is {} busy, over max_utilization", solution.utilization.percent())
        }
        Constraint::Overflow => format!(
            "overflows on {} of its jobs, over max_overflow{}",
            solution.overflow.percent(),
            optional(pools::smallest_queue(tandem, pool, limits), |n| format!(
                "; a queue of {n} would do"
            ))
        ),
        Constraint::Latency => {
            let load = tandem.branch(pool.index)?;
            let batching = load.batch_delay.as_secs_f64() + pools::batch_wait(pool).0;
            let alone = Queue { arrival_rate: 0.0, ..pool.queue }.solve().response_quantile(0.99);
            format!(
                "misses the latency_target of {}: its 99th percentile is {}, and {} with no waiting",
                load.latency_target?.as_secs_f64().time(),
                (batching + solution.response_quantile(0.99)).time(),
                (batching + alone).time()
            )
        }
    })
}

/// Why the pool cannot simply grow.
fn obstacle(pool: &PoolPlan, station: &Station, limits: &Constraints, unit: &str) -> String {
    let most = 1.0 / (station.work(1.0) * station.serial_share);
    if pool.arrival_rate >= most * limits.max_utilization {
        format!("; its serial_share holds any number of threads below {} {unit}", most.number())
    } else if pool.threads >= station.max_threads {
        format!("; it is held to {}", counted(pool.threads, "thread"))
    } else {
        String::new()
    }
}
