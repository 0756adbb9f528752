//! `plan consolidation`, `throughput` and `evaluate`: the daemon's own three stages.

mod answer;
mod daemon;
mod file;
pub(super) mod sweep;
mod text;

use std::path::Path;

use anyhow::bail;

pub use answer::{Answer, Type};

use super::Options;
use super::table::Quantity;
use crate::config::file::{ConfigError, Source};
use crate::model::{Constraints, Plan, Stage, Tandem};
use crate::plan::models::pools;

/// The pools and their load, from a file or a running daemon.
#[derive(Debug, Clone)]
pub struct Input {
    pub tandem: Tandem,
    pub limits: Constraints,
    /// The budget that a daemon would give itself, for a throughput plan that names none.
    host_budget: usize,
    /// A daemon's present sizes.
    sizes: Option<Vec<usize>>,
    /// For each type with a trace, its gaps scaled to a mean of 1.
    gaps: Vec<Option<Vec<f64>>>,
    /// For each type, the gateways that make up its arrival rate.
    gateways: Vec<Option<u32>>,
    ceiling: Option<daemon::Ceiling>,
    /// What the reader should know of how the figures came about.
    notes: Vec<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Question {
    Consolidation,
    /// `step` is what each step adds to the busiest type, in jobs a second.
    Throughput {
        step: Option<f64>,
    },
    /// Without `sizes`, those of the file or the daemon.
    Evaluate {
        sizes: Option<Vec<usize>>,
    },
}

impl Input {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        file::parse(&Source::read(path)?, super::file::folder(path), cores)
    }

    pub fn new(tandem: Tandem, limits: Constraints) -> Self {
        Self {
            tandem,
            limits,
            host_budget: 0,
            sizes: None,
            gaps: Vec::new(),
            gateways: Vec::new(),
            ceiling: None,
            notes: Vec::new(),
        }
    }

    pub fn answer(mut self, question: Question, options: &Options) -> anyhow::Result<Answer> {
        self.tandem = self.tandem.scaled(options.scale)?;
        let most = self.ceiling.map_or(f64::INFINITY, |ceiling| ceiling.multiple / options.scale);
        let (plan, capacity) = match &question {
            Question::Consolidation => {
                self.check_budget()?;
                (self.tandem.consolidate(&self.limits)?, None)
            }
            Question::Throughput { step } => {
                let (plan, scale) = self.raise(*step, most)?;
                (plan, Some(scale))
            }
            Question::Evaluate { sizes } => {
                let sizes = sizes.clone().or(self.sizes.clone());
                let sizes = sizes.map_or_else(|| self.pinned(), Ok)?;
                (self.tandem.evaluate(&sizes, &self.limits)?, None)
            }
        };
        let scale = capacity.unwrap_or(1.0);
        if let Some(ceiling) = self.ceiling.filter(|_| scale >= most) {
            let load: f64 = self.tandem.types().iter().map(|load| load.arrival_rate).sum();
            self.notes.push(format!(
                "{} {} {}.",
                ceiling.note,
                (load * most).number(),
                text::unit(&self.tandem)
            ));
        }
        Answer::new(self, question, plan, capacity, options)
    }

    /// The plan at the highest multiple of the load that fits, up to `most`, and that multiple.
    fn raise(&mut self, step: Option<f64>, most: f64) -> anyhow::Result<(Plan, f64)> {
        if self.limits.budget.is_none() {
            self.limits.budget = Some(self.host_budget);
            let note = "The budget is a daemon's on this machine; set max_threads for another.";
            self.notes.push(note.into());
        }
        self.check_budget()?;
        let Self { tandem, limits, .. } = self;
        let busiest = tandem.types().iter().map(|load| load.arrival_rate).fold(1e-9, f64::max);
        let capacity =
            tandem.maximize_throughput(limits, (step.unwrap_or(0.0) / busiest).min(1e9))?;
        if capacity.scale == 0.0 {
            let faint = tandem.scaled(1e-9)?;
            let causes = text::problems(&faint, &faint.consolidate(limits)?, limits);
            bail!("no load meets the constraints. {}", causes.join(" "));
        }
        if capacity.scale <= most || most <= 0.0 {
            return Ok((capacity.plan, capacity.scale));
        }
        let mut plan = tandem.scaled(most)?.consolidate(limits)?;
        plan.steps.iter_mut().for_each(|step| step.scale = most);
        Ok((plan, most))
    }

    fn check_budget(&self) -> anyhow::Result<()> {
        let stations = pools::stations(&self.tandem);
        let least: usize = stations.iter().map(|station| station.min_threads).sum();
        match self.limits.budget {
            Some(budget) if budget < least => bail!(
                "the budget of threads is {budget}, and the {} pools take {least} at their \
                 smallest; raise max_threads",
                stations.len()
            ),
            _ => Ok(()),
        }
    }

    fn pinned(&self) -> anyhow::Result<Vec<usize>> {
        let stations = pools::stations(&self.tandem);
        if let Some(free) = stations.iter().position(|pool| pool.min_threads != pool.max_threads) {
            bail!(
                "{} has no size to evaluate; set its `threads`, or give all {} sizes with --threads",
                key(&self.tandem, free),
                stations.len()
            );
        }
        Ok(stations.iter().map(|pool| pool.min_threads).collect())
    }
}

/// The stage of a pool, and its type's name, which is empty for the demultiplexer.
fn place(tandem: &Tandem, pool: usize) -> (Stage, &str) {
    let (stage, owner) = tandem.place(pool);
    (stage, owner.map_or("", |owner| &tandem.types()[owner].name))
}

/// A pool's name in tables and legends.
pub(super) fn label(tandem: &Tandem, pool: usize) -> String {
    let (stage, name) = place(tandem, pool);
    let sink = sink(tandem, pool).map(|sink| format!(".{sink}")).unwrap_or_default();
    format!("{stage} {name}{sink}").trim_end().into()
}

fn sink(tandem: &Tandem, pool: usize) -> Option<&str> {
    tandem.branch(pool).map(|branch| branch.sink.as_str()).filter(|sink| !sink.is_empty())
}

/// A pool's table in a file.
fn key(tandem: &Tandem, pool: usize) -> String {
    match place(tandem, pool) {
        (Stage::Handler, name) => format!("types.{name}.handlers"),
        (Stage::Demux, _) => "demux".into(),
        (Stage::Completion, name) => {
            tandem.branch(pool).map(|branch| branch.key(name)).unwrap_or_default()
        }
    }
}
