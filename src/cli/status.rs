//! `tandemd status`.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Context;

use super::ConfigFile;
use crate::admin::client::AdminAccess;
use crate::admin::status::Status;
use crate::config::{Config, Protocol};

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  tandemd status
  tandemd status --config tandemd.toml
  tandemd status --url http://127.0.0.1:9464 --json")]
pub struct Args {
    /// The admin port; by default, the one in the configuration
    #[arg(long)]
    url: Option<String>,
    /// Print what /api/status serves
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    config: ConfigFile,
    #[command(flatten)]
    access: AdminAccess,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let url = match &args.url {
        Some(url) => url.clone(),
        None => {
            let config = Config::load(args.config.config.as_deref())
                .context("cannot find the admin port; mend the file, or give --url")?;
            let admin = config.listen.all().find(|(protocol, _)| *protocol == Protocol::Admin);
            let (_, admin) = admin.context("the configuration has no listen.admin")?;
            admin.url(admin.address)
        }
    };
    let status: Status = args.access.status(&url)?;
    let text = if args.json { serde_json::to_string_pretty(&status)? } else { status.to_string() };
    writeln!(std::io::stdout(), "{}", text.trim_end())?;
    Ok(ExitCode::SUCCESS)
}
