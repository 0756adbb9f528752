//! `tandemd check`.

use std::io::Write;
use std::process::ExitCode;

use super::ConfigFile;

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
    for (protocol, listener) in config.listen.all() {
        writeln!(
            out,
            "{:6} {}{}",
            protocol.name(),
            listener.address,
            if listener.tls.is_some() { " with TLS" } else { "" }
        )?;
    }
    let catch_all = config.types.catch_all().unwrap_or(usize::MAX);
    for (index, of) in config.types.iter().enumerate() {
        writeln!(out, "type   {} into {}", of.name, of.sink.kind.name())?;
        if index > catch_all && !(of.topics.is_empty() && of.databases.is_empty()) {
            let earlier = &config.types[catch_all].name;
            writeln!(
                out,
                "       warning: its rules never apply, since {earlier} comes first and takes everything"
            )?;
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
