//! `tandemd decode`.

use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use jiff::tz::TimeZone;

use super::{ConfigFile, type_named};
use crate::config::file::Source;
use crate::config::{Config, Format, parse_encoding, parse_time_zone};
use crate::decode::{NAMESPACE, Payload, Report, inflate};
use crate::pipeline::{Decoding, Setup, TypeSetup};
use crate::reading::time::{self, Precision};
use crate::reading::{Block, Framing, Nanos, render};

#[derive(Debug, clap::Args)]
#[command(after_help = "Exits with 1 if any of the payload is rejected.

Examples:
  echo 'climate,room=a t=21.5 1700000000' | tandemd decode --format line --precision s -
  tandemd decode --config tandemd.toml --topic sensors/lab/7 payload.json
  tandemd decode --suggest sample.csv")]
pub struct Args {
    /// The payload, or - for standard input; gzip is inflated
    file: PathBuf,
    /// By default, the type's
    #[arg(long)]
    format: Option<Format>,
    /// The unit of epoch times: ns, us, ms, s, m or h
    #[arg(long, value_name = "UNIT")]
    precision: Option<Precision>,
    /// The JSON key that holds the time
    #[arg(long, value_name = "KEY")]
    time_key: Option<String>,
    /// The zone of times that name none
    #[arg(long, value_name = "ZONE", value_parser = parse_time_zone)]
    time_zone: Option<TimeZone>,
    /// The code page of text that is not Unicode
    #[arg(long, value_parser = parse_encoding)]
    encoding: Option<&'static encoding_rs::Encoding>,
    /// The arrival time, in place of the clock's
    #[arg(long, value_name = "TIME", value_parser = super::export::parse_time)]
    now: Option<Nanos>,
    #[command(flatten)]
    config: ConfigFile,
    /// Read it as this type does; by default, the topic's type or the first
    #[arg(long = "type", value_name = "TYPE")]
    type_name: Option<String>,
    /// Read it as if it had come by this MQTT topic
    #[arg(long)]
    topic: Option<String>,
    /// Print a type's table that fits this sample, in place of its readings
    #[arg(long, conflicts_with_all = ["format", "time_key"])]
    suggest: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let setup = args.config.setup()?;
    let config = &*setup.config;
    let (mut bytes, most) = (Vec::new(), config.limits.message_size);
    let input = || {
        io::Result::<Box<dyn Read>>::Ok(if args.file.as_os_str() == "-" {
            Box::new(io::stdin())
        } else {
            Box::new(std::fs::File::open(&args.file)?)
        })
    };
    input()
        .and_then(|input| input.take(most.0 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", args.file.display()))?;
    ensure!(bytes.len() <= most.bytes(), "the payload is over {most} (limits.message_size)");

    let arrival = args.now.unwrap_or_else(time::now);
    let framing = Framing { gzip: bytes.starts_with(&[0x1F, 0x8B]), ..Framing::default() };
    let payload = Payload { bytes: &bytes, arrival, framing, ..Payload::default() };
    if args.suggest {
        return suggest(&args, payload);
    }
    let sensor_type = &setup.types[match (&args.type_name, &args.topic) {
        (Some(name), _) => type_named(config, name)?,
        (None, Some(topic)) => config
            .types
            .for_topic(topic)
            .with_context(|| format!("no type takes the topic {topic:?}"))?,
        (None, None) => 0,
    }];
    let (block, report) = decode(&args, config, sensor_type, payload)?;
    let (mut out, mut line) = (super::terminal::stdout(), Vec::new());
    for reading in block.readings() {
        line.clear();
        render::json(&mut line, &sensor_type.config.name, reading);
        line.push(b'\n');
        out.write_all(&line)?;
    }
    out.flush()?;
    for (note, count) in report.notes() {
        writeln!(io::stderr(), "note: {} ({count})", note.describe().1)?;
    }
    report
        .rejection
        .map_or(Ok(ExitCode::SUCCESS), |rejection| Err(anyhow::anyhow!("rejected: {rejection}")))
}

fn decode(
    args: &Args,
    config: &Config,
    setup: &TypeSetup,
    payload: Payload<'_>,
) -> anyhow::Result<(Block, Report)> {
    let of = &setup.config;
    let mut options = Decoding::options(config, setup)?;
    options.format = args.format.unwrap_or(options.format);
    options.time_key = args.time_key.clone().or(options.time_key);
    options.times.unit = args.precision.or(options.times.unit);
    options.times.zone = args.time_zone.clone().or(options.times.zone);
    options.encoding = args.encoding.or(options.encoding);
    let tags: Vec<_> = args.topic.iter().flat_map(|topic| of.topic_tags(topic)).collect();
    let (mut decoder, mut block) =
        (Decoding::load(config, of, options)?.decoder(), Block::default());
    let report = decoder.decode(Payload { tags: &tags, ..payload }, &mut block);
    Ok((block, report))
}

/// Prints the table, and as comments what the sample becomes with it.
fn suggest(args: &Args, payload: Payload<'_>) -> anyhow::Result<ExitCode> {
    let inflated = payload.framing.gzip.then(|| inflate(payload.bytes, 32 << 20).ok()).flatten();
    let tags: Vec<_> = args.topic.iter().map(|topic| ("topic", topic.as_str())).collect();
    let sample =
        Payload { bytes: inflated.as_deref().unwrap_or(payload.bytes), tags: &tags, ..payload };
    let zone = args.time_zone.clone().unwrap_or_else(TimeZone::system);
    let mut lines = crate::decode::suggest(sample, zone.iana_name().unwrap_or("UTC"));
    let filter = args
        .topic
        .as_deref()
        .map(|topic| if topic.starts_with(NAMESPACE) { "spBv1.0/#" } else { topic });
    lines.splice(
        ..0,
        filter.map(|filter| format!("topics = [{}]", serde_json::Value::from(filter))),
    );
    let name = args.type_name.as_deref().unwrap_or("sensors");
    let mut text = format!("[types.{name}]\n{}\n", lines.join("\n"));
    let setup = Setup::resolve(Config::parse(Source::new("the suggestion", &text))?)?;
    if setup.config.types[0].script.is_none() {
        let (block, report) = decode(args, &setup.config, &setup.types[0], payload)?;
        text += &format!(
            "\n# The sample gives {} reading{}.\n",
            block.count,
            if block.count == 1 { "" } else { "s" }
        );
        for reading in block.readings().take(3) {
            let mut line = Vec::new();
            render::json(&mut line, name, reading);
            text +=
                &format!("# {}\n", String::from_utf8_lossy(&line).replace(char::is_control, " "));
        }
        text.extend(report.rejection.map(|rejection| {
            format!("# Rejected: {}\n", rejection.to_string().replace(char::is_control, " "))
        }));
    }
    io::stdout().write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}
