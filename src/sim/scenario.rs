//! A scenario file, and the checks that keep its simulation bounded.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use crate::config::file::{ConfigError, Source};
use crate::config::{Batch, Tuning, units};
use crate::model::{Constraints, Stage, stretch};
use crate::tune::{Bounds, PoolSpec, Settings};

const MOST_JOBS: f64 = 5e6;
const MOST_SECONDS: f64 = 86_400.0;
const MOST_STEPS: f64 = 1e6;
const MOST_TYPES: usize = 16;
pub(super) const MOST_SINKS: usize = 3;
const MOST_PHASES: usize = 256;
const MOST_THREADS: usize = 4096;

/// A network of pools, and the load that it meets.
#[derive(Debug, Clone)]
pub struct Scenario {
    pub name: String,
    pub about: String,
    /// Whether the completion pools take batches.
    pub batching: bool,
    pub(super) settings: Settings,
    pub(super) cores: f64,
    /// Handlers first, then the demultiplexer, then the completion pools.
    pub(super) pools: Vec<Station>,
    pub(super) types: Vec<Traffic>,
    /// The first is the warm-up, which is not scored.
    pub(super) phases: Vec<Phase>,
    pub(super) trouble: Option<Trouble>,
}

/// The trace that a scenario plays is not where it was looked for.
#[derive(Debug, thiserror::Error)]
#[error("there is no trace at {0}; give the folder that holds it with --data")]
pub struct MissingTrace(PathBuf);

#[derive(Debug, Clone)]
pub(super) struct Station {
    pub spec: PoolSpec,
    pub owner: Option<usize>,
    pub table: PoolTable,
    pub batch: Batch,
    /// Which of a job's drawn service times it takes.
    pub draw: usize,
}

#[derive(Debug, Clone)]
pub(super) struct Traffic {
    pub rate: f64,
    pub pattern: Pattern,
    pub senders: Option<usize>,
    /// How long the jobs of the end of each second are held up.
    pub stall: f64,
    /// The pools that its jobs visit.
    pub route: Vec<usize>,
}

#[derive(Debug, Clone)]
pub(super) enum Pattern {
    Poisson,
    /// Every job of a period comes in its first `spread` seconds.
    Synchronised {
        period: f64,
        spread: f64,
    },
    Surges(Surges),
    /// Gaps with a mean of 1.
    Trace(Vec<f64>),
}

#[derive(Debug, Clone)]
pub(super) struct Phase {
    pub seconds: Range<f64>,
    /// For each type, the multiple of its rate at the start and at the end.
    pub loads: Vec<(f64, f64)>,
    pub slowdown: f64,
    pub sink: SinkState,
    /// The name of the sinks in that state, unless all are.
    pub only_sink: Option<String>,
    pub cores: f64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum SinkState {
    #[default]
    Up,
    Down,
    Hung,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    about: String,
    cores: Option<f64>,
    #[serde(default, deserialize_with = "units::optional_duration")]
    warm_up: Option<Duration>,
    #[serde(default)]
    tuning: Tuning,
    demux: Option<PoolTable>,
    types: BTreeMap<String, TypeTable>,
    phases: Vec<PhaseTable>,
    trouble: Option<Trouble>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TypeTable {
    arrival_rate: f64,
    trace: Option<PathBuf>,
    synchronised: Option<Synchronised>,
    surges: Option<Surges>,
    #[serde(default)]
    batch: Batch,
    senders: Option<usize>,
    #[serde(default, deserialize_with = "units::duration")]
    stall: Duration,
    #[serde(default, deserialize_with = "units::optional_duration")]
    latency_target: Option<Duration>,
    #[serde(default, deserialize_with = "units::duration")]
    batch_delay: Duration,
    handlers: Option<PoolTable>,
    completion: Option<PoolTable>,
    #[serde(default)]
    sinks: BTreeMap<String, SinkTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SinkTable {
    completion: PoolTable,
    batch: Option<Batch>,
    #[serde(default, deserialize_with = "units::optional_duration")]
    latency_target: Option<Duration>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Synchronised {
    #[serde(deserialize_with = "units::duration")]
    period: Duration,
    #[serde(deserialize_with = "units::duration")]
    spread: Duration,
}

/// For `length` of each `period`, the load is `load` times what it is otherwise.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Surges {
    #[serde(deserialize_with = "units::duration")]
    pub period: Duration,
    #[serde(deserialize_with = "units::duration")]
    pub length: Duration,
    pub load: f64,
}

/// What befalls the sinks for the last `length` of each `period`.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Trouble {
    #[serde(deserialize_with = "units::duration")]
    pub period: Duration,
    #[serde(deserialize_with = "units::duration")]
    pub length: Duration,
    #[serde(default = "one")]
    pub slowdown: f64,
    #[serde(default)]
    pub sink: SinkState,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Distribution {
    #[default]
    Gamma,
    Lognormal,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PoolTable {
    pub service_rate: f64,
    #[serde(default = "one")]
    pub service_variability: f64,
    #[serde(default)]
    pub service_distribution: Distribution,
    /// The share of a lone reading's service time that each further one adds.
    #[serde(default = "usual_share")]
    pub per_reading: f64,
    pub queue: usize,
    threads: Option<usize>,
    min_threads: Option<usize>,
    max_threads: Option<usize>,
    #[serde(default)]
    pub cpu_share: f64,
    pub slots: Option<usize>,
    /// Whether a job that finds no slot is refused.
    #[serde(default)]
    pub refuses: bool,
    /// The jobs at once at which the sink serves most. With n, each takes 1 + (n/peak)² as long.
    pub peak: Option<usize>,
    #[serde(default)]
    pub keep_overflow: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PhaseTable {
    #[serde(deserialize_with = "units::duration")]
    duration: Duration,
    #[serde(default = "one")]
    load: f64,
    ramp_to: Option<f64>,
    only: Option<String>,
    only_sink: Option<String>,
    #[serde(default = "one")]
    slowdown: f64,
    #[serde(default)]
    sink: SinkState,
    #[serde(default)]
    stolen_cores: f64,
}

fn one() -> f64 {
    1.0
}

fn usual_share() -> f64 {
    0.05
}

impl Scenario {
    /// Reads a file. Its traces are looked for in `data`, or else beside it.
    pub fn load(path: &Path, data: Option<&Path>) -> anyhow::Result<Self> {
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        Self::parse(&name, &Source::read(path)?, data.or(path.parent()).unwrap_or(Path::new("")))
    }

    pub fn parse(name: &str, source: &Source, data: &Path) -> anyhow::Result<Self> {
        let file: File = source.parse()?;
        let check = Check(source);
        let (settings, cores) = (file.tuning.settings(), file.cores.unwrap_or(4.0));
        check.within(&["cores"], cores, 0.01..=1024.0)?;
        check.within(&["tuning", "max_utilization"], settings.max_utilization, 0.01..=0.999)?;
        check.within(&["tuning", "max_overflow"], settings.max_overflow, 1e-12..=0.999)?;
        check.within(&["tuning", "interval"], settings.interval.as_secs_f64(), 0.01..=3600.0)?;
        check.count(&["types"], file.types.len(), MOST_TYPES)?;
        check.count(&["phases"], file.phases.len(), MOST_PHASES)?;

        let pools = check.pools(&file)?;
        let mut types = Vec::new();
        for (index, (name, table)) in file.types.iter().enumerate() {
            let visits = |pool: &usize| pools[*pool].owner.is_none_or(|owner| owner == index);
            types.push(check.traffic(
                name,
                table,
                (0..pools.len()).filter(visits).collect(),
                data,
            )?);
        }
        let phases = check.phases(&file, cores)?;
        if let Some(Trouble { period, length, slowdown, .. }) = file.trouble {
            let whole = period.subsec_nanos() == 0 && length.subsec_nanos() == 0 && length < period;
            check.require(
                whole,
                &["trouble"],
                "`length` must be under `period`, and both whole seconds",
            )?;
            check.within(&["trouble", "slowdown"], slowdown, 1e-3..=1e3)?;
        }
        let scenario = Self {
            name: name.into(),
            about: file.about,
            batching: false,
            trouble: file.trouble,
            settings,
            cores,
            pools,
            types,
            phases,
        };
        check.size(&scenario)?;
        Ok(scenario)
    }

    /// The same with batching on, unless that changes nothing.
    pub fn with_batching(&self) -> Option<Self> {
        let mut scenario = Self { batching: true, ..self.clone() };
        let mut any = false;
        for pool in &mut scenario.pools {
            if pool.spec.stage == Stage::Completion && !pool.batch.is_off() {
                let (usual, longest) = (pool.batch.usual_interval(), pool.batch.longest_interval());
                let spec = pool.spec.clone().with_batch_delay(pool.batch.fixed_interval());
                // What a batch cannot take waits in the journal.
                (pool.spec, pool.table.keep_overflow, any) =
                    (spec.with_batch_interval(usual, longest), true, true);
            }
        }
        any.then_some(scenario)
    }

    /// How things stand in the whole second that starts at `time`, and until when the sinks stay so.
    pub(super) fn conditions(&self, time: f64) -> Phase {
        let phase = self.phases.iter().rfind(|phase| phase.seconds.start <= time);
        let mut phase = phase.unwrap_or(&self.phases[0]).clone();
        if let Some(Trouble { period, length, slowdown, sink }) = self.trouble {
            let left = period.as_secs_f64() - time % period.as_secs_f64();
            if left <= length.as_secs_f64() && phase.sink == SinkState::Up {
                (phase.slowdown, phase.sink, phase.seconds.end) =
                    (phase.slowdown * slowdown, sink, time + left);
            }
        }
        phase
    }

    pub(super) fn end(&self) -> f64 {
        self.phases.last().map_or(0.0, |phase| phase.seconds.end)
    }

    pub(super) fn scored(&self) -> Range<f64> {
        self.phases[0].seconds.end..self.end()
    }

    pub(super) fn limits(&self) -> Constraints {
        self.settings.constraints(self.cores)
    }

    pub(super) fn budget(&self) -> usize {
        self.limits().budget.unwrap_or(usize::MAX)
    }
}

impl Station {
    /// The seconds within which 99% of its readings should be through: its latency target, or else
    /// the default bound for a pool with batches.
    pub fn delay_target(&self, phase: &Phase) -> Option<f64> {
        let default = self.spec.batch_interval.map(|_| {
            let mut alone = crate::model::Station::new(1.0 / self.service_time(phase), 0);
            alone.service_variability = self.table.service_variability;
            crate::tune::delay_bound(alone.service_p99())
        });
        self.spec.latency().or(default)
    }

    /// The most readings in a job.
    pub fn max_readings(&self) -> u32 {
        self.spec.batch_interval.map_or(1, |_| self.batch.max_readings)
    }

    /// The thread-seconds that a reading takes at the least, which is in a full job.
    pub fn work(&self, phase: &Phase) -> f64 {
        let most = self.max_readings().into();
        self.service_time(phase) * stretch(self.table.per_reading, most) / most
    }

    /// The mean service time of one reading in `phase`, with a core and a slot free.
    pub fn service_time(&self, phase: &Phase) -> f64 {
        let slowdown = if self.spec.stage == Stage::Completion { phase.slowdown } else { 1.0 };
        slowdown / self.table.service_rate
    }
}

struct Check<'a>(&'a Source);

type Checked<T = ()> = Result<T, ConfigError>;

impl Check<'_> {
    fn within(&self, key: &[&str], value: f64, range: RangeInclusive<f64>) -> Checked {
        let (least, most) = (range.start(), range.end());
        self.require(range.contains(&value), key, format!("{value} is not from {least} to {most}"))
    }

    fn count(&self, key: &[&str], count: usize, most: usize) -> Checked {
        self.require(
            (1..=most).contains(&count),
            key,
            format!("there are {count}; give 1 to {most}"),
        )
    }

    fn require(&self, holds: bool, key: &[&str], remedy: impl Into<String>) -> Checked {
        if holds { Ok(()) } else { Err(self.0.error(key, remedy)) }
    }

    fn pools(&self, file: &File) -> Checked<Vec<Station>> {
        let mut pools = Vec::new();
        for (owner, (name, of)) in file.types.iter().enumerate() {
            let last = if of.completion.is_some() || !of.sinks.is_empty() {
                Stage::Completion
            } else {
                Stage::Handler
            };
            for (stage, key, table) in [
                (Stage::Handler, "handlers", &of.handlers),
                (Stage::Completion, "completion", &of.completion),
            ] {
                let Some(table) = table.clone() else { continue };
                let mut spec =
                    PoolSpec::new(stage, Some(name), self.pool(&["types", name, key], &table)?);
                if stage == last {
                    spec = spec
                        .with_latency_target(of.latency_target)
                        .with_batch_delay(of.batch_delay);
                }
                pools.push(Station {
                    spec,
                    owner: Some(owner),
                    table,
                    batch: of.batch,
                    draw: stage as usize,
                });
            }
            let is_clear =
                of.completion.is_none() && of.handlers.is_some() && of.sinks.len() <= MOST_SINKS;
            let remedy =
                format!("give it `handlers`, up to {MOST_SINKS} `sinks`, and no `completion`");
            self.require(of.sinks.is_empty() || is_clear, &["types", name, "sinks"], remedy)?;
            for (draw, (sink, own)) in (Stage::Completion as usize..).zip(&of.sinks) {
                let (at, batch) =
                    (["types", name, "sinks", sink, "completion"], own.batch.unwrap_or(of.batch));
                self.within(&at[..4], batch.max_readings.into(), 1.0..=1e6)?;
                let spec = PoolSpec::completion(name, self.pool(&at, &own.completion)?)
                    .with_sink(sink.as_str());
                let spec = spec
                    .with_latency_target(own.latency_target.or(of.latency_target))
                    .with_batch_delay(of.batch_delay);
                pools.push(Station {
                    spec,
                    owner: Some(owner),
                    table: own.completion.clone(),
                    batch,
                    draw,
                });
            }
        }
        if let Some(table) = file.demux.clone() {
            let spec = PoolSpec::demux(self.pool(&["demux"], &table)?);
            pools.push(Station {
                spec,
                owner: None,
                table,
                batch: Batch::default(),
                draw: Stage::Demux as usize,
            });
        }
        pools.sort_by_key(|pool| pool.spec.stage as usize);
        Ok(pools)
    }

    fn pool(&self, at: &[&str], table: &PoolTable) -> Checked<Bounds> {
        let within = |key, value, range| self.within(&[at, &[key]].concat(), value, range);
        within("service_rate", table.service_rate, 1e-4..=1e7)?;
        within("service_variability", table.service_variability, 0.0..=100.0)?;
        within("cpu_share", table.cpu_share, 0.0..=1.0)?;
        within("per_reading", table.per_reading, 0.0..=1.0)?;
        within("queue", table.queue as f64, 0.0..=1e6)?;
        let least = table.threads.or(table.min_threads).unwrap_or(1);
        for (key, value, least) in [
            ("threads", table.threads, 1),
            ("min_threads", table.min_threads, 1),
            ("max_threads", table.max_threads, least),
            ("slots", table.slots, 1),
            ("peak", table.peak, 1),
        ] {
            within(key, value.unwrap_or(least) as f64, least as f64..=MOST_THREADS as f64)?;
        }
        let ranged = table.min_threads.or(table.max_threads).is_some();
        let remedy = "`threads` pins the pool; remove it, or `min_threads` and `max_threads`";
        self.require(table.threads.is_none() || !ranged, at, remedy)?;
        Ok(Bounds::new(least, table.threads.or(table.max_threads).unwrap_or(MOST_THREADS)))
    }

    fn traffic(
        &self,
        name: &str,
        of: &TypeTable,
        route: Vec<usize>,
        data: &Path,
    ) -> anyhow::Result<Traffic> {
        let at = |key| ["types", name, key];
        let pooled = of.handlers.is_some() || of.completion.is_some();
        self.require(pooled, &["types", name], "give it `handlers`, `completion` or both")?;
        self.within(&at("arrival_rate"), of.arrival_rate, 0.0..=1e7)?;
        self.within(&at("senders"), of.senders.unwrap_or(1) as f64, 1.0..=1e6)?;
        let stall = of.stall.as_secs_f64();
        self.within(&at("stall"), stall, 0.0..=1.0)?;
        self.within(&at("batch"), of.batch.max_readings.into(), 1.0..=1e6)?;
        if let Some(Surges { period, length, load }) = of.surges {
            let alone = of.trace.is_none() && of.synchronised.is_none();
            self.require(alone, &at("surges"), "remove it, or `trace` and `synchronised`")?;
            self.require(
                !length.is_zero() && length < period,
                &at("surges"),
                "`length` must be above zero and under `period`",
            )?;
            self.within(&at("surges"), load, 1.0..=1e6)?;
        }
        let pattern = match (&of.trace, &of.synchronised) {
            (None, None) => of.surges.map_or(Pattern::Poisson, Pattern::Surges),
            (Some(_), Some(_)) => Err(self.0.error(&at("trace"), "remove it, or `synchronised`"))?,
            (None, Some(Synchronised { period, spread })) => {
                let fits = !spread.is_zero() && spread <= period;
                self.require(
                    fits,
                    &at("synchronised"),
                    "`spread` must be above zero and at most `period`",
                )?;
                Pattern::Synchronised { period: period.as_secs_f64(), spread: spread.as_secs_f64() }
            }
            (Some(trace), None) => {
                let path = data.join(trace);
                anyhow::ensure!(path.exists(), MissingTrace(path));
                let times = crate::sim::trace::read(&path)?;
                let length =
                    times.last().zip(times.first()).map_or(0.0, |(last, first)| last - first);
                self.require(length > 0.0, &at("trace"), "it needs at least two different times")?;
                let mean = length / (times.len() - 1) as f64;
                Pattern::Trace(times.windows(2).map(|pair| (pair[1] - pair[0]) / mean).collect())
            }
        };
        Ok(Traffic { rate: of.arrival_rate, pattern, senders: of.senders, stall, route })
    }

    fn phases(&self, file: &File, cores: f64) -> Checked<Vec<Phase>> {
        let warm_up = file.warm_up.map_or(60.0, |time| time.as_secs_f64());
        self.require(warm_up.fract() == 0.0, &["warm_up"], "must be whole seconds")?;
        let (mut phases, mut start) = (Vec::new(), warm_up);
        for (index, table) in file.phases.iter().enumerate() {
            let number = (index + 1).to_string();
            let at = |key| ["phases", &number, key];
            let (seconds, end_load) =
                (table.duration.as_secs_f64(), table.ramp_to.unwrap_or(table.load));
            let whole = seconds >= 1.0 && seconds.fract() == 0.0;
            self.require(whole, &at("duration"), "must be whole seconds, at least 1")?;
            self.within(&at("load"), table.load, 0.0..=1e6)?;
            self.within(&at("ramp_to"), end_load, 0.0..=1e6)?;
            self.within(&at("slowdown"), table.slowdown, 1e-3..=1e3)?;
            self.within(&at("stolen_cores"), table.stolen_cores, 0.0..=0.99 * cores)?;
            let known = table.only.as_ref().is_none_or(|only| file.types.contains_key(only));
            self.require(known, &at("only"), "there is no such type")?;
            let has = |sink: &String| file.types.values().any(|of| of.sinks.contains_key(sink));
            self.require(
                table.only_sink.as_ref().is_none_or(has),
                &at("only_sink"),
                "there is no such sink",
            )?;
            let load = |name: &String| match &table.only {
                Some(only) if only != name => (1.0, 1.0),
                _ => (table.load, end_load),
            };
            phases.push(Phase {
                seconds: start..start + seconds,
                loads: file.types.keys().map(load).collect(),
                slowdown: table.slowdown,
                sink: table.sink,
                only_sink: table.only_sink.clone(),
                cores: cores - table.stolen_cores,
            });
            start += seconds;
        }
        let loads = phases[0].loads.iter().map(|&(start, _)| (start, start)).collect();
        phases.insert(
            0,
            Phase { seconds: 0.0..warm_up, loads, sink: SinkState::Up, ..phases[0].clone() },
        );
        Ok(phases)
    }

    fn size(&self, scenario: &Scenario) -> Checked {
        let jobs = |phase: &Phase| {
            let rates = phase.loads.iter().zip(&scenario.types);
            let rate: f64 = rates.map(|((start, end), of)| of.rate * start.midpoint(*end)).sum();
            rate * (phase.seconds.end - phase.seconds.start)
        };
        for (what, amount, most) in [
            ("seconds", scenario.end(), MOST_SECONDS),
            ("jobs", scenario.phases.iter().map(jobs).sum(), MOST_JOBS),
            ("intervals", scenario.end() / scenario.settings.interval.as_secs_f64(), MOST_STEPS),
        ] {
            let remedy =
                format!("they come to {amount:.0} {what}, and the most is {most}; shorten them");
            self.require(amount <= most, &["phases"], remedy)?;
        }
        let least: usize = scenario.pools.iter().map(|pool| pool.spec.bounds.least).sum();
        let remedy = format!("the pools' minimums add up to {least}; raise `max_threads` to that");
        self.require(least <= scenario.budget(), &["tuning", "max_threads"], remedy)
    }
}
