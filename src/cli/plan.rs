//! `tandemd plan`.

use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::Subcommand;
use serde::Serialize;

use crate::admin::client::AdminAccess;
use crate::plan::simulation::Effort;
use crate::plan::tandem::{Input, Question};
use crate::plan::{Options, Report, bursts, network, paper, relay, transient};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  tandemd plan consolidation config/plans/paper.toml
  tandemd plan consolidation --from http://127.0.0.1:9464 --scale 3
  tandemd plan throughput config/plans/city.toml --plot capacity.svg
  tandemd plan network config/plans/mesh.toml --simulate --json

config/plans has a file of each kind, and docs/planning.md lists their keys.")]
pub struct Args {
    #[command(subcommand)]
    kind: Box<Kind>,
}

#[derive(Debug, Subcommand)]
enum Kind {
    /// The fewest threads that carry a load
    #[command(after_help = "\
Examples:
  tandemd plan consolidation config/plans/paper.toml --simulate
  tandemd plan consolidation --from http://127.0.0.1:9464 --scale 3

A plan, with rates in jobs a second:
  [demux]
  service_rate = 400
  [types.a]
  arrival_rate = 500
  handlers = { service_rate = 787, queue = 0 }
  completion = { service_rate = 190, queue = 10000 }")]
    Consolidation(Pools),
    /// The most load that a budget of threads carries
    #[command(after_help = "\
Examples:
  tandemd plan throughput config/plans/paper.toml --max-threads 37 --step 20
  tandemd plan throughput --from http://127.0.0.1:9464 --json")]
    Throughput {
        #[command(flatten)]
        pools: Pools,
        /// Raise the busiest type by this many jobs a second at a time, and not smoothly
        #[arg(long, value_name = "RATE", value_parser = positive)]
        step: Option<f64>,
    },
    /// What pools of given sizes do under a load
    #[command(after_help = "\
Examples:
  tandemd plan evaluate config/plans/paper.toml --threads 6,6,3,3,4
  tandemd plan evaluate --from http://127.0.0.1:9464 --scale 2")]
    Evaluate {
        #[command(flatten)]
        pools: Pools,
        /// Each type's handlers, the demux, then each type's completion pool
        /// [default: the file's `threads`, or the daemon's sizes]
        #[arg(long, value_name = "N,N,…", value_delimiter = ',')]
        threads: Option<Vec<usize>>,
    },
    /// One pool's queue and overflow over time, as its load or size changes
    #[command(
        after_help = "Example:\n  tandemd plan transient config/plans/surge.toml --plot surge.svg"
    )]
    Transient(File),
    /// Each type's queue and delay under ON/OFF bursts, and the servers that it needs
    #[command(after_help = "Example:\n  tandemd plan bursts config/plans/bursts.toml --simulate")]
    Bursts(File),
    /// Loads and delays in a network of sensors, routers and gateways
    #[command(after_help = "Example:\n  tandemd plan network config/plans/mesh.toml --scale 1.2")]
    Network(File),
    /// The stability, delay and best number of copies of an uplink through mobile relays
    #[command(after_help = "Example:\n  tandemd plan relay config/plans/relay.toml --simulate")]
    Relay(File),
    /// Repeat the experiments of the paper that the tuner follows
    #[command(after_help = "Example:\n  tandemd plan paper --simulate --plot figures")]
    Paper {
        /// Write figure-3.svg to figure-8.svg into this folder
        #[arg(long, value_name = "FOLDER")]
        plot: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Debug, clap::Args)]
struct Pools {
    /// The plan, in TOML
    #[arg(required_unless_present = "from", conflicts_with = "from")]
    file: Option<PathBuf>,
    /// Take the measured rates and the limits from a running daemon's admin port
    #[arg(long, value_name = "URL")]
    from: Option<String>,
    /// The budget over all pools, in place of the file's or the daemon's
    #[arg(long, value_name = "N")]
    max_threads: Option<usize>,
    /// The highest utilization of any pool, in place of the file's or the daemon's
    #[arg(long, value_name = "SHARE", value_parser = positive)]
    max_utilization: Option<f64>,
    /// The share of jobs that may find a queue full, in place of the file's or the daemon's
    #[arg(long, value_name = "SHARE", value_parser = positive)]
    max_overflow: Option<f64>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    access: AdminAccess,
}

#[derive(Debug, clap::Args)]
struct File {
    /// The plan, in TOML
    file: PathBuf,
    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Args)]
struct Common {
    /// Multiply every arrival rate
    #[arg(long, value_name = "TIMES", default_value = "1", value_parser = positive)]
    scale: f64,
    /// Also draw the answer
    #[arg(long, value_name = "FILE.svg", value_parser = svg)]
    plot: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

#[derive(Debug, clap::Args)]
struct Output {
    /// Print JSON, with times in seconds
    #[arg(long)]
    json: bool,
    /// Put a simulation, with its 95% confidence interval, beside the model
    #[arg(long)]
    simulate: bool,
    /// The simulation's seed
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// The simulation's length; four times the jobs halve the interval
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1_000..=50_000_000))]
    jobs: u64,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match *args.kind {
        Kind::Consolidation(pools) => pools.answer(Question::Consolidation),
        Kind::Throughput { pools, step } => pools.answer(Question::Throughput { step }),
        Kind::Evaluate { pools, threads } => pools.answer(Question::Evaluate { sizes: threads }),
        Kind::Transient(File { file, common }) => {
            common.show(|with| transient::answer(&file, with))
        }
        Kind::Bursts(File { file, common }) => common.show(|with| bursts::answer(&file, with)),
        Kind::Network(File { file, common }) => common.show(|with| network::answer(&file, with)),
        Kind::Relay(File { file, common }) => common.show(|with| relay::answer(&file, with)),
        Kind::Paper { plot, output } => {
            let experiments = paper::run(&output.options(1.0))?;
            if let Some(folder) = plot {
                std::fs::create_dir_all(&folder)
                    .with_context(|| format!("cannot create the folder {}", folder.display()))?;
                for (number, figure) in experiments.figures() {
                    figure.write(&folder.join(format!("figure-{number}.svg")))?;
                }
            }
            output.print(&experiments, paper::Experiments::text)
        }
    }?;
    Ok(ExitCode::SUCCESS)
}

impl Pools {
    fn answer(self, question: Question) -> anyhow::Result<()> {
        let mut input = match &self.file {
            Some(file) => Input::read(file)?,
            None => Input::fetch(self.from.as_deref().unwrap_or_default(), &self.access)?,
        };
        let limits = &mut input.limits;
        limits.budget = self.max_threads.or(limits.budget);
        limits.max_utilization = self.max_utilization.unwrap_or(limits.max_utilization);
        limits.max_overflow = self.max_overflow.unwrap_or(limits.max_overflow);
        self.common.show(|with| input.answer(question, with))
    }
}

impl Common {
    fn show<R: Report>(
        &self,
        answer: impl FnOnce(&Options) -> anyhow::Result<R>,
    ) -> anyhow::Result<()> {
        let report = answer(&self.output.options(self.scale))?;
        if let Some(path) = &self.plot {
            report.figure().write(path)?;
        }
        self.output.print(&report, R::text)
    }
}

impl Output {
    fn options(&self, scale: f64) -> Options {
        Options {
            scale,
            simulate: self.simulate,
            effort: Effort { seed: self.seed, jobs: self.jobs },
        }
    }

    fn print<R: Serialize>(&self, report: &R, text: fn(&R) -> String) -> anyhow::Result<()> {
        let text =
            if self.json { serde_json::to_string_pretty(report)? + "\n" } else { text(report) };
        // Names may come from another machine, and must not drive the terminal.
        let text = text.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}");
        match std::io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        }
    }
}

fn positive(text: &str) -> Result<f64, &'static str> {
    let number = text.parse().ok().filter(|number| (1e-30..=1e9).contains(number));
    number.ok_or("write a number above 0 and at most 1e9, as in 1.5")
}

fn svg(text: &str) -> Result<PathBuf, &'static str> {
    let named = text.to_lowercase().ends_with(".svg");
    named.then(|| text.into()).ok_or("plots are SVG; end the name with .svg")
}
