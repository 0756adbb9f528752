//! `tandemd dead-letters`.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::ensure;
use serde_json::json;

use super::ConfigFile;
use crate::config::Config;
use crate::reading::text::excerpt;
use crate::reading::time;
use crate::store::dead_letters::{DeadLetters, Letter, Selection};

/// How long `replay` waits for a running daemon that makes no progress.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
#[command(mut_arg("config", |arg| arg.global(true)), after_help = "Examples:
  tandemd dead-letters list --config tandemd.toml
  tandemd dead-letters replay --type climate
  tandemd dead-letters purge 17 18")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    config: ConfigFile,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Print the letters, oldest first, one a line
    List {
        #[command(flatten)]
        selection: Selection,
        /// Only the newest this many
        #[arg(long, value_name = "COUNT")]
        limit: Option<u32>,
        /// Print JSON, with whole payloads
        #[arg(long)]
        json: bool,
    },
    /// Send the letters through the daemon again, with the times they first had
    Replay(Selection),
    /// Delete the letters
    Purge(Selection),
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let config = args.config.load()?;
    let folder = &config.data_dir;
    ensure!(
        folder.is_dir(),
        "there is no {}; run this in the daemon's folder, with the daemon's --config",
        folder.display()
    );
    let letters = DeadLetters::new(&config);
    match args.action {
        Action::List { selection, limit, json } => {
            let (mut out, mut written) = (io::stdout().lock(), Ok(()));
            letters.list(&selection, limit.map_or(i64::MAX, i64::from), |letter| {
                written =
                    writeln!(out, "{}", if json { as_json(&letter) } else { as_text(&letter) });
                written.is_ok()
            })?;
            written?;
        }
        Action::Replay(selection) => {
            writeln!(io::stdout(), "{}", replay(&letters, &selection, &config)?)?
        }
        Action::Purge(selection) => {
            writeln!(io::stdout(), "purged {}", letters.purge(&selection)?)?
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn as_text(letter: &Letter) -> String {
    let Letter { id, type_name, envelope, address, sender, reason, .. } = letter;
    let sender = Some(sender.to_string()).filter(|text| !text.is_empty());
    let (sender, payload) =
        (sender.map(|text| format!("  from {text}")).unwrap_or_default(), letter.preview());
    let reason = reason.replace(char::is_control, " ");
    let (time, name) =
        (time::rfc3339(envelope.arrival), if type_name.is_empty() { "-" } else { type_name });
    format!(
        "{id}  {time}  {name}  {} {}{sender}  {reason}  {payload:?}",
        envelope.via.name(),
        excerpt(address)
    )
}

fn as_json(letter: &Letter) -> String {
    let (key, payload) =
        letter.text().map_or_else(|encoded| ("payload_base64", encoded), |text| ("payload", text));
    let Letter { id, type_name, envelope, address, sender, reason, .. } = letter;
    let mut line = json!({ "id": id, "time": envelope.arrival, "type": type_name, "via": envelope.via.name(), "address": address, "reason": reason, key: payload });
    let from = sender.address.map(|address| address.to_string()).unwrap_or_default();
    for (key, text) in
        [("sender", &from), ("client_id", &sender.client_id), ("credential", &sender.credential)]
    {
        if !text.is_empty() {
            line[key] = text.as_str().into();
        }
    }
    line.to_string()
}

fn replay(letters: &DeadLetters, selection: &Selection, config: &Config) -> anyhow::Result<String> {
    let marked = letters.request_replay(selection)?;
    if marked == 0 {
        return Ok("no letter to replay".into());
    }
    let (mut waiting, mut moved) = (i64::MAX, Instant::now());
    while waiting > 0 {
        if !crate::daemon::is_in_use(&config.data_dir) {
            return Ok(format!("marked {marked}; the daemon replays them when it starts"));
        }
        ensure!(
            moved.elapsed() < PATIENCE,
            "{waiting} letters still wait, and the daemon keeps trying; see its log"
        );
        std::thread::sleep(Duration::from_millis(50));
        let left = letters.replays_waiting()?;
        if left < waiting {
            (waiting, moved) = (left, Instant::now());
        }
    }
    Ok(format!("replayed {marked}; any that fail again stay in the dead letters"))
}
