//! `run`: send a load, and report on it.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, bail};

use crate::report::text::{self, Progress};
use crate::{engine, load, senders, verify};

const EXAMPLES: &str = "\
Examples:
  1,000 Poisson messages a second over MQTT, for 10 s:
    tandemd-loadgen run
  Two types at 500 a second each:
    tandemd-loadgen run --types a,b --rate 1000 --duration 30s
  As fast as the server answers, 1,000 readings a request:
    tandemd-loadgen run http://127.0.0.1:8086 --connections 8 --closed-loop 1 --batch 1000
  Bursts under a fourfold step, checked against what the daemon stored:
    tandemd-loadgen run --arrivals on-off --burst 50 --steps 500:10s,2k:10s --verify";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print the report as one line of JSON
    #[arg(long)]
    json: bool,
    /// Draw the rate and the latency over time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    senders: senders::Options,
    #[command(flatten)]
    amount: load::Amount,
    #[command(flatten)]
    arrivals: load::Arrivals,
    /// Then check with `tandemd export` that each acknowledged reading was stored once
    ///
    /// --config and --verify-command imply this.
    #[arg(long, help_heading = "Verification")]
    verify: bool,
    /// Check by querying the server, which is an InfluxDB 1
    #[arg(long, help_heading = "Verification", conflicts_with_all = ["config", "verify_command"])]
    verify_influx: bool,
    /// Save what was acknowledged, for `tandemd-loadgen verify`
    #[arg(long, help_heading = "Verification", value_name = "FILE")]
    ledger: Option<PathBuf>,
    #[command(flatten)]
    verification: verify::Options,
}

pub fn command(args: &Args, stop: &AtomicBool) -> anyhow::Result<ExitCode> {
    let senders = args.senders.senders()?;
    let load = args.amount.load(&args.arrivals, &senders.shares)?;
    let verifier = if args.verify_influx {
        Some(args.verification.influx_verifier(&senders)?)
    } else {
        (args.verify || args.verification.names_a_store()).then(|| args.verification.verifier())
    };
    let ledger_file = args.ledger.as_deref().map(create).transpose()?;

    args.plot.as_deref().map(create).transpose()?;

    let progress = (!args.quiet).then(Progress::new);
    let mut show = |slice: &_| progress.iter().for_each(|progress| progress.show(slice));
    let (mut report, ledger) = engine::run(&senders, load, stop, &mut show)?;
    drop(progress);

    // The report is worth printing even if one of these fails.
    let saved = ledger_file.map(|file| ledger.save(file).context("cannot write the ledger"));
    let checked = verifier.map(|verifier| {
        verifier.check(&ledger, stop).map(|found| report.verification = Some(found))
    });
    let drawn = args.plot.as_ref().map(|path| report.figure().write(path));
    text::print(&report, args.json)?;
    [saved, checked, drawn].into_iter().flatten().collect::<anyhow::Result<()>>()?;
    if report.messages.offered > 0 && report.messages.completed() == 0 {
        bail!("{} accepted no message", report.target);
    }
    let failed = report.verification.is_some_and(|verification| !verification.passed);
    Ok(if failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// Call it before the run, so that a bad path does not waste one.
pub fn create(path: &Path) -> anyhow::Result<File> {
    File::create(path).with_context(|| format!("cannot write {}", path.display()))
}
