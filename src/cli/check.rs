//! `tandemd check`.

use std::io::Write;
use std::process::ExitCode;

use super::ConfigFile;
use crate::config::Type;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigFile,
    /// Also try every sink, source and bridge, creating and storing nothing
    #[arg(long)]
    connect: bool,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let config = args.config.load()?;
    crate::daemon::check_files(&config)?;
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
    for (index, of) in config.types.iter().enumerate() {
        let sink = |of: &Type| {
            of.sink.kind.name().to_owned()
                + &of.sink_name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default()
        };
        writeln!(
            out,
            "type   {} into {}",
            of.name,
            of.branches().iter().map(sink).collect::<Vec<_>>().join(", ")
        )?;
        for warning in shadows(of, &config.types[..index]) {
            writeln!(out, "       warning: {warning}")?;
        }
    }
    let mut failures = 0;
    for (what, outcome) in
        args.connect.then(|| crate::daemon::try_peers(&config)).into_iter().flatten()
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
