//! What a trial did inside the daemon.
//!
//! The daemon acknowledges from its journal, so a sender cannot see that a sink has fallen behind.
//! Only the daemon's counters show it. They are read raw, so that the verdict owes nothing to the
//! model that it is compared with.

use serde::Serialize;
use tandemd::tune::{self, Goal, PoolReport};

use crate::admin::Metrics;
use crate::report::Report;

/// Batches of this share of their limit count as full.
const FULL: f64 = 0.9;

#[derive(Debug, Serialize)]
pub struct Inside {
    pub threads: usize,
    /// The busiest of the pools that can have no more threads, and no larger batches.
    pub utilization: Option<Worst>,
    /// The pool that found its queue full most often.
    pub overflow: Option<Worst>,
    /// How much the backlog grew, as a share of the readings acknowledged.
    pub backlog_growth: f64,
    /// The capacity that the model gives from the daemon's measurements, in messages a second.
    pub predicted_rate: Option<f64>,
    /// Whether the load was too light to tell, so that this is a lower bound.
    pub predicted_at_least: bool,
}

#[derive(Debug, Serialize)]
pub struct Worst {
    pub pool: String,
    pub share: f64,
}

impl Inside {
    pub fn measure(before: &Metrics, after: &Metrics, tuning: &tune::Report, run: &Report) -> Self {
        let rise = |name, pool: &PoolReport| after.of_pool(name, pool) - before.of_pool(name, pool);
        let threads: usize = tuning.pools.iter().map(|pool| pool.threads).sum();
        let fixed = threads >= tuning.budget || matches!(tuning.goal, Goal::Advise | Goal::Off);
        let worst = |share: &dyn Fn(&PoolReport) -> Option<f64>| {
            let shares = tuning.pools.iter().filter_map(|pool| Some((pool, share(pool)?)));
            let (pool, share) = shares.max_by(|a, b| a.1.total_cmp(&b.1))?;
            let of = pool.type_name.as_ref().map(|name| format!(" of {name}")).unwrap_or_default();
            Some(Worst { pool: format!("the {} pool{of}", pool.stage), share })
        };
        let utilization = worst(&|pool| {
            let busy = rise("pool_service_seconds_sum", pool) / run.seconds;
            // Until its batches are full, a busy pool takes more load by making them larger.
            let full = pool.batches.is_none_or(|of| of.mean_readings >= FULL * of.max_readings);
            (full && (fixed || pool.threads >= pool.ceiling)).then_some(busy / pool.threads as f64)
        });
        let overflow = worst(&|pool| {
            Some(rise("pool_overflows_total", pool) / rise("pool_arrivals_total", pool).max(1.0))
        });

        let messages = tuning.readings_rate / f64::from(run.batch);
        let predicted_rate = tuning.predicted_capacity().map(|multiple| multiple * messages);

        let growth = after.total("backlog_readings") - before.total("backlog_readings");
        Self {
            threads,
            utilization,
            overflow,
            backlog_growth: growth / (run.readings_rate * run.seconds).max(1.0),
            predicted_rate: predicted_rate.filter(|rate| rate.is_finite() && *rate > 0.0),
            predicted_at_least: tuning.capacity_at_least,
        }
    }
}
