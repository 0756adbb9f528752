//! A plan's input from what a running daemon has measured.

use anyhow::Context;

use super::{Input, place};
use crate::admin::client::AdminAccess;
use crate::plan::models::pools;
use crate::plan::table::Quantity;
use crate::tune::{PoolReport, Report};

/// What the pools take of a daemon's cores.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cores {
    pub busy: f64,
    pub available: f64,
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
            };
            report.pools.iter().find(here).map(|pool| pool.threads)
        };
        let sizes = (0..stations.len()).map(size).collect();
        let on_cpu = |PoolReport { measured, .. }: &PoolReport| {
            Some(measured.arrival_rate * measured.cpu_share / measured.service_rate?)
        };
        let busy = report.pools.iter().filter_map(on_cpu).sum();

        let mut input = Self::new(tandem, limits);
        (input.sizes, input.cores) = (sizes, Some(Cores { busy, available: report.cores }));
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
        let visits = stations[input.tandem.types().len() + 1..].iter().map(|pool| pool.visits);
        if let Some(fewest) = visits.filter(|visits| (1e-9..0.8).contains(visits)).reduce(f64::min)
        {
            input.notes.push(format!(
                "Batches are held at their measured size, up to {} jobs. They grow with the load, \
                 so a larger load may need fewer completion threads than this.",
                (1.0 / fewest).number()
            ));
        }
        Ok(input)
    }
}
