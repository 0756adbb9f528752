//! `tandemd decode`.

use std::io::{self, BufWriter, Read, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use jiff::tz::TimeZone;

use super::{ConfigFile, type_named};
use crate::config::{Format, parse_encoding, parse_time_zone};
use crate::decode::{Decoder, Options, Payload};
use crate::reading::time::{self, Precision};
use crate::reading::{Block, Framing, Nanos, render};

#[derive(Debug, clap::Args)]
#[command(after_help = "Exits with 1 if any of the payload is rejected.

Examples:
  echo 'climate,room=a t=21.5 1700000000' | tandemd decode --format line --precision s -
  tandemd decode --config tandemd.toml --topic sensors/lab/7 payload.json")]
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
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let config = args.config.load()?;
    let of = &config.types[match (&args.type_name, &args.topic) {
        (Some(name), _) => type_named(&config, name)?,
        (None, Some(topic)) => config
            .types
            .for_topic(topic)
            .with_context(|| format!("no type takes the topic {topic:?}"))?,
        (None, None) => 0,
    }];
    let mut options = Options::of(of, &config.limits);
    options.format = args.format.unwrap_or(options.format);
    options.time_unit = args.precision.or(options.time_unit);
    options.time_key = args.time_key.or(options.time_key);
    options.time_zone = args.time_zone.or(options.time_zone);
    options.encoding = args.encoding.or(options.encoding);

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

    let tags: Vec<_> = args.topic.iter().flat_map(|topic| of.topic_tags(topic)).collect();
    let framing = Framing { gzip: bytes.starts_with(&[0x1F, 0x8B]), ..Framing::default() };
    let payload = Payload {
        bytes: &bytes,
        arrival: args.now.unwrap_or_else(time::now),
        tags: &tags,
        framing,
        spill: false,
    };
    let mut block = Block::default();
    let report = Decoder::new(options.into()).decode(payload, &mut block);

    let (mut out, mut line) = (BufWriter::new(io::stdout().lock()), Vec::new());
    for reading in block.readings() {
        line.clear();
        render::json(&mut line, &of.name, reading);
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
