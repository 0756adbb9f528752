//! `tandemd check`.

use std::io::Write;
use std::process::ExitCode;

use super::ConfigFile;

pub(super) fn run(file: &ConfigFile) -> anyhow::Result<ExitCode> {
    let config = file.load()?;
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
    writeln!(out, "ok")?;
    Ok(ExitCode::SUCCESS)
}
