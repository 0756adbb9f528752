//! `plan bursts`: each type's queue under ON/OFF bursts.

use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::file::{self, Named};
use super::models::bursts::{OnOffChain, Stream};
use super::plot::{Figure, Panel, Series};
use super::simulation::{self, Effort, Estimate};
use super::table::{
    Quantity, SIMULATED, Table, counted, optional, paragraphs, simulation_note, time_unit,
};
use super::{Options, Report, marks};
use crate::config::file::{ConfigError, Source};
use crate::config::units;
use crate::model::MAX_THREADS;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(deserialize_with = "units::duration")]
    slot: Duration,
    #[serde(default, deserialize_with = "units::optional_duration")]
    delay_target: Option<Duration>,
    types: Named<Traffic>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Traffic {
    arrival_rate: f64,
    mean_burst: f64,
    service_rate: f64,
    servers: Option<usize>,
    #[serde(default, deserialize_with = "units::optional_duration")]
    delay_target: Option<Duration>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Answer {
    pub slot: f64,
    pub types: Vec<Type>,
    pub simulation: Option<Effort>,
    #[serde(skip)]
    chain: OnOffChain,
}

#[derive(Debug, Clone, Serialize)]
pub struct Type {
    pub r#type: String,
    pub arrival_rate: f64,
    pub mean_burst: f64,
    pub servers: usize,
    pub utilization: f64,
    /// The ratio of the geometric queue that an arrival finds.
    pub root: f64,
    #[serde(flatten)]
    pub backlog: Backlog,
    pub delay_target: Option<f64>,
    pub servers_needed: Option<usize>,
    pub simulated: Option<Backlog<Estimate>>,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Backlog<T = f64> {
    /// The mean number of jobs that an arrival finds.
    pub queue: T,
    pub delay: T,
    pub p99: T,
}

pub fn answer(path: &Path, options: &Options) -> anyhow::Result<Answer> {
    let source = Source::read(path)?;
    let plan: File = source.parse()?;
    plan.types.check_types(&source)?;
    let slot = plan.slot.as_secs_f64();
    let streams = plan.types.0.iter().map(|(name, table)| Stream {
        name: name.clone(),
        load: table.arrival_rate * options.scale * slot,
        mean_burst: table.mean_burst,
        service: table.service_rate * slot,
    });
    let chain = OnOffChain::new(streams.collect()).map_err(|error| file::locate(&source, error))?;
    let solve = |index| plan.solve(index, &chain, &source);
    let mut types = (0..plan.types.0.len()).map(solve).collect::<Result<Vec<Type>, _>>()?;

    if let Some(effort) = options.simulation() {
        let servers: Vec<usize> = types.iter().map(|of| of.servers).collect();
        let runs = simulation::bursts::run(chain.streams(), &servers, effort)?;
        for (of, run) in types.iter_mut().zip(runs) {
            of.simulated = run.map(|run| Backlog {
                queue: run.found,
                delay: run.delay.times(slot),
                p99: run.p99.times(slot),
            });
        }
    }
    Ok(Answer { slot, types, simulation: options.simulation(), chain })
}

impl File {
    fn solve(
        &self,
        index: usize,
        chain: &OnOffChain,
        source: &Source,
    ) -> Result<Type, ConfigError> {
        let ((name, table), stream) = (&self.types.0[index], &chain.streams()[index]);
        let slot = self.slot.as_secs_f64();
        let delay_target = table.delay_target.or(self.delay_target).map(|time| time.as_secs_f64());
        let needed = |target: f64| {
            chain.servers_for(index, target / slot).ok_or_else(|| {
                let message = format!(
                    "{MAX_THREADS} servers do not reach the delay_target of {}, and no job stays \
                     less than a slot; raise the target",
                    target.time()
                );
                source.error(&["types", name], message)
            })
        };
        let servers_needed = delay_target.map(needed).transpose()?;
        let servers = table.servers.or(servers_needed).ok_or_else(|| {
            source.error(&["types", name], "give its servers, or a delay_target to find them for")
        })?;
        let solved = chain.solve(index, servers).map_err(|error| file::locate(source, error))?;
        let (delay, p99) = (solved.delay * slot, solved.delay_quantile(0.99) * slot);
        Ok(Type {
            r#type: name.clone(),
            arrival_rate: stream.load / slot,
            mean_burst: stream.mean_burst,
            servers,
            utilization: stream.load / (stream.service * servers as f64),
            root: solved.root,
            backlog: Backlog { queue: solved.found, delay, p99 },
            delay_target,
            servers_needed,
            simulated: None,
        })
    }
}

impl Answer {
    fn headline(&self) -> String {
        let busy: f64 = self.chain.streams().iter().map(|stream| stream.load).sum();
        let types = counted(self.types.len(), "type");
        format!("Bursts of {types} fill {} of the slots of {}", busy.percent(), self.slot.time())
    }

    /// The mean delay in slots, from the fewest servers that are stable to twice those in use.
    fn by_servers(&self, index: usize) -> impl Iterator<Item = (f64, f64)> {
        let of = &self.types[index];
        let (least, most) =
            (self.chain.stable_from(index), 2 * of.servers_needed.unwrap_or(0).max(of.servers));
        (least..=most).step_by(1 + most / 200).filter_map(move |servers| {
            Some((servers as f64, self.chain.solve(index, servers).ok()?.delay))
        })
    }

    /// The mean delay in slots, as one type's bursts grow to four times their length.
    fn by_burst(&self, index: usize) -> impl Iterator<Item = (f64, f64)> {
        (0..=40).filter_map(move |nth| {
            let mut streams = self.chain.streams().to_vec();
            let burst = 1.0 + (4.0 * streams[index].mean_burst - 1.0) * f64::from(nth) / 40.0;
            streams[index].mean_burst = burst;
            let solved =
                OnOffChain::new(streams).ok()?.solve(index, self.types[index].servers).ok()?;
            Some((burst, solved.delay))
        })
    }
}

fn cells<T: Quantity>(backlog: Backlog<T>) -> [String; 3] {
    [backlog.queue.number(), backlog.delay.time(), backlog.p99.time()]
}

impl Report for Answer {
    fn text(&self) -> String {
        let given = ["type", "jobs/s", "burst", "servers", "utilization"];
        let found = ["queue", "mean delay", "p99", "target", "servers needed"];
        let mut table = Table::new(given.into_iter().chain(found));
        let mut notes = Vec::new();
        for (index, (of, stream)) in self.types.iter().zip(self.chain.streams()).enumerate() {
            let (rate, burst) = (of.arrival_rate.number(), of.mean_burst.number());
            let given = [rate, burst, of.servers.to_string(), of.utilization.percent()];
            let needed = optional(of.servers_needed, |servers| servers.to_string());
            let goal = [optional(of.delay_target, f64::time), needed];
            table.row(&of.r#type, given.into_iter().chain(cells(of.backlog)).chain(goal));
            if let Some(run) = of.simulated {
                table.row(SIMULATED, vec![String::new(); 4].into_iter().chain(cells(run)));
            }
            let alone = self.slot / stream.service;
            let most = self.chain.solve(index, of.servers.max(of.servers_needed.unwrap_or(0)));
            if most.is_ok_and(|backlog| backlog.delay * self.slot < alone) {
                notes.push(format!(
                    "{}: the model lets servers share a job. Threads cannot, and take at least {}.",
                    of.r#type,
                    alone.time()
                ));
            }
        }
        let headline = self.headline() + ".";
        paragraphs([
            headline,
            table.to_string(),
            notes.join("\n"),
            simulation_note(self.simulation),
        ])
    }

    fn figure(&self) -> Figure {
        let (unit, name) = time_unit(self.types[0].backlog.delay);
        let panel = |title, x, curve: &dyn Fn(usize) -> Vec<(f64, f64)>, at: fn(&Type) -> f64| {
            let lines = self.types.iter().enumerate().map(|(index, of)| {
                let points = curve(index).into_iter();
                Series::line(&of.r#type, points.map(|(x, slots)| (x, slots * self.slot / unit)))
            });
            let point = |of: &Type| (at(of), of.backlog.delay, of.simulated.map(|run| run.delay));
            let mut panel = Panel::new(title, x, format!("mean delay ({name})"));
            let mut targets: Vec<f64> =
                self.types.iter().filter_map(|of| of.delay_target).collect();
            targets.sort_by(f64::total_cmp);
            targets.dedup();
            for target in targets.into_iter().take(4) {
                panel = panel.limit(format!("target {}", target.time()), target / unit);
            }
            panel.with_all(lines).with_all(marks(self.types.iter().map(point), unit))
        };
        let by_servers = |index| self.by_servers(index).collect();
        let by_burst = |index| self.by_burst(index).collect();
        let panels = vec![
            panel("Delay against servers", "servers", &by_servers, |of| of.servers as f64).log_y(),
            panel("Delay against burst length", "mean burst (jobs)", &by_burst, |of| of.mean_burst),
        ];
        Figure::new(self.headline(), panels)
    }
}
