//! `tandemd dead-letters`.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::ensure;
use serde_json::json;

use super::{ConfigFile, require_data_dir, terminal, type_named};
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
    /// Delete the letters; on a terminal it asks first
    Purge {
        #[command(flatten)]
        selection: Selection,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let config = args.config.load()?;
    require_data_dir(&config)?;
    let letters = DeadLetters::new(&config);
    let (Action::List { selection, .. }
    | Action::Replay(selection)
    | Action::Purge { selection, .. }) = &args.action;
    // The letters of a type that has been removed can still be chosen.
    if let Some(name) = selection.type_name.as_ref().filter(|name| !name.is_empty())
        && letters.count(&Selection { type_name: Some(name.clone()), ids: Vec::new() })? == 0
    {
        type_named(&config, name)?;
    }
    match args.action {
        Action::List { selection, limit, json } => {
            let (mut out, mut written) = (terminal::stdout(), Ok(()));
            letters.list(&selection, limit.map_or(i64::MAX, i64::from), |letter| {
                written =
                    writeln!(out, "{}", if json { as_json(&letter) } else { as_text(&letter) });
                written.is_ok()
            })?;
            written.and_then(|()| out.flush())?;
        }
        Action::Replay(selection) => {
            writeln!(io::stdout(), "{}", replay(&letters, &selection, &config)?)?
        }
        Action::Purge { selection, yes } => {
            let count = letters.count(&selection)?;
            if count > 0 && !yes && io::stdin().is_terminal() {
                write!(io::stderr(), "Delete {count} dead letters for good? [y/N] ")?;
                let answer = io::stdin().lines().next().transpose()?.unwrap_or_default();
                ensure!(
                    matches!(&*answer.trim().to_lowercase(), "y" | "yes"),
                    "nothing was deleted"
                );
            }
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
    let (last_id, began) = (letters.last_id()?, time::now());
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
    Ok(match (letters.count_failed(selection, last_id, began)? as usize).min(marked) {
        0 => format!("replayed {marked}"),
        failed => format!(
            "replayed {} of {marked}; {failed} failed again, and stay in the dead letters",
            marked - failed
        ),
    })
}
