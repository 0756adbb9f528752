//! `search`: the highest rate that holds the targets.

mod bracket;
mod findings;
mod inside;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use tandemd::admin::client::AdminAccess;

use crate::admin::Admin;
use crate::load::{Arrivals, Load, Process, Schedule, Shape};
use crate::report::Report;
use crate::report::text::{self, millis};
use crate::senders::{self, Senders};
use crate::{engine, parse};
use bracket::Bracket;
use findings::{Findings, Trial};
use inside::Inside;

/// Batches in flight make the backlog wander. Past this share of a trial's readings it is growing.
const MOST_BACKLOG_GROWTH: f64 = 0.05;
/// How long a backlog may go without shrinking before the search gives up.
const STUCK: Duration = Duration::from_secs(15);

const EXAMPLES: &str = "\
Examples:
  What a local daemon can take and deliver, beside its model's prediction:
    tandemd-loadgen search --admin http://127.0.0.1:9464
  What a server acknowledges within 20 ms, in requests of 100 readings:
    tandemd-loadgen search http://127.0.0.1:8086 --batch 100 --latency 20ms";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print the result as one line of JSON
    #[arg(long)]
    json: bool,
    /// Draw the trials
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    senders: senders::Options,
    #[command(flatten)]
    targets: Targets,
    #[command(flatten)]
    arrivals: Arrivals,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Search")]
struct Targets {
    /// The most that the 99th percentile of the acknowledgements may take
    #[arg(long, value_parser = parse::span, default_value = "100ms", value_name = "TIME")]
    latency: Duration,
    /// The share of messages that may fail, and of a pool's jobs that may overflow
    #[arg(long, value_parser = parse::share, default_value = "0.1%", value_name = "SHARE")]
    refusals: f64,
    /// The first rate to try
    #[arg(long, value_parser = parse::rate, default_value = "250", value_name = "RATE")]
    start: f64,
    /// The highest rate to try
    #[arg(long, value_parser = parse::rate, default_value = "5M", value_name = "RATE")]
    max_rate: f64,
    /// Stop when a rate that held and one that failed are this close
    #[arg(long, value_parser = parse::share, default_value = "5%", value_name = "SHARE")]
    precision: f64,
    /// How long each rate is measured
    #[arg(short, long, value_parser = parse::span, default_value = "5s", value_name = "TIME")]
    duration: Duration,
    /// How long each rate runs before that, for the pools to follow it
    #[arg(long, value_parser = parse::span, default_value = "2s", value_name = "TIME")]
    settle: Duration,
    /// tandemd's admin port: then its pools and its sink must keep up too
    #[arg(long, value_name = "URL")]
    admin: Option<String>,
    /// The most for a pool that cannot grow [default: the daemon's own max_utilization]
    #[arg(long, value_parser = parse::share, value_name = "SHARE", requires = "admin")]
    max_utilization: Option<f64>,
    #[command(flatten)]
    access: AdminAccess,
}

pub fn command(args: &Args, stop: &AtomicBool) -> anyhow::Result<ExitCode> {
    let targets = &args.targets;
    ensure!(
        (1.0..=targets.max_rate).contains(&targets.start),
        "--start must be from 1 to --max-rate"
    );
    ensure!(targets.precision >= 0.001, "--precision must be at least 0.1%");
    let senders = args.senders.senders()?;
    let admin = targets.admin.clone().map(|url| Admin { url, access: targets.access.clone() });
    ensure!(senders.acknowledged(), "a search needs acknowledgements; use HTTP, or MQTT at QoS 1");
    args.plot.as_deref().map(crate::run::create).transpose()?;
    let own_limit = admin.as_ref().map(Admin::tuning).transpose()?.map(|now| now.max_utilization);
    let search = Search {
        targets,
        process: args.arrivals.process(&senders.shares)?,
        seed: args.arrivals.seed,
        senders,
        admin,
        max_utilization: targets.max_utilization.or(own_limit),
        stop,
    };

    let mut bracket = Bracket::new(targets.start, targets.max_rate, targets.precision);
    let (mut trials, mut fault) = (Vec::<Trial>::new(), None);
    while let Some(rate) = bracket.next_rate() {
        match search.trial(rate) {
            Ok(_) if stop.load(Ordering::Relaxed) => break,
            Ok(trial) => {
                if trials.is_empty() {
                    text::note(Trial::HEADING);
                }
                text::note(&trial);
                bracket.record(rate, trial.broke.is_none());
                trials.push(trial);
            }
            Err(error) if trials.is_empty() => return Err(error),
            // What was found so far is still worth printing.
            Err(error) => {
                fault = Some(error);
                break;
            }
        }
    }
    let outcome = Findings {
        target: search.senders.target.to_string(),
        capacity: bracket.held,
        failed_rate: bracket.failed,
        predicted_rate: trials.iter().filter(|t| t.broke.is_none()).find_map(Trial::predicted_rate),
        max_p99_ms: targets.latency.as_secs_f64() * 1e3,
        max_refusals: targets.refusals,
        max_utilization: search.max_utilization,
        finished: bracket.next_rate().is_none(),
        trials,
    };
    text::print(&outcome, args.json)?;
    args.plot.iter().try_for_each(|path| outcome.figure().write(path))?;
    fault.map_or(
        Ok(if outcome.capacity.is_some() { ExitCode::SUCCESS } else { ExitCode::FAILURE }),
        Err,
    )
}

struct Search<'a> {
    targets: &'a Targets,
    senders: Senders,
    process: Process,
    seed: u64,
    admin: Option<Admin>,
    max_utilization: Option<f64>,
    stop: &'a AtomicBool,
}

impl Search<'_> {
    fn trial(&self, rate: f64) -> anyhow::Result<Trial> {
        self.wait_for_drain()?;
        self.send(rate, self.targets.settle)?;
        let before = self.admin.as_ref().map(Admin::metrics).transpose()?;
        let run = self.send(rate, self.targets.duration)?;
        let inside = |(admin, before): (&Admin, _)| {
            anyhow::Ok(Inside::measure(&before, &admin.metrics()?, &admin.tuning()?, &run))
        };
        let mut trial = Trial {
            rate,
            achieved_rate: run.achieved_rate,
            p99_ms: run.latency_ms.map(|latency| latency.p99),
            refusals: run.messages.share(run.messages.failed()),
            generator_was_bottleneck: run.generator.bottleneck,
            daemon: self.admin.as_ref().zip(before).map(inside).transpose()?,
            broke: None,
        };
        trial.broke = self.judge(&trial, &run);
        Ok(trial)
    }

    fn send(&self, rate: f64, duration: Duration) -> anyhow::Result<Report> {
        let schedule = Schedule::new(
            self.process.clone(),
            Shape::steady(rate),
            &self.senders.shares,
            self.seed,
        )?;
        Ok(engine::run(&self.senders, Load::open(schedule, duration), self.stop, &mut |_| {})?.0)
    }

    /// The first target that the trial broke.
    fn judge(&self, trial: &Trial, run: &Report) -> Option<String> {
        let targets = self.targets;
        if trial.refusals > targets.refusals {
            let cause = run.refusals.iter().chain(&run.connection_errors).next();
            let cause = cause.map(|first| format!(" ({})", first.cause)).unwrap_or_default();
            return Some(format!("{:.2}% failed{cause}", trial.refusals * 100.0));
        }
        match trial.p99_ms {
            None => return Some("no message was due; lengthen --duration".into()),
            Some(p99) if p99 > targets.latency.as_secs_f64() * 1e3 => {
                return Some(format!("p99 was {}", millis(p99)));
            }
            Some(_) => {}
        }
        let (inside, limit) = trial.daemon.as_ref().zip(self.max_utilization)?;
        if let Some(worst) = inside.utilization.as_ref().filter(|worst| worst.share > limit) {
            return Some(format!("{} was {:.1}% busy", worst.pool, worst.share * 100.0));
        }
        if let Some(worst) = inside.overflow.as_ref().filter(|worst| worst.share > targets.refusals)
        {
            return Some(format!(
                "{} overflowed {:.2}% of its jobs",
                worst.pool,
                worst.share * 100.0
            ));
        }
        (inside.backlog_growth > MOST_BACKLOG_GROWTH)
            .then(|| format!("the sink fell {:.0}% behind", inside.backlog_growth * 100.0))
    }

    /// One trial's backlog must not count against the next.
    fn wait_for_drain(&self) -> anyhow::Result<()> {
        let Some(admin) = &self.admin else { return Ok(()) };
        let (mut least, mut since) = (f64::INFINITY, Instant::now());
        loop {
            let backlog = admin.metrics()?.total("backlog_readings");
            if backlog == 0.0 || self.stop.load(Ordering::Relaxed) {
                return Ok(());
            } else if backlog < least {
                (least, since) = (backlog, Instant::now());
            } else if since.elapsed() > STUCK {
                bail!(
                    "the daemon's backlog of {backlog} readings is not draining; is its sink down, or has it other load?"
                );
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}
