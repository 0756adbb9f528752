//! `tandemd export`.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};
use std::ops::RangeInclusive;
use std::process::ExitCode;

use anyhow::{bail, ensure};
use jiff::tz::TimeZone;

use super::{ConfigFile, type_named};
use crate::config::{Config, SinkKind, Type, units};
use crate::reading::{Nanos, Reading, Value, render, time};
use crate::sink::sqlite;

const MOST_COLUMNS: usize = 16_384;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "A time is RFC 3339 (UTC unless it says otherwise), a date, an epoch number, or an age.

Examples:
  tandemd export
  tandemd export --config tandemd.toml --type climate --since 1h --format csv
  tandemd export --since 2026-01-31 --until 2026-02-01 --format line"
)]
pub struct Args {
    #[command(flatten)]
    config: ConfigFile,
    /// Only this type
    #[arg(long = "type", value_name = "TYPE")]
    type_name: Option<String>,
    /// Only readings from this time on
    #[arg(long, value_name = "TIME", value_parser = parse_time, allow_hyphen_values = true)]
    since: Option<Nanos>,
    /// Only readings before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time, allow_hyphen_values = true)]
    until: Option<Nanos>,
    #[arg(long, default_value = "jsonl")]
    format: Format,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// One JSON object a line
    Jsonl,
    /// A column for each tag and field
    Csv,
    /// InfluxDB line protocol
    Line,
}

pub(super) fn parse_time(text: &str) -> Result<Nanos, String> {
    match units::parse_duration(text.trim_start_matches('-')) {
        _ if text == "0" => Ok(0),
        Ok(age) => Ok(time::now().saturating_sub(age.as_nanos() as i64)),
        Err(_) => time::parse(text, None, Some(&TimeZone::UTC)).map_err(|_| {
            "write a time as 2026-01-31T12:00:00Z, a date, an epoch number since 1973, or an age such as 1h".into()
        }),
    }
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let config = args.config.load()?;
    let chosen = match &args.type_name {
        Some(name) => std::slice::from_ref(&config.types[type_named(&config, name)?]),
        None => &config.types[..],
    };
    let types: Vec<_> = chosen.iter().filter(|of| of.sink.kind == SinkKind::Sqlite).collect();
    ensure!(
        !types.is_empty(),
        "export reads SQLite, and {} has a {} sink",
        chosen[0].name,
        chosen[0].sink.kind.name()
    );
    let times = args.since.unwrap_or(Nanos::MIN)
        ..=args.until.map_or(Nanos::MAX, |until| until.saturating_sub(1));
    let stored = Stored { config: &config, types, times };
    let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    let (mut line, mut skipped) = (Vec::new(), None);
    if args.format == Format::Csv {
        csv(&stored, &mut out)?;
    } else {
        stored.visit(|of, reading| {
            line.clear();
            if args.format == Format::Jsonl {
                render::json(&mut line, &of.name, reading);
            } else if let Err(cause) = render::line(&mut line, reading, true) {
                skipped.get_or_insert((0, cause)).0 += 1;
                return Ok(());
            }
            line.push(b'\n');
            Ok(out.write_all(&line)?)
        })?;
    }
    out.flush()?;
    if let Some((count, cause)) = skipped {
        bail!("left out {count} readings: {cause}; use --format jsonl");
    }
    Ok(ExitCode::SUCCESS)
}

struct Stored<'a> {
    config: &'a Config,
    types: Vec<&'a Type>,
    times: RangeInclusive<Nanos>,
}

impl Stored<'_> {
    fn visit(
        &self,
        mut visit: impl FnMut(&Type, Reading<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut found = false;
        for of in &self.types {
            found |= sqlite::export(&self.config.sink_path(of), self.times.clone(), |reading| {
                visit(of, reading)
            })?;
        }
        let path = self.config.sink_path(self.types[0]);
        ensure!(
            found,
            "there is no {}; run this in the daemon's folder, with the daemon's --config",
            path.display()
        );
        Ok(())
    }
}

/// Reads everything twice, since the header must name every tag and field.
fn csv(stored: &Stored<'_>, out: impl Write) -> anyhow::Result<()> {
    const FIXED: [&str; 3] = ["time", "type", "measurement"];
    let (mut tags, mut fields) =
        (BTreeMap::<Vec<u8>, usize>::new(), BTreeMap::<Vec<u8>, usize>::new());
    stored.visit(|_, reading| {
        for (key, _) in
            reading.series.tags().filter(|(key, _)| !tags.contains_key(*key)).collect::<Vec<_>>()
        {
            tags.insert(key.into(), 0);
        }
        for (key, _) in
            reading.fields().filter(|(key, _)| !fields.contains_key(*key)).collect::<Vec<_>>()
        {
            fields.insert(key.into(), 0);
        }
        ensure!(
            tags.len() + fields.len() <= MOST_COLUMNS,
            "there are over {MOST_COLUMNS} columns; use --format jsonl"
        );
        Ok(())
    })?;
    let mut header: Vec<Vec<u8>> = FIXED.map(Vec::from).into();
    for (columns, prefix) in [(&mut tags, "tag_"), (&mut fields, "field_")] {
        for (key, column) in columns {
            let mut name = Vec::new();
            cell(&mut name, Value::String(key));
            while header.contains(&name) {
                name.splice(..0, prefix.bytes());
            }
            *column = header.len();
            header.push(name);
        }
    }
    let mut writer = csv::Writer::from_writer(out);
    let mut write = |row: &[Vec<u8>]| {
        writer.write_record(row).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => anyhow::Error::from(error),
            other => anyhow::anyhow!("{other:?}"),
        })
    };
    write(&header)?;
    let mut row = header;
    stored.visit(|of, reading| {
        row.iter_mut().for_each(Vec::clear);
        row[0].extend(time::rfc3339(reading.time).bytes());
        row[1].extend(of.name.bytes());
        cell(&mut row[2], Value::String(reading.series.measurement()));
        let of_tags =
            reading.series.tags().map(|(key, value)| (tags.get(key), Value::String(value)));
        for (column, value) in
            of_tags.chain(reading.fields().map(|(key, value)| (fields.get(key), value)))
        {
            // A reading with a new key was stored between the two passes, and waits for the next export.
            let Some(column) = column else { return Ok(()) };
            cell(&mut row[*column], value);
        }
        write(&row)
    })?;
    Ok(writer.flush()?)
}

/// A spreadsheet would run text that starts like a formula, so an apostrophe goes before it.
fn cell(out: &mut Vec<u8>, value: Value<'_>) {
    if let Value::String([b'=' | b'+' | b'-' | b'@' | b'\t' | b'\r', ..]) = value {
        out.push(b'\'');
    }
    render::plain(out, value);
}
