//! `tandemd-loadgen`: load for tandemd, MQTT brokers and InfluxDB servers, and a sink to test with.
//!
//! `load` says when messages are due, `readings` and `wire` what their bytes are, and `engine`
//! sends them. `run`, `search` and `demo` are built on those.

mod admin;
mod clock;
mod demo;
mod engine;
mod ledger;
mod load;
mod parse;
mod readings;
mod receiver;
mod report;
mod run;
mod search;
mod senders;
mod target;
mod verify;
mod wire;

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{CommandFactory, Parser};
use signal_hook::consts::{SIGINT, SIGTERM};

const EXAMPLES: &str = "\
Examples:
  tandemd-loadgen demo
  tandemd-loadgen run --rate 5k --duration 30s --verify
  tandemd-loadgen search --latency 50ms
  tandemd-loadgen receiver --service exp:5ms --slots 8";

/// Load for tandemd, MQTT brokers and InfluxDB servers, and a slow sink to test with
#[derive(Parser)]
#[command(name = "tandemd-loadgen", version, after_help = EXAMPLES)]
enum Command {
    /// Send a load, and report the rate, the latency and the refusals
    Run(Box<run::Args>),
    /// Find the highest rate that holds a latency and a refusal target
    Search(Box<search::Args>),
    /// Be an HTTP sink with a chosen service time, parallelism and outages
    Receiver(receiver::Args),
    /// Start a daemon and a slow sink, and watch the pools follow a changing load
    Demo(demo::Args),
    /// Check that what an earlier run had acknowledged was stored
    Verify(verify::Args),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    execute(&Command::parse()).unwrap_or_else(|error| {
        report::text::note(format_args!("tandemd-loadgen: {error:#}"));
        ExitCode::FAILURE
    })
}

fn execute(command: &Command) -> anyhow::Result<ExitCode> {
    // The first signal ends the work in good order, with a report. A second one ends the process.
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, stop.clone())?;
        signal_hook::flag::register(signal, stop.clone())?;
    }
    match command {
        Command::Run(args) => run::command(args, &stop),
        Command::Receiver(args) => receiver::command(args, &stop),
        Command::Search(args) => search::command(args, &stop),
        Command::Demo(args) => demo::command(args, &stop),
        Command::Verify(args) => verify::command(args, &stop),
        Command::Completions { shell } => {
            // The generator panics if its writer fails, as a closed pipe does.
            let mut script = Vec::new();
            clap_complete::generate(
                *shell,
                &mut Command::command(),
                "tandemd-loadgen",
                &mut script,
            );
            std::io::stdout().write_all(&script)?;
            Ok(ExitCode::SUCCESS)
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_options_are_consistent() {
        <super::Command as clap::CommandFactory>::command().debug_assert();
    }
}
