//! Metrics of the pools and the controller.
//!
//! They are read from the pools and the latest report at each scrape, so they cost nothing between
//! scrapes. Every series exists from the start, and is 0 until there is something to tell.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

use crate::pool::{Agent, PoolHandle, Times, Totals};
use crate::tune::{Batches, LatencyState, Model, PoolReport, Predicted, Report};

/// A metric's name after `tandemd_`, its help, and how to read it.
type Series<T> = (&'static str, &'static str, fn(&T) -> f64);

/// Upper bounds, in seconds.
const BUCKETS: [f64; 13] =
    [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0];

#[rustfmt::skip]
const COUNTERS: &[Series<Totals>] = &[
    ("pool_resizes_total", "Changes of the pool's size.", |t| t.resizes as f64),
    ("pool_arrivals_total", "Jobs offered to the pool.", |t| t.arrivals as f64),
    ("pool_jobs_total", "Jobs that the pool finished.", |t| t.jobs as f64),
    ("pool_overflows_total", "Jobs that found the pool's queue full.", |t| t.overflows as f64),
    ("pool_failed_attempts_total", "Attempts at a job that failed.", |t| t.failed_attempts as f64),
    ("pool_panics_total", "Jobs that ended in a panic.", |t| t.panics as f64),
];

#[rustfmt::skip]
const POOL_GAUGES: &[Series<PoolReport>] = &[
    ("pool_threads", "The pool's size.", |p| p.threads as f64),
    ("pool_advised_threads", "The size that the controller wants.", |p| p.advised.unwrap_or(p.threads) as f64),
    ("pool_ceiling_threads", "The most threads that bounds, sink and cores allow.", |p| p.ceiling as f64),
    ("pool_held", "1 while a limit keeps the pool from meeting its constraints.", |p| p.held.is_some().into()),
    ("pool_queue_jobs", "Jobs in the pool's queue.", |p| p.queue_length as f64),
    ("pool_queue_capacity_jobs", "Places in the pool's queue.", |p| p.queue_capacity as f64),
    ("pool_backlog_jobs", "Jobs that wait outside the pool's queue.", |p| p.backlog),
    ("pool_drain_seconds", "Time until the backlog is gone; +Inf if it is not shrinking.", |p| p.time_to_drain.unwrap_or(f64::INFINITY)),
    ("pool_arrival_rate", "Jobs offered a second.", |p| p.measured.arrival_rate),
    ("pool_service_rate", "Jobs that one thread serves a second.", |p| p.measured.service_rate.unwrap_or(0.0)),
    ("pool_batch_interval_seconds", "The least time between batches; 0 where it is not chosen.", |p| batches(p).interval.unwrap_or(0.0)),
    ("pool_batch_mean_readings", "Readings in a recent job; 0 without batching.", |p| batches(p).mean_readings),
    ("pool_batch_fixed_seconds", "What a batch takes whatever its size.", |p| batches(p).fixed_time),
    ("pool_batch_reading_seconds", "What each reading adds to that.", |p| batches(p).reading_time),
    ("pool_arrival_variability", "Squared coefficient of variation of the gaps between jobs.", |p| p.measured.arrival_variability),
    ("pool_service_variability", "Squared coefficient of variation of service time.", |p| p.measured.service_variability),
    ("pool_cpu_ratio", "Share of service time spent on a core.", |p| p.measured.cpu_share),
    ("pool_blocked_ratio", "Share of service time spent blocked.", |p| p.measured.blocked_share),
    ("pool_run_queue_ratio", "Share of service time spent waiting for a core.", |p| p.measured.run_queue_share),
    ("pool_utilization_ratio", "Measured share of the threads' time spent in jobs.", |p| p.measured.utilization),
    ("pool_predicted_utilization_ratio", "Predicted utilization.", |p| predicted(p).utilization),
    ("pool_overflow_ratio", "Measured share of jobs that found the queue full.", |p| p.measured.overflow),
    ("pool_predicted_overflow_ratio", "Predicted overflow.", |p| predicted(p).overflow),
    ("pool_response_mean_seconds", "Measured mean of wait plus service.", |p| p.measured.mean_response.unwrap_or(0.0)),
    ("pool_predicted_response_mean_seconds", "Predicted mean of wait plus service.", |p| predicted(p).mean_response),
    ("pool_response_p99_seconds", "Measured 99th percentile of wait plus service.", |p| p.measured.p99_response.unwrap_or(0.0)),
    ("pool_predicted_response_p99_seconds", "Predicted 99th percentile of wait plus service.", |p| predicted(p).p99_response),
    ("pool_latency_target_seconds", "The latency target; 0 without one.", |p| p.latency.as_ref().map_or(0.0, |l| l.target)),
    ("pool_latency_target_unreachable", "1 while no allowed size meets the latency target.", |p| p.latency.as_ref().is_some_and(|l| l.state == LatencyState::Unreachable).into()),
];

#[rustfmt::skip]
const GAUGES: &[Series<Report>] = &[
    ("tuning_budget_threads", "Threads allowed over all pools.", |r| r.budget as f64),
    ("tuning_cores", "Cores that the process may use.", |r| r.cores),
    ("tuning_headroom_ratio", "Multiple of the load that the present sizes carry; +Inf when idle.", |r| r.headroom.unwrap_or(f64::INFINITY)),
    ("tuning_capacity_ratio", "The capacity as a multiple of the load; +Inf when idle or not known yet.", |r| r.capacity.unwrap_or(f64::INFINITY)),
    ("tuning_capacity_readings_rate", "Readings a second that the daemon can carry as far as that is known; 0 when idle or not known yet.", |r| r.capacity.unwrap_or(0.0) * r.readings_rate),
    ("tuning_capacity_at_least", "1 while the capacity is a lower bound, since larger batches or more of them were never tried.", |r| r.capacity_at_least.into()),
    ("tuning_replicas_needed", "Processes like this one that its load needs.", |r| r.replicas.into()),
];

fn batches(pool: &PoolReport) -> Batches {
    pool.batches.unwrap_or_default()
}

fn predicted(pool: &PoolReport) -> Predicted {
    pool.predicted.unwrap_or_default()
}

/// Register it with a [`prometheus::Registry`]. It outlives the agent, with the last report.
#[derive(Clone)]
pub struct TuningCollector {
    followed: Arc<Mutex<Followed>>,
    descriptions: Vec<Desc>,
}

type Followed = (Arc<Mutex<Arc<Report>>>, Vec<Option<PoolHandle>>);

impl TuningCollector {
    pub fn new(agent: &Agent) -> Self {
        let followed = Arc::new(Mutex::new((Arc::clone(&agent.latest), agent.handles.clone())));
        let mut collector = Self { followed, descriptions: Vec::new() };
        let describe = |family: MetricFamily| {
            let labels = family.get_metric().first()?.get_label();
            let labels = labels.iter().map(|label| label.name().to_owned()).collect();
            Desc::new(family.name().into(), family.help().into(), labels, HashMap::new()).ok()
        };
        collector.descriptions = collector.collect().into_iter().filter_map(describe).collect();
        collector
    }

    /// Turns to an agent that replaces the last.
    pub fn follow(&self, agent: &Agent) {
        *self.followed.lock() = (Arc::clone(&agent.latest), agent.handles.clone());
    }
}

impl Collector for TuningCollector {
    fn desc(&self) -> Vec<&Desc> {
        self.descriptions.iter().collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let (latest, handles) = self.followed.lock().clone();
        let mut report = Report::clone(&Arc::clone(&latest.lock()));
        let mut live = Vec::new();
        for (pool, handle) in report.pools.iter_mut().zip(&handles) {
            if let Some(handle) = handle {
                (pool.threads, pool.queue_length) = (handle.threads(), handle.queue_len());
                live.push((labels(pool, None), handle.totals(), handle.times()));
            }
        }
        let mut families = Vec::new();
        let mut add = |name: &str, help: &str, kind, metrics: Vec<Metric>| {
            let mut family = MetricFamily::default();
            family.set_name(format!("tandemd_{name}"));
            family.set_help(help.into());
            family.set_field_type(kind);
            family.set_metric(metrics);
            families.push(family);
        };
        for (name, help, read) in COUNTERS {
            let metrics =
                live.iter().map(|(labels, totals, _)| counter(labels.clone(), read(totals)));
            add(name, help, MetricType::COUNTER, metrics.collect());
        }
        for (name, help, read) in POOL_GAUGES {
            let metrics = report.pools.iter().map(|pool| gauge(labels(pool, None), read(pool)));
            add(name, help, MetricType::GAUGE, metrics.collect());
        }
        for (name, help, read) in GAUGES {
            add(name, help, MetricType::GAUGE, vec![gauge(Vec::new(), read(&report))]);
        }

        let (mut errors, mut in_use) = (Vec::new(), Vec::new());
        for pool in &report.pools {
            for (model, error) in [
                (Model::Exact, pool.errors.exact),
                (Model::Diffusion, pool.errors.diffusion),
                (Model::Replay, pool.errors.replay),
            ] {
                errors.push(gauge(labels(pool, Some(model)), error.unwrap_or(0.0)));
                in_use.push(gauge(labels(pool, Some(model)), (pool.model == model).into()));
            }
        }
        let help = "The model's recent error in mean response or overflow, from 0 to 1.";
        add("pool_model_error_ratio", help, MetricType::GAUGE, errors);
        add("pool_model_in_use", "1 for the model that sizes the pool.", MetricType::GAUGE, in_use);

        let both = |(labels, _, (waits, services)): &(Vec<LabelPair>, _, (Times, Times))| {
            (histogram(labels.clone(), waits), histogram(labels.clone(), services))
        };
        let (waits, services) = live.iter().map(both).unzip();
        add(
            "pool_wait_seconds",
            "Time that jobs waited for a thread.",
            MetricType::HISTOGRAM,
            waits,
        );
        add(
            "pool_service_seconds",
            "Time that jobs took to serve.",
            MetricType::HISTOGRAM,
            services,
        );
        families
    }
}

fn labels(pool: &PoolReport, model: Option<Model>) -> Vec<LabelPair> {
    let pairs = [
        ("model", model.map(|model| model.to_string())),
        ("sink", pool.sink.clone()),
        ("stage", Some(pool.stage.to_string())),
        ("type", Some(pool.type_name.clone().unwrap_or_default())),
    ];
    let pair = |(name, value): (&str, Option<String>)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value?);
        Some(pair)
    };
    pairs.into_iter().filter_map(pair).collect()
}

fn counter(labels: Vec<LabelPair>, value: f64) -> Metric {
    let (mut metric, mut counter) = (Metric::from_label(labels), proto::Counter::default());
    counter.set_value(value);
    metric.set_counter(counter);
    metric
}

fn gauge(labels: Vec<LabelPair>, value: f64) -> Metric {
    let (mut metric, mut gauge) = (Metric::from_label(labels), proto::Gauge::default());
    gauge.set_value(value);
    metric.set_gauge(gauge);
    metric
}

fn histogram(labels: Vec<LabelPair>, times: &Times) -> Metric {
    let bucket = |bound: f64| {
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(bound);
        bucket.set_cumulative_count(times.nanoseconds.count_between(0, (bound * 1e9) as u64));
        bucket
    };
    let (mut metric, mut histogram) = (Metric::from_label(labels), proto::Histogram::default());
    histogram.set_sample_count(times.nanoseconds.len());
    histogram.set_sample_sum(times.total_seconds);
    histogram.set_bucket(BUCKETS.map(bucket).into());
    metric.set_histogram(histogram);
    metric
}
