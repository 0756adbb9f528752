//! The command line: one file a command.

mod plan;
mod simulate;
mod status;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::file::ConfigError;

/// `EX_CONFIG` of sysexits.h.
const BAD_CONFIGURATION: u8 = 78;

#[derive(Debug, Parser)]
#[command(name = "tandemd", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Show a running daemon's pools, bottleneck, headroom and recent decisions
    Status(status::Args),
    /// Work out threads, delays and capacity from a model
    Plan(plan::Args),
    /// Run the controller on virtual time, against other autotuners
    Simulate(simulate::Args),
}

pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Status(args) => status::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Simulate(args) => simulate::run(args),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("tandemd: {error:#}");
        ExitCode::from(if error.is::<ConfigError>() { BAD_CONFIGURATION } else { 1 })
    })
}
