//! A plan's input from what a running daemon has measured.

use anyhow::Context;

use super::{Input, place};
use crate::admin::client::AdminAccess;
use crate::plan::models::pools;
use crate::tune::{PoolReport, Report};

/// A limit on a daemon's load that no plan of its pools can lift.
#[derive(Debug, Clone, Copy)]
pub(super) struct Ceiling {
    /// As a multiple of the measured load.
    pub multiple: f64,
    /// What to say of a plan that reaches it.
    pub note: &'static str,
}

impl Ceiling {
    fn of(report: &Report) -> Option<Self> {
        // All that a daemon of the first release tells of its host.
        let by_cores = || {
            let on_cpu = |PoolReport { measured, .. }: &PoolReport| {
                Some(measured.arrival_rate * measured.cpu_share / measured.service_rate?)
            };
            let busy: f64 = report.pools.iter().filter_map(on_cpu).sum();
            (busy > 0.0).then(|| report.max_utilization * report.cores / busy)
        };
        Some(match report.capacity_at_least {
            true => Self {
                multiple: report.capacity?,
                note: "The load is too light to tell what larger batches cost. The daemon carries at least",
            },
            false => Self {
                multiple: report.host_capacity.or_else(by_cores)?,
                note: "The host gives way first: its cores, the edge and the disk carry",
            },
        })
    }
}

impl Input {
    pub fn fetch(url: &str, access: &AdminAccess) -> anyhow::Result<Self> {
        Self::measured(&access.tuning(url)?).context("cannot plan from this daemon")
    }

    fn measured(report: &Report) -> anyhow::Result<Self> {
        let (tandem, limits) = report.tandem()?;
        let stations = pools::stations(&tandem);
        let size = |index: usize| {
            let here = |pool: &&PoolReport| {
                (pool.stage, pool.type_name.as_deref().unwrap_or("")) == place(&tandem, index)
                    && pool.sink.as_deref() == super::sink(&tandem, index)
            };
            report.pools.iter().find(here).map(|pool| pool.threads)
        };
        let sizes = (0..stations.len()).map(size).collect();
        let mut input = Self::new(tandem, limits);
        (input.sizes, input.ceiling) = (sizes, Ceiling::of(report));
        // The pools of a type that has had no load are not planned, but they hold their threads.
        let planned = |name: &String| input.tandem.types().iter().any(|load| load.name == *name);
        let idle = report.pools.iter().filter(|pool| !pool.type_name.as_ref().is_none_or(planned));
        let held: usize = idle.map(|pool| pool.min_threads).sum();
        if held > 0 {
            input.limits.budget = Some(report.budget.saturating_sub(held));
            input
                .notes
                .push(format!("Types with no load are left out, with their {held} threads."));
        }
        Ok(input)
    }
}
