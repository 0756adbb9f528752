//! tandemd against FlashMQ, Mosquitto, NATS, InfluxDB and VictoriaMetrics, and against its own targets.
//!
//! Each server is started in turn on loopback and driven by `tandemd-loadgen`. Tables go to stdout
//! as Markdown, and progress to stderr. Run `cargo bench --bench peers -- --help` for the options.

mod broker;
#[path = "../../tests/common/mod.rs"]
mod common;
mod compare;
mod footprint;
mod hardship;
mod measure;
mod retention;
mod servers;
mod system;
mod table;
mod tuning;

use std::path::PathBuf;
use std::time::Instant;

use clap::{Parser, ValueEnum};

use servers::Kind;
use table::Targets;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Workload {
    /// MQTT, 100 connections with 20 in flight each
    MqttPipelined,
    /// MQTT, 2,000 connections with 1 in flight each
    MqttMany,
    /// HTTP, 8 connections, 1,000 lines a request
    HttpBatches,
    /// HTTP, 64 connections, 1 line a request
    HttpSingle,
    /// MQTT, 100 connections with 20 in flight each, and a subscriber
    Broker,
    /// The acknowledgement at 1,000 messages a second, against a disk sync
    Latency,
    /// Memory when idle, and with 15,000 idle connections
    Idle,
    /// CPU and memory at ten times the series and the duration
    Scale,
    /// The stored rate at a million series, and a reading's size in SQLite
    Series,
    /// Tuned against fixed sizes, into SQLite
    SweepSqlite,
    /// Tuning on against off
    Overhead,
    /// One type's latency while another's sink is down
    Isolation,
    /// Memory with a backlog of 10 million readings
    Backlog,
    /// Memory and answers at ten times what the sink takes
    Overload,
    /// One sensor's hour out of 10 million readings in SQLite
    Query,
    /// Retention on 20 million rows in SQLite, while readings arrive
    Retention,
}

/// Measures tandemd and its peers on loopback. Peers are taken from the path.
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench peers --")]
struct Args {
    /// What to measure [default: everything]
    #[arg(long, value_delimiter = ',')]
    workloads: Vec<Workload>,
    /// Whom to measure [default: all]
    #[arg(long, value_delimiter = ',')]
    servers: Vec<Kind>,
    /// Each figure is the median of this many runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=25))]
    runs: u8,
    /// The length of a run
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..=120))]
    seconds: u8,
    /// Where servers keep their data; it must be on the disk to be measured
    #[arg(long, default_value = env!("CARGO_TARGET_TMPDIR"))]
    folder: PathBuf,
    /// `cargo bench` passes this, and `cargo test` does not
    #[arg(long, hide = true)]
    bench: bool,
}

impl Args {
    fn includes(&self, kind: Kind) -> bool {
        self.servers.is_empty() || self.servers.contains(&kind)
    }

    /// A share of a run's length, in seconds.
    fn time(&self, share: f64) -> f64 {
        f64::from(self.seconds) * share
    }
}

fn main() -> anyhow::Result<()> {
    if !std::env::args().any(|word| word == "--bench") {
        return Ok(());
    }
    let (args, start) = (Args::parse(), Instant::now());
    std::fs::create_dir_all(&args.folder)?;
    tandemd::net::raise_file_limit();
    println!("{}", system::describe());
    println!(
        "Medians of {} runs of {} s. The generator shares the cores.",
        args.runs, args.seconds
    );
    if cfg!(debug_assertions) {
        println!("This is a development build, so the figures mean little.");
    }

    let (mut targets, mut failures) = (Targets::default(), 0);
    let chosen =
        |workload: &&Workload| args.workloads.is_empty() || args.workloads.contains(workload);
    for &workload in Workload::value_variants().iter().filter(chosen) {
        let (stolen, outcome) = system::stolen_during(|| match workload {
            Workload::MqttPipelined => compare::run(&compare::MQTT_PIPELINED, &args, &mut targets),
            Workload::MqttMany => compare::run(&compare::MQTT_MANY, &args, &mut targets),
            Workload::HttpBatches => compare::run(&compare::HTTP_BATCHES, &args, &mut targets),
            Workload::HttpSingle => compare::run(&compare::HTTP_SINGLE, &args, &mut targets),
            Workload::Broker => broker::run(&args, &mut targets),
            _ if !args.includes(Kind::Tandemd) => Ok(()),
            Workload::Latency => footprint::latency(&args, &mut targets),
            Workload::Idle => footprint::idle(&args, &mut targets),
            Workload::Scale => footprint::scale(&args, &mut targets),
            Workload::Series => footprint::series(&args, &mut targets),
            Workload::SweepSqlite => tuning::sweep_sqlite(&args, &mut targets),
            Workload::Overhead => tuning::overhead(&args, &mut targets),
            Workload::Isolation => hardship::isolation(&args, &mut targets),
            Workload::Backlog => hardship::backlog(&args, &mut targets),
            Workload::Overload => hardship::overload(&args, &mut targets),
            Workload::Retention => retention::run(&args, &mut targets),
            Workload::Query => hardship::query(&args, &mut targets),
        });
        if stolen > 0.02 {
            println!(
                "\nDuring {workload:?}, the hypervisor took {:.0}% of the cores.",
                100.0 * stolen
            );
        }
        if let Err(error) = outcome {
            println!("\n**{workload:?} failed:** {error:#}");
            failures += 1;
        }
    }
    targets.print();
    eprintln!("The benchmark took {:.0} s.", start.elapsed().as_secs_f64());
    anyhow::ensure!(failures == 0, "{failures} of the workloads failed");
    Ok(())
}
