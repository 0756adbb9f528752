//! `tandemd export`.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::RangeInclusive;
use std::process::ExitCode;

use anyhow::{bail, ensure};
use jiff::tz::TimeZone;

use super::{ConfigFile, terminal, type_named};
use crate::config::units;
use crate::pipeline::TypeSetup;
use crate::reading::{Block, Nanos, Reading, Value, render, time};
use crate::sink::Archive;

const MOST_COLUMNS: usize = 16_384;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "A time is RFC 3339 (UTC unless it says otherwise), a date, an epoch number, or an age.

Examples:
  tandemd export
  tandemd export --config tandemd.toml --type climate --since 1h --format csv
  tandemd export --since 2026-01-31 --until 2026-02-01 --format line
  tandemd export --measurement air --tag node=n7 --field t --limit 10"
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
    /// Only this measurement; may be repeated
    #[arg(long, value_name = "NAME")]
    measurement: Vec<String>,
    /// Only readings with this tag; may be repeated, and then all must match
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_tag)]
    tag: Vec<(String, String)>,
    /// Only this field, of the readings that have it; may be repeated
    #[arg(long, value_name = "KEY")]
    field: Vec<String>,
    /// Stop after this many readings
    #[arg(long, value_name = "COUNT")]
    limit: Option<u64>,
    /// Read this one of a type's SQLite sinks; by default, the first
    #[arg(long, value_name = "NAME")]
    sink: Option<String>,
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

fn parse_tag(text: &str) -> Result<(String, String), String> {
    text.split_once('=')
        .map(|(key, value)| (key.into(), value.into()))
        .ok_or("write it as in node=n7".into())
}

pub(super) fn parse_time(text: &str) -> Result<Nanos, String> {
    let age = text.trim_start_matches('-');
    match units::parse_age(age) {
        _ if text == "0" => Ok(0),
        Err(ambiguity) if units::parse_duration(age).is_ok() => Err(ambiguity),
        Ok(age) => Ok(time::now().saturating_sub(age.as_nanos() as i64)),
        Err(_) => time::parse(text, None, Some(&TimeZone::UTC)).map_err(|_| {
            "write a time as 2026-01-31T12:00:00Z, a date, an epoch number since 1973, or an age such as 1h".into()
        }),
    }
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let setup = args.config.setup()?;
    let chosen = match &args.type_name {
        Some(name) => std::slice::from_ref(&setup.types[type_named(&setup.config, name)?]),
        None => &setup.types,
    };
    let types: Vec<_> =
        chosen.iter().filter_map(|sensor_type| StoredType::find(sensor_type, args)).collect();
    if let Some(name) = &args.sink {
        ensure!(!types.is_empty(), "there is no SQLite sink named {name:?}");
    }
    ensure!(
        !types.is_empty(),
        "export reads SQLite, and {} has a {} sink",
        chosen[0].config.name,
        chosen[0].sinks[0].config().kind
    );
    let times = args.since.unwrap_or(Nanos::MIN)
        ..=args.until.map_or(Nanos::MAX, |until| until.saturating_sub(1));
    let stored = Stored { types, times, args };
    let mut out = terminal::stdout();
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

/// A type, and the sink that its readings are read from.
struct StoredType {
    name: String,
    archive: Box<dyn Archive>,
}

impl StoredType {
    /// Takes the sink that was asked for, or else the first that can be read.
    fn find(sensor_type: &TypeSetup, args: &Args) -> Option<Self> {
        let sinks = sensor_type.sinks.iter();
        let mut wanted =
            sinks.filter(|sink| args.sink.is_none() || sink.config().name == args.sink);
        let archive = wanted.find_map(|sink| sink.archive())?;
        Some(Self { name: sensor_type.config.name.clone(), archive })
    }
}

struct Stored<'a> {
    args: &'a Args,
    types: Vec<StoredType>,
    times: RangeInclusive<Nanos>,
}

impl Stored<'_> {
    fn visit(
        &self,
        mut visit: impl FnMut(&StoredType, Reading<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let Args { measurement, tag, field, limit, .. } = self.args;
        let (mut found, mut left, mut chosen) =
            (false, limit.unwrap_or(u64::MAX), Block::default());
        let is_among = |names: &[String], name: &[u8]| {
            names.is_empty() || names.iter().any(|own| own.as_bytes() == name)
        };
        for of in &self.types {
            found |= of.archive.export(self.times.clone(), &mut |reading| {
                let has = |(key, value): &(String, String)| {
                    reading.series.tags().any(|own| own == (key.as_bytes(), value.as_bytes()))
                };
                if left > 0
                    && is_among(measurement, reading.series.measurement())
                    && tag.iter().all(has)
                {
                    let reading = if field.is_empty() {
                        Some(reading)
                    } else {
                        reading.with_fields(&mut chosen, |key, _| is_among(field, key))
                    };
                    if let Some(reading) =
                        reading.filter(|reading| reading.fields().next().is_some())
                    {
                        visit(of, reading)?;
                        left -= 1;
                    }
                }
                Ok(left > 0)
            })?;
        }
        ensure!(
            found,
            "there is no {}; run this in the daemon's folder, with the daemon's --config",
            self.types[0].archive.location()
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
