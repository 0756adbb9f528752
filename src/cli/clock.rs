//! `tandemd clock`.

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::{ConfigFile, require_data_dir};
use crate::store::clock::Clock;
use crate::store::privacy;

/// The daemon looks for a request each second, except during a reload.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, clap::Args)]
#[command(
    after_help = "When the clock jumps ahead, retention stops deleting, since the clock may be wrong. Check `date` first: after --accept, all that is too old by the new time is deleted.

Example:
  tandemd clock --config tandemd.toml --accept"
)]
pub struct Args {
    /// Say that the clock is right, so that deletions go on
    #[arg(long)]
    accept: bool,
    #[command(flatten)]
    config: ConfigFile,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let config = args.config.load()?;
    require_data_dir(&config)?;
    let folder = &config.data_dir;
    let mut out = std::io::stdout();
    let now = jiff::Timestamp::now().strftime("%Y-%m-%d %H:%M UTC");
    if !args.accept {
        let warning = Clock::open(folder).warning();
        writeln!(out, "It is {now}, and {}.", warning.as_deref().unwrap_or("nothing is held"))?;
        return Ok(if warning.is_some() { ExitCode::FAILURE } else { ExitCode::SUCCESS });
    }
    privacy::guard_data_folder(folder);
    let context = || format!("cannot write to {}", folder.display());
    if crate::daemon::is_in_use(folder) {
        let has_answered = Clock::ask_daemon_to_accept(folder, PATIENCE).with_context(context)?;
        ensure!(has_answered, "the daemon did not answer; try again once it is ready");
    } else {
        Clock::accept_for_next_start(folder).with_context(context)?;
    }
    writeln!(out, "Accepted that it is {now}.")?;
    Ok(ExitCode::SUCCESS)
}
