//! The plan file of the three stages.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use super::Input;
use crate::config::file::{ConfigError, Source};
use crate::config::{self, PoolConfig, units};
use crate::model::{Batching, Branch, Constraints, MAX_THREADS, Stage, Station, Tandem, TypeLoad};
use crate::plan::file::{self, Named};
use crate::tune::{Goal, Settings};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    tuning: Tuning,
    demux: Pool,
    types: Named<Type>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Tuning {
    // These two are accepted so that a daemon's table can be pasted in.
    #[serde(rename = "goal")]
    _goal: Option<Goal>,
    #[serde(rename = "interval", deserialize_with = "units::optional_duration")]
    _interval: Option<Duration>,
    max_utilization: Option<f64>,
    max_overflow: Option<f64>,
    max_threads: Option<usize>,
    threads_per_core: Option<usize>,
    cores: Option<usize>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Type {
    arrival_rate: Option<f64>,
    arrival_variability: Option<f64>,
    trace: Option<PathBuf>,
    gateways: Option<u32>,
    #[serde(default, deserialize_with = "units::optional_duration")]
    latency_target: Option<Duration>,
    #[serde(default, deserialize_with = "units::duration")]
    batch_delay: Duration,
    handlers: Pool,
    completion: Option<Pool>,
    sinks: Option<Named<Sink>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Sink {
    completion: Pool,
    #[serde(default, deserialize_with = "units::optional_duration")]
    latency_target: Option<Duration>,
    #[serde(default, deserialize_with = "units::optional_duration")]
    batch_delay: Option<Duration>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Pool {
    service_rate: f64,
    queue: Option<u32>,
    threads: Option<usize>,
    min_threads: Option<usize>,
    max_threads: Option<usize>,
    arrival_variability: Option<f64>,
    #[serde(default = "file::one")]
    service_variability: f64,
    #[serde(default)]
    serial_share: f64,
    #[serde(default = "file::one")]
    visits: f64,
    batch: Option<Batch>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Batch {
    per_reading: f64,
    max_readings: Option<u32>,
    #[serde(default = "file::one")]
    message_readings: f64,
    #[serde(default, deserialize_with = "units::optional_duration")]
    min_interval: Option<Duration>,
    #[serde(default, deserialize_with = "units::optional_duration")]
    max_delay: Option<Duration>,
}

impl Batch {
    fn batching(&self, stage: Stage) -> Batching {
        let most = self.max_readings.unwrap_or(config::Batch::default().max_readings);
        let usual = Batching::new(most.into(), self.per_reading);
        // The first two stages take whatever has gathered, and wait for no more.
        let least = if stage == Stage::Completion { usual.min_interval } else { Duration::ZERO };
        Batching {
            message_readings: self.message_readings,
            min_interval: self.min_interval.unwrap_or(least),
            max_interval: self.max_delay.unwrap_or(usual.max_interval),
            ..usual
        }
    }
}

/// Traces are looked for from `folder`. `cores` stands in for `tuning.cores`.
pub(super) fn parse(source: &Source, folder: &Path, cores: usize) -> Result<Input, ConfigError> {
    let File { tuning, demux, types } = source.parse()?;
    types.check_types(source)?;
    let (mut loads, mut gaps) = (Vec::new(), Vec::new());
    for (name, table) in &types.0 {
        let (load, trace) = table.load(name, source, folder)?;
        loads.push(load);
        gaps.push(trace);
    }
    // Merged streams have the mean of their variabilities, weighted by rate.
    let total: f64 = loads.iter().map(|load| load.arrival_rate).sum();
    let excess = |load: &TypeLoad| load.arrival_rate * (passed_on(&load.handlers) - 1.0);
    let merged = 1.0 + (loads.iter().map(excess).sum::<f64>() / total).max(0.0);
    let demux = demux.station(Stage::Demux, merged.min(1e9), source, &["demux"])?;
    let tandem = Tandem::new(demux, loads).map_err(|error| file::locate(source, error))?;

    let defaults = Settings::default();
    let per_core = tuning.threads_per_core.unwrap_or(defaults.threads_per_core);
    let host_budget = per_core.saturating_mul(tuning.cores.unwrap_or(cores));
    let by_cores = tuning.threads_per_core.or(tuning.cores).map(|_| host_budget);
    let limits = Constraints::new(
        tuning.max_utilization.unwrap_or(defaults.max_utilization),
        tuning.max_overflow.unwrap_or(defaults.max_overflow),
        tuning.max_threads.or(by_cores),
    );
    limits.check().map_err(|error| file::locate(source, error.within("tuning")))?;
    let gateways = types.0.iter().map(|(_, table)| table.gateways).collect();
    Ok(Input { host_budget, gaps, gateways, ..Input::new(tandem, limits) })
}

/// A pool that seldom overflows hands its bursts on, and its service spoils any regularity.
fn passed_on(handlers: &Station) -> f64 {
    handlers.arrival_variability.max(1.0)
}

impl Type {
    fn load(
        &self,
        name: &str,
        source: &Source,
        folder: &Path,
    ) -> Result<(TypeLoad, Option<Vec<f64>>), ConfigError> {
        let key = |last| ["types", name, last];
        let read = |trace: &PathBuf| file::trace(source, folder, &key("trace"), trace);
        let (traced_rate, gaps) = self.trace.as_ref().map(read).transpose()?.map(unit_gaps).unzip();
        let arrival_rate = self.arrival_rate.or(traced_rate).ok_or_else(|| {
            source.error(&["types", name], "give its arrival_rate, in jobs a second, or a trace")
        })?;
        let spread = |gaps: &Vec<f64>| {
            gaps.iter().map(|gap| (gap - 1.0).powi(2)).sum::<f64>() / gaps.len() as f64
        };
        let variability = self.arrival_variability.or(gaps.as_ref().map(spread)).unwrap_or(1.0);
        let handlers =
            self.handlers.station(Stage::Handler, variability, source, &key("handlers"))?;
        let onward = passed_on(&handlers);
        let branch = |sink: &str, pool: &Pool, table: &[&str], own: Option<&Sink>| {
            let mut branch =
                Branch::new(sink, pool.station(Stage::Completion, onward, source, table)?);
            branch.latency_target = own.and_then(|own| own.latency_target).or(self.latency_target);
            branch.batch_delay = own.and_then(|own| own.batch_delay).unwrap_or(self.batch_delay);
            Ok(branch)
        };
        let named = self.sinks.iter().flat_map(|sinks| &sinks.0);
        let named = named.map(|(sink, own)| {
            branch(sink, &own.completion, &["types", name, "sinks", sink, "completion"], Some(own))
        });
        let only = self.completion.iter().map(|pool| branch("", pool, &key("completion"), None));
        let branches = only.chain(named).collect::<Result<Vec<_>, ConfigError>>()?;
        let is_clear = self.completion.is_none() != self.sinks.is_none() && branches.len() <= 16;
        let load = TypeLoad::branching(name, arrival_rate, handlers, branches).filter(|_| is_clear);
        let load = load.ok_or_else(|| {
            source.error(&["types", name], "give it either `completion`, or up to 16 `sinks`")
        })?;
        Ok((load, gaps))
    }
}

/// The rate of a trace, and its gaps scaled to a mean of 1.
fn unit_gaps(times: Vec<f64>) -> (f64, Vec<f64>) {
    let rate = (times.len() - 1) as f64 / times[times.len() - 1];
    (rate, times.windows(2).map(|pair| (pair[1] - pair[0]) * rate).collect())
}

impl Pool {
    fn station(
        &self,
        stage: Stage,
        arrival_variability: f64,
        source: &Source,
        table: &[&str],
    ) -> Result<Station, ConfigError> {
        let fault = |key, message: String| source.error(&[table, &[key]].concat(), message);
        if self.threads.is_some() && self.min_threads.or(self.max_threads).is_some() {
            let message = "it pins the pool; remove it, or min_threads and max_threads";
            return Err(fault("threads", message.into()));
        }
        for (key, size) in [("threads", self.threads), ("max_threads", self.max_threads)] {
            if size.is_some_and(|size| !(1..=MAX_THREADS).contains(&size)) {
                return Err(fault(key, format!("it must be from 1 to {MAX_THREADS}")));
            }
        }
        let queue = self.queue.map_or(PoolConfig::default().queue(stage), |places| places as usize);
        Ok(Station {
            min_threads: self.threads.or(self.min_threads).unwrap_or(1),
            max_threads: self.threads.or(self.max_threads).unwrap_or(MAX_THREADS),
            visits: self.visits,
            arrival_variability: self.arrival_variability.unwrap_or(arrival_variability),
            service_variability: self.service_variability,
            serial_share: self.serial_share,
            batching: self.batch.as_ref().map(|batch| batch.batching(stage)),
            ..Station::new(self.service_rate, queue)
        })
    }
}
