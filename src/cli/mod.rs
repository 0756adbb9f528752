//! The command line: one file a command.

mod backup;
mod check;
mod clock;
mod dead_letters;
mod decode;
mod export;
mod import;
mod plan;
mod sensors;
mod simulate;
mod status;
mod terminal;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{CommandFactory, Parser, Subcommand};

use crate::config::file::ConfigError;
use crate::config::{Config, Type};
use crate::pipeline::Setup;

/// `EX_CONFIG` of sysexits.h.
const BAD_CONFIGURATION: u8 = 78;

const EXAMPLES: &str = "Examples:
  tandemd                                 serve on loopback, into ./tandemd-data
  tandemd serve --config tandemd.toml
  tandemd export --since 1h --format csv
  tandemd status
  echo '{\"t\":21.5}' | tandemd decode -";

#[derive(Debug, Parser)]
#[command(name = "tandemd", version, about, after_help = EXAMPLES, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    config: ConfigFile,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the daemon; this is the default
    #[command(
        after_help = "SIGTERM drains and stops. SIGHUP reloads types, sinks, tuning limits, credentials and certificates.\n\nExample:\n  tandemd serve --config tandemd.toml"
    )]
    Serve(ConfigFile),
    /// Check a configuration, and the secrets, certificates and files that it names
    #[command(
        after_help = "Exits with 0, or with 78 and the file, line, key and remedy. With --connect, it exits with 1 if a sink, source or bridge fails.\n\nExample:\n  tandemd check --config tandemd.toml --connect"
    )]
    Check(check::Args),
    /// Print the readings stored in SQLite, whether or not the daemon is running
    Export(export::Args),
    /// Store a file of any size in a type's sinks
    Import(import::Args),
    /// Copy the data, backlog included, whether or not the daemon is running
    Backup(backup::Args),
    /// List each series, with when it was last heard, its rate and its last values
    Sensors(sensors::Args),
    /// Show what a payload would become
    Decode(decode::Args),
    /// List, replay or purge what could not be decoded or stored
    DeadLetters(dead_letters::Args),
    /// Show a running daemon's pools, bottleneck, headroom and recent decisions
    Status(status::Args),
    /// Say whether a jump of the clock holds retention, or accept the new time
    Clock(clock::Args),
    /// Work out threads, delays and capacity from a model
    Plan(plan::Args),
    /// Run the controller on virtual time, against other autotuners
    Simulate(simulate::Args),
    /// Print completions for a shell
    #[command(
        after_help = "Example:\n  tandemd completions bash > ~/.local/share/bash-completion/completions/tandemd"
    )]
    Completions { shell: clap_complete::Shell },
}

#[derive(Debug, clap::Args)]
struct ConfigFile {
    /// The configuration; without one, the defaults
    #[arg(long, short, env = "TANDEMD_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

impl ConfigFile {
    fn setup(&self) -> Result<Setup, ConfigError> {
        Setup::load(self.config.as_deref())
    }

    fn load(&self) -> Result<Arc<Config>, ConfigError> {
        self.setup().map(|setup| setup.config)
    }
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let outcome = match cli.command.unwrap_or(Command::Serve(cli.config)) {
        Command::Serve(file) => {
            crate::daemon::serve(file.config.as_deref()).map(|()| ExitCode::SUCCESS)
        }
        Command::Check(args) => check::run(&args),
        Command::Export(args) => export::run(&args),
        Command::Import(args) => import::run(&args),
        Command::Backup(args) => backup::run(&args),
        Command::Sensors(args) => sensors::run(&args),
        Command::Decode(args) => decode::run(args),
        Command::DeadLetters(args) => dead_letters::run(args),
        Command::Status(args) => status::run(&args),
        Command::Clock(args) => clock::run(&args),
        Command::Plan(args) => plan::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Completions { shell } => completions(shell),
    };
    outcome.unwrap_or_else(|error| {
        // As with `| head`.
        if error
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        {
            return ExitCode::SUCCESS;
        }
        let _ = writeln!(io::stderr(), "tandemd: {error:#}");
        ExitCode::from(if error.is::<ConfigError>() { BAD_CONFIGURATION } else { 1 })
    })
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "tandemd", &mut script);
    io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

/// The index of the type called `name`.
fn type_named(config: &Config, name: &str) -> anyhow::Result<usize> {
    config.types.position(name).ok_or_else(|| {
        anyhow::anyhow!("there is no type {name:?}; the types are {}", config.types.names())
    })
}

/// The type called `name`, or all of them.
fn chosen_types<'a>(config: &'a Config, name: Option<&str>) -> anyhow::Result<&'a [Type]> {
    name.map_or(Ok(&config.types), |name| {
        Ok(std::slice::from_ref(&config.types[type_named(config, name)?]))
    })
}

fn require_data_dir(config: &Config) -> anyhow::Result<()> {
    let folder = config.data_dir.display();
    anyhow::ensure!(
        config.data_dir.is_dir(),
        "there is no {folder}; run this in the daemon's folder, with the daemon's --config"
    );
    // Without this, a command would take every file in a closed folder for missing.
    config.data_dir.join(".").metadata().map(drop).map_err(|error| {
        anyhow::anyhow!("cannot read {folder}: {error}; run this as the daemon's user")
    })
}
