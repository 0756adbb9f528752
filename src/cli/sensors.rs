//! `tandemd sensors`.

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use jiff::SignedDuration;

use super::{ConfigFile, chosen_types, require_data_dir, terminal};
use crate::admin::sensors::{Listing, Sensor};
use crate::store::sensors::Table;

#[derive(Debug, clap::Args)]
#[command(after_help = "It reads the data folder, whether or not the daemon is running.

Examples:
  tandemd sensors
  tandemd sensors --config tandemd.toml --silent
  tandemd sensors --type climate --json room=lab")]
pub struct Args {
    /// Only the sensors whose measurement and tags hold all of these words
    #[arg(value_name = "WORD")]
    search: Vec<String>,
    #[command(flatten)]
    config: ConfigFile,
    /// Only this type
    #[arg(long = "type", value_name = "TYPE")]
    type_name: Option<String>,
    /// Only those that have sent nothing for their type's `silent_after`
    #[arg(long)]
    silent: bool,
    /// List at most this many
    #[arg(long, value_name = "COUNT", default_value_t = 10_000)]
    limit: usize,
    /// Print what /api/sensors serves
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let config = args.config.load()?;
    let (types, mut listing) =
        (chosen_types(&config, args.type_name.as_deref())?, Listing::default());
    require_data_dir(&config)?;
    ensure!(
        !args.silent || types.iter().any(|of| of.silent_after.is_some()),
        "no sensor counts as silent until its type has `silent_after`"
    );
    for of in types {
        let path = config.sensors_path(of);
        Table::load(path.clone(), 0)
            .and_then(|table| {
                listing.add(of, &table, &args.search.join(" "), args.silent, args.limit)
            })
            .with_context(|| format!("cannot read {}", path.display()))?;
    }
    let mut out = terminal::stdout();
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&listing)?)?;
    } else {
        let rows: Vec<_> = [["type", "sensor", "heard", "rate", "last values"].map(String::from)]
            .into_iter()
            .chain(listing.sensors.iter().map(cells))
            .collect();
        let [a, b, c, d] = [0, 1, 2, 3]
            .map(|at| rows.iter().map(|row| row[at].chars().count().min(60)).max().unwrap_or(0));
        for [of, name, heard, rate, values] in &rows {
            writeln!(out, "{of:a$}  {name:b$}  {heard:c$}  {rate:d$}  {values}")?;
        }
        writeln!(
            out,
            "Listed {} of {}, with {} silent in all.",
            listing.sensors.len(),
            listing.total,
            listing.silent
        )?;
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

fn cells(sensor: &Sensor) -> [String; 5] {
    let span = |seconds: f64| SignedDuration::from_secs(seconds.round() as i64);
    let ago = span(sensor.heard_seconds_ago);
    let fields = sensor.last["fields"].as_object().into_iter().flatten();
    [
        sensor.last["type"].as_str().unwrap_or_default().into(),
        sensor.name.clone(),
        if sensor.silent { format!("SILENT for {ago:#}") } else { format!("{ago:#} ago") },
        match sensor.readings_per_second {
            None => "-".into(),
            Some(rate @ 1.0..) => format!("{rate:.1}/s"),
            Some(rate) => format!("every {:#}", span(1.0 / rate)),
        },
        fields.map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(" "),
    ]
    .map(|cell| cell.replace(char::is_control, "\u{fffd}"))
}
