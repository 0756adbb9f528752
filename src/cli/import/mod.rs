//! `tandemd import`.

mod pieces;
mod target;

use std::cell::Cell;
use std::collections::hash_map::{Entry, HashMap};
use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Instant, UNIX_EPOCH};

use anyhow::{Context, ensure};

use super::{ConfigFile, type_named};
use crate::config::{Config, Format, Type};
use crate::decode::{self, Decoder, Payload};
use crate::pipeline::{Decoding, Setup};
use crate::reading::time::{self, Precision};
use crate::reading::{Block, Nanos};
use crate::store::privacy;
use pieces::{Cut, Pieces};
use target::Target;

const MOST_SHOWN: u64 = 20;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "It writes to the sinks itself, whether or not the daemon is running. Running it again adds no duplicate, so that is also how to resume. It exits with 1 if any of the file was not stored.

Examples:
  tandemd import --config tandemd.toml --type logger history.csv.gz
  tandemd export --config old.toml | tandemd import --config new.toml -"
)]
pub struct Args {
    /// The file, or - for standard input; gzip is inflated
    file: PathBuf,
    #[command(flatten)]
    config: ConfigFile,
    /// The type that reads and stores it; what `export` printed names its own
    #[arg(long = "type", value_name = "TYPE")]
    type_name: Option<String>,
    /// By default, the type's
    #[arg(long)]
    format: Option<Format>,
    /// The unit of epoch times: ns, us, ms, s, m or h
    #[arg(long, value_name = "UNIT")]
    precision: Option<Precision>,
}

struct Counted<'a>(Box<dyn Read>, &'a Cell<u64>);

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|length| self.1.set(self.1.get() + *length as u64))
    }
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let setup = args.config.setup()?;
    let name = args.file.display();
    let file = (args.file.as_os_str() != "-")
        .then(|| File::open(&args.file))
        .transpose()
        .with_context(|| format!("cannot read {name}"))?;
    let about = file.as_ref().and_then(|file| file.metadata().ok()).filter(|about| about.is_file());
    let changed =
        about.as_ref().and_then(|about| about.modified().ok()?.duration_since(UNIX_EPOCH).ok());
    let read = Cell::new(0);
    let mut import = Import {
        args,
        config: &setup.config,
        setup: &setup,
        types: HashMap::new(),
        // A reading with no time must get the same one when the file is imported again.
        arrival: changed.map_or_else(time::now, |since| since.as_nanos() as Nanos),
        lines: 0,
        readings: 0,
        faults: 0,
        repeats: false,
    };
    let input = Counted(
        file.map_or_else(|| Box::new(io::stdin()) as Box<dyn Read>, |file| Box::new(file)),
        &read,
    );
    let created = files_to_be_created(&setup);
    let (began, has_bar) = (Instant::now(), io::stderr().is_terminal());
    let outcome = import.all(input, |readings| {
        let share =
            about.as_ref().map(|about| read.get().min(about.len()) * 100 / about.len().max(1));
        let bar = share
            .map(|share| format!("[{:25}] {share:3}%  ", "#".repeat(share as usize / 4)))
            .unwrap_or_default();
        if has_bar {
            let _ = write!(
                io::stderr(),
                "{bar}{readings} readings, {:.0} a second\x1b[K\r",
                readings as f64 / began.elapsed().as_secs_f64()
            );
        }
    });
    write!(io::stderr(), "{}", if has_bar { "\x1b[K" } else { "" })?;
    let Import { readings, faults, repeats, .. } = import;
    let data_dir = &setup.config.data_dir;
    created.iter().chain([data_dir]).for_each(|path| privacy::give_to_owner(path, data_dir));
    outcome.with_context(|| format!("stopped after {readings} readings of {name}"))?;
    if repeats {
        let ledgers = setup.config.data_dir.join("imports");
        writeln!(
            io::stderr(),
            "note: batches that {} lists as imported were not sent again",
            ledgers.display()
        )?;
    }
    writeln!(io::stdout(), "imported {readings} readings")?;
    ensure!(
        faults == 0,
        "{faults} lines, objects or readings were not stored; mend them and import the file again"
    );
    Ok(ExitCode::SUCCESS)
}

/// The sinks' files and folders that are not there yet. The daemon must be able to write to them
/// later, even if root imports.
fn files_to_be_created(setup: &Setup) -> Vec<PathBuf> {
    let files = setup.sinks().filter_map(|sink| sink.properties.local_files.as_ref());
    let paths = files
        .flat_map(|files| files.live.ancestors().chain(files.claims.iter().map(AsRef::as_ref)));
    paths.filter(|path| !path.exists()).map(PathBuf::from).collect()
}

struct Import<'a> {
    args: &'a Args,
    config: &'a Config,
    setup: &'a Setup,
    types: HashMap<&'a str, (Decoder, Target)>,
    arrival: Nanos,
    /// Before the piece in hand.
    lines: usize,
    readings: u64,
    faults: u64,
    repeats: bool,
}

/// The type that a line of `export` names.
fn exported_type(line: &[u8]) -> Option<&str> {
    let rest = line.strip_prefix(b"{\"type\":\"")?;
    let (name, rest) = rest.split_at(memchr::memchr(b'"', rest)?);
    str::from_utf8(name).ok().filter(|_| rest.starts_with(b"\",\"measurement\":"))
}

impl<'a> Import<'a> {
    fn all(&mut self, input: impl Read, progress: impl Fn(u64)) -> anyhow::Result<()> {
        let (Args { type_name, format, .. }, config) = (self.args, self.config);
        let named = type_name.as_ref().map(|name| type_named(config, name)).transpose()?;
        let usual =
            named.or((config.types.len() == 1).then_some(0)).map(|index| &config.types[index]);
        let mut input = BufReader::new(input);
        let mut input: Box<dyn Read> = if input.fill_buf()?.starts_with(&[0x1F, 0x8B]) {
            Box::new(flate2::bufread::MultiGzDecoder::new(input))
        } else {
            Box::new(input)
        };
        let is_binary = usual.is_some_and(|of| of.script.is_some())
            || matches!(
                format.or(usual.map(|of| of.format)),
                Some(Format::SenmlCbor | Format::Sparkplug)
            );
        if !is_binary {
            input = Box::new(
                encoding_rs_io::DecodeReaderBytesBuilder::new()
                    .utf8_passthru(true)
                    .strip_bom(true)
                    .build(input),
            );
        }
        let mut start = Vec::new();
        (&mut input).take(64 << 10).read_to_end(&mut start)?;
        let is_export = exported_type(&start).is_some()
            && format.is_none_or(|format| format == Format::Readings);
        let own = if is_export { Some(Format::Readings) } else { *format };
        let which = || {
            format!("say which type reads it with --type; the types are {}", config.types.names())
        };
        ensure!(is_export || usual.is_some(), which());
        let format = own.or(usual.map(|of| of.format)).unwrap_or_default();
        let has_brackets = start.trim_ascii_start().starts_with(b"{")
            || start.trim_ascii_start().starts_with(b"[");
        let is_pack = format == Format::Senml
            || format == Format::Auto
                && has_brackets
                && memchr::memmem::find(&start, b"\"bn\"").is_some();
        let is_whole = is_binary
            || is_pack
            || usual.is_some_and(|of| of.pivot.is_some()) && start.starts_with(b"[")
            || matches!(start[..], [0x80..=0x9F, ..]);
        let cut = match format {
            _ if is_whole => Cut::Whole,
            Format::Csv => Cut::Lines { escapes: false },
            _ if has_brackets && !is_export => Cut::Json,
            _ => Cut::Lines { escapes: true },
        };
        let heading = usual
            .filter(|of| format == Format::Csv && of.columns.is_empty())
            .map(|of| decode::csv_heading(&start, of.separator));
        let heading =
            [&start[..heading.unwrap_or(0)], if heading.is_some() { b"\n" } else { b"" }].concat();
        let mut pieces = Pieces::new(
            BufReader::with_capacity(64 << 10, start.chain(input)),
            cut,
            config.limits.inflated_size.bytes(),
        );
        for number in 0.. {
            let piece = pieces.next()?;
            if piece.is_empty() {
                break;
            }
            let mut rest = &piece[..];
            while !rest.is_empty() {
                let name = exported_type(rest).filter(|_| is_export && named.is_none());
                let alike = rest
                    .split_inclusive(|byte| *byte == b'\n')
                    .take_while(|line| exported_type(line).is_none_or(|other| Some(other) == name));
                let length = if is_export && named.is_none() {
                    alike.map(<[u8]>::len).sum()
                } else {
                    rest.len()
                };
                let of = name
                    .and_then(|name| config.types.position(name))
                    .map(|index| &config.types[index])
                    .or(usual);
                let of = of.with_context(|| {
                    format!("there is no type {:?}; {}", name.unwrap_or_default(), which())
                })?;
                self.store(
                    of,
                    format,
                    if number > 0 { &heading } else { &[] },
                    rest.split_off(..length).unwrap_or_default(),
                )?;
            }
            progress(self.readings);
        }
        Ok(())
    }

    fn store(
        &mut self,
        of: &'a Type,
        format: Format,
        heading: &[u8],
        text: &[u8],
    ) -> anyhow::Result<()> {
        let (decoder, target) = match self.types.entry(&of.name) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let setup = &self.setup.types[type_named(self.config, &of.name)?];
                let mut options = Decoding::options(self.config, setup)?;
                if format == Format::Readings {
                    // It has been through a type's rules already.
                    options = decode::Options {
                        retention: options.retention,
                        limits: options.limits,
                        ..decode::Options::new(format, &of.name)
                    };
                }
                (options.format, options.times.unit) =
                    (format, self.args.precision.or(options.times.unit));
                // History is as old as it is.
                options.time_window.iter_mut().for_each(|window| window.past = None);
                entry.insert((Decoder::new(options.into()), Target::open(self.config, setup)?))
            }
        };
        let (bytes, mut block) = ([heading, text].concat(), Block::default());
        let report = decoder.decode(
            Payload { bytes: &bytes, arrival: self.arrival, ..Payload::default() },
            &mut block,
        );
        let count = |bytes: &[u8]| memchr::memchr_iter(b'\n', bytes).count();
        let mut shown = self.faults;
        let mut tell = |cause: String| {
            shown += 1;
            if shown <= MOST_SHOWN {
                let _ = writeln!(io::stderr(), "{}", cause.replace(char::is_control, " "));
            }
        };
        if let Some(mut rejection) = report.rejection {
            rejection
                .causes
                .iter_mut()
                .flat_map(|(line, _)| line)
                .for_each(|line| *line = (*line + self.lines).saturating_sub(count(heading)));
            tell(rejection.to_string());
            self.faults += rejection.count as u64;
        }
        self.repeats |= target.write(&block, &mut |cause| {
            self.faults += 1;
            tell(cause);
        })?;
        self.arrival = self.arrival.saturating_add(text.len() as Nanos);
        (self.lines, self.readings) =
            (self.lines + count(text), self.readings + u64::from(block.count));
        Ok(())
    }
}
