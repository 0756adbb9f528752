//! `tandemd check`.

use std::io::Write;
use std::process::ExitCode;

use super::ConfigFile;
use crate::config::{SinkConfig, Type};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigFile,
    /// Also try every sink, source and bridge, creating and storing nothing
    #[arg(long)]
    connect: bool,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let setup = args.config.setup()?;
    let config = &setup.config;
    crate::daemon::check_files(&setup)?;
    // With --connect, each sink reports on its own files below.
    let warnings =
        if args.connect { Vec::new() } else { crate::daemon::check_local_files(&setup)? };
    let mut out = std::io::stdout().lock();
    if args.config.config.is_none() {
        writeln!(out, "file   none was read, so these are the defaults; name one with --config")?;
    }
    for (protocol, listener) in config.listen.all() {
        writeln!(
            out,
            "{:6} {}{}",
            protocol.name(),
            listener.address,
            if listener.tls.is_some() { " with TLS" } else { "" }
        )?;
    }
    for (index, sensor_type) in setup.types.iter().enumerate() {
        let sinks: Vec<_> = sensor_type.sinks.iter().map(|sink| name_of(sink.config())).collect();
        writeln!(out, "type   {} into {}", sensor_type.config.name, sinks.join(", "))?;
        for (sink, name) in sensor_type.sinks.iter().zip(&sinks) {
            if let Some(retention) = sink.properties.retention {
                writeln!(out, "       {name} {retention}")?;
            }
            if let Some(files) =
                sink.properties.local_files.as_ref().filter(|files| files.is_pruned)
            {
                writeln!(out, "       {name} deletes from {}", files.root.display())?;
            }
        }
        for warning in shadows(&sensor_type.config, &config.types[..index]) {
            writeln!(out, "       warning: {warning}")?;
        }
    }
    for warning in warnings {
        writeln!(out, "warning: {warning}")?;
    }
    let mut failures = 0;
    for (what, outcome) in
        args.connect.then(|| crate::daemon::try_peers(&setup)).into_iter().flatten()
    {
        failures += usize::from(outcome.is_err());
        let text = outcome.unwrap_or_else(|error| format!("FAILED: {error:#}"));
        // A server's own words may be in it.
        writeln!(out, "{what}: {}", text.replace(char::is_control, " "))?;
    }
    anyhow::ensure!(failures == 0, "{failures} of the sinks, sources and bridges failed");
    writeln!(out, "ok")?;
    Ok(ExitCode::SUCCESS)
}

fn name_of(sink: &SinkConfig) -> String {
    match &sink.name {
        Some(name) => format!("{} ({name})", sink.kind),
        None => sink.kind.clone(),
    }
}

/// The rules of a type that can never apply.
fn shadows(of: &Type, earlier: &[Type]) -> Vec<String> {
    if let Some(Type { name, .. }) = earlier.iter().find(|other| other.takes_everything()) {
        let is_reached = of.source.is_some()
            || of.topics.is_empty() && of.databases.is_empty() && !of.paths.is_empty();
        let what = if of.takes_everything() {
            "it gets only what is sent to it by name"
        } else {
            "its rules never apply"
        };
        return (!is_reached)
            .then(|| format!("{what}, since {name} comes first and takes everything"))
            .into_iter()
            .collect();
    }
    let topics = of.topics.iter().filter_map(|filter| {
        let first =
            earlier.iter().find(|other| other.topics.iter().any(|own| own.covers(filter)))?;
        Some(format!(
            "it never gets topics such as {:?}, since {} comes first and takes them",
            filter.example(),
            first.name
        ))
    });
    let databases = of.databases.iter().filter_map(|name| {
        let short = name.split('/').next().unwrap_or(name);
        let first = earlier
            .iter()
            .find(|other| other.databases.iter().any(|own| own == name || own == short))?;
        Some(format!(
            "it never gets the database {name:?}, since {} comes first and takes it",
            first.name
        ))
    });
    topics.chain(databases).collect()
}
