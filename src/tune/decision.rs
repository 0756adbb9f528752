//! The record of a resize or a hold, and its sentence.

use serde::{Deserialize, Serialize};

use super::display::{count, pool_name, rate, share, time};
use super::estimator::Sink;
use super::governor::{Context, Governor};
use super::models::Targets;
use super::window::ratio;
use super::{Model, Predicted, summary};
use crate::model::{Constraint, Stage};

/// Why a pool changed size, or could not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reason {
    /// Utilization would pass its limit.
    Utilization,
    /// Overflow would pass its limit.
    Overflow,
    /// The latency target would be missed.
    Latency,
    /// A backlog would take too long to drain.
    Backlog,
    /// Senders are held back, so the true demand is unknown.
    Saturated,
    /// Fewer threads meet the constraints.
    Spare,
    /// The throughput goal shares out the budget.
    Throughput,
    /// A test of whether the sink now serves more at once.
    Probe,
    /// The pool's minimum or maximum.
    Bounds,
    /// The thread budget.
    Budget,
    /// More threads would only wait for a core.
    Cpu,
    /// The sink serves no more jobs at once.
    SinkLimit,
    /// The sink fails or hangs.
    SinkDown,
    /// No size meets the latency target.
    LatencyUnreachable,
    /// Jobs overflow only in brief bunches, as a busy host's delays make them.
    Jitter,
}

impl From<Constraint> for Reason {
    fn from(constraint: Constraint) -> Self {
        match constraint {
            Constraint::Utilization => Self::Utilization,
            Constraint::Overflow => Self::Overflow,
            Constraint::Latency => Self::Latency,
        }
    }
}

/// A resize. If `from` equals `to`, it is a new batch interval or a hold at a limit.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Decision {
    /// Rises by one with each decision, from 1.
    pub id: u64,
    /// Seconds from the controller's start. Its age is [`Report::at`](super::Report::at) less this.
    pub at: f64,
    /// The pool's stage.
    pub stage: Stage,
    /// Its type. `None` for the demultiplexer.
    #[serde(rename = "type")]
    pub type_name: Option<String>,
    /// The name of its sink, if the type's sinks have names.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sink: Option<String>,
    /// Threads before.
    pub from: usize,
    /// Threads after.
    pub to: usize,
    /// Threads that the load calls for, before any limit.
    pub needed: usize,
    /// False for advice.
    pub applied: bool,
    /// The constraint or the limit that decided.
    pub reason: Reason,
    /// The model in use.
    pub model: Model,
    /// Jobs a second that it was sized for.
    pub arrival_rate: f64,
    /// Jobs a second that one thread serves, without the wait for a core.
    pub service_rate: Option<f64>,
    /// Jobs waiting, in the queue and outside it.
    pub pending: f64,
    /// What the model expects at the size after.
    pub predicted: Option<Predicted>,
    /// The seconds between batches after, for a pool that has a batch interval.
    #[serde(default)]
    pub batch_interval: Option<f64>,
    /// All this in one line.
    pub sentence: String,
}

impl Decision {
    /// `retimed` is the interval before, if only that has changed.
    pub(super) fn new(
        id: u64,
        pool: &Governor,
        reason: Reason,
        retimed: Option<f64>,
        applied: bool,
        context: &Context,
    ) -> Self {
        let (want, estimator) = (&pool.want, &pool.estimator);
        let load = want.load.map(|load| pool.at_interval(load));
        let jobs = load.map(|load| {
            load.at(Model::Exact, want.threads, &Targets { limits: context.limits, latency: None })
                .queue
        });
        let load = load.filter(|_| reason != Reason::SinkDown);
        let mut decision = Self {
            id,
            at: context.now,
            stage: pool.spec.stage,
            type_name: pool.spec.type_name.clone(),
            sink: pool.spec.sink.clone(),
            from: pool.size,
            to: want.threads,
            needed: want.need,
            applied,
            reason,
            model: pool.choice.model,
            arrival_rate: jobs
                .map_or(estimator.present.total.arrival_rate(), |jobs| jobs.arrival_rate),
            service_rate: jobs.map(|jobs| jobs.service_rate),
            batch_interval: pool.spec.batch_interval.map(|_| pool.interval),
            pending: estimator.pending(),
            predicted: load.map(|load| summary::predict(pool, &load, want.threads, context)),
            sentence: String::new(),
        };
        let why = match (retimed.map(time), reason) {
            (None, _) => explain(reason, pool, context),
            (Some(was), Reason::Utilization) => format!("every {was} would keep the pool too busy"),
            (Some(was), _) => format!("it need no longer wait {was}"),
        };
        decision.sentence = decision.describe(&why, &traffic(pool));
        decision
    }

    fn describe(&self, why: &str, traffic: &str) -> String {
        let Self { from, to, model, .. } = self;
        let pool = pool_name(self.stage, self.type_name.as_deref(), self.sink.as_deref());
        let action = match (self.applied, from == to) {
            (true, true) => format!("stays at {}", count(*to, "thread")),
            (false, true) => format!("would stay at {}", count(*to, "thread")),
            (true, false) => format!("goes from {from} to {}", count(*to, "thread")),
            (false, false) => format!("would go from {from} to {}", count(*to, "thread")),
        };
        let batches =
            self.batch_interval.map(|interval| format!(", with a batch every {}", time(interval)));
        let mut text =
            format!("{pool} {action}{}: {traffic}, and {why}", batches.unwrap_or_default());
        if let Some(service_rate) = self.service_rate {
            let (arrivals, service) = (rate(self.arrival_rate), rate(service_rate));
            text += &format!(". That is {arrivals} jobs/s, of which a thread serves {service}");
        }
        if let Some(predicted) = self.predicted {
            text += &format!(
                "; the {model} model expects utilization {:.2}, overflow {} and a response of {}",
                predicted.utilization,
                share(predicted.overflow),
                time(predicted.mean_response),
            );
        }
        text + "."
    }
}

/// A clause that gives the pool's load in readings.
fn traffic(pool: &Governor) -> String {
    format!("{} readings/s arrive", rate(pool.estimator.arrivals.expected_rate()))
}

/// A clause that gives `reason` with the pool's numbers.
pub(super) fn explain(reason: Reason, pool: &Governor, context: &Context) -> String {
    let (want, estimator, limits) = (&pool.want, &pool.estimator, &context.limits);
    let bounds = pool.spec.bounds;
    let preferred = want.load.and_then(|load| pool.delay_bound(&load));
    let target =
        time(preferred.unwrap_or(pool.spec.latency_target.unwrap_or_default().as_secs_f64()));
    let short = match want.cause {
        _ if want.need <= want.threads => String::new(),
        Reason::Overflow => ", though overflow calls for more".into(),
        Reason::Saturated => ", though senders are held back".into(),
        _ => format!(", though the load calls for {}", want.need),
    };
    match reason {
        Reason::Utilization if pool.spec.batch_interval.is_some() => {
            format!("no batch interval keeps utilization under {}", limits.max_utilization)
        }
        Reason::Utilization => {
            let (busy, limit) = (
                want.load.map_or(0.0, |load| load.work()) / pool.size as f64,
                limits.max_utilization,
            );
            // Rounded to the limit itself, it would not read as over it.
            let shown = (2..5)
                .map(|digits| format!("{busy:.digits$}"))
                .find(|text| text.parse().is_ok_and(|shown: f64| shown > limit));
            shown.map_or(format!("utilization would reach its limit of {limit}"), |shown| {
                format!("utilization would be {shown}, over {limit}")
            })
        }
        Reason::Overflow => format!("overflow would be over {}", share(limits.max_overflow)),
        Reason::Latency => format!("the 99th percentile of their delay would be over {target}"),
        Reason::Backlog => {
            let batch = pool.spec.batch_interval.map(|_| estimator.max_readings);
            let each = batch.unwrap_or(0.0).max(estimator.arrivals.message_readings());
            format!("about {} more wait to be drained", rate(estimator.pending() * each))
        }
        Reason::Saturated => "every thread is busy and senders are held back".into(),
        Reason::Spare => "that is enough, even if the load is higher than measured".into(),
        Reason::Throughput => {
            format!("that carries the most load on {} threads", limits.budget.unwrap_or(0))
        }
        Reason::Probe => "this tests whether the sink now serves more at once".into(),
        Reason::Bounds if bounds.least == bounds.most => format!("it is pinned{short}"),
        Reason::Bounds if want.threads == bounds.most => format!("that is its maximum{short}"),
        Reason::Bounds => "that is its minimum".into(),
        Reason::Budget => {
            format!("that is its share of the budget of {}{short}", limits.budget.unwrap_or(0))
        }
        Reason::Cpu => {
            let service = estimator.service();
            let percent = |part: f64| 100.0 * ratio(part, service.service.sum).min(1.0);
            format!(
                "more would only wait for a core ({:.0}% of a job is CPU time and {:.0}% is that \
                 wait; cores: {}){short}",
                percent(service.cpu),
                percent(service.starved()),
                context.cores
            )
        }
        Reason::SinkLimit => match bounds.sink_limit.filter(|limit| *limit <= want.threads) {
            Some(limit) => format!("its sink takes {} at a time{short}", count(limit, "job")),
            None if pool.search.best().is_some_and(|best| want.threads < best) => {
                "this tests whether the sink takes as much with fewer".into()
            }
            None => format!("more threads bought no throughput, so its sink is the limit{short}"),
        },
        Reason::SinkDown if estimator.sink == Sink::Hung => {
            "its jobs hang, and threads cannot cure that".into()
        }
        Reason::SinkDown => "its sink is failing, and threads cannot cure that".into(),
        Reason::Jitter => {
            let seen = &estimator.present.total;
            format!(
                "{} of its jobs overflow, but in bunches as brief as a busy host's delays, which \
                 call for a longer queue and not for threads",
                share(ratio(seen.overflows, seen.arrivals))
            )
        }
        Reason::LatencyUnreachable => format!(
            "no size meets {target}, as {}the 99th percentile of service alone is {}",
            pool.spec
                .batch_interval
                .map_or(format!("batching takes {} and ", time(pool.interval)), |_| String::new()),
            time(want.load.map_or(0.0, |load| load.service_p99())),
        ),
    }
}
