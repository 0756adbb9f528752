//! Payloads to readings. Nothing here does I/O or reads a clock.

mod csv;
mod form;
mod guess;
mod gzip;
mod json;
mod json_parser;
mod keys;
mod line;
mod lorawan;
mod number;
mod options;
mod output;
mod readings;
mod records;
mod script;
mod senml;
mod shapes;
pub mod sparkplug;
mod suggest;
mod value;

use std::borrow::Cow;
use std::sync::Arc;

use parking_lot::Mutex;

pub use csv::heading as csv_heading;
pub use gzip::{NotInflated, inflate};
pub use options::{Limits, Options};
pub use output::{Rejection, Report};
pub use script::Script;
pub use sparkplug::{Births, NAMESPACE};
pub use suggest::suggest;

use crate::config::Format;
use crate::reading::text::{self, TextError};
use crate::reading::{Block, Draft, Framing, Nanos};
use output::Output;

/// A payload, and what its transport knew about it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Payload<'a> {
    pub bytes: &'a [u8],
    /// The time of a reading that has none of its own.
    pub arrival: Nanos,
    /// The clock that gave `arrival` has jumped ahead, so no reading is too old by it.
    pub is_clock_ahead: bool,
    /// Added to each reading that lacks the key.
    pub tags: &'a [(&'a str, &'a str)],
    pub framing: Framing,
    /// Moves the block into the report whenever it fills, so that the readings of a large payload
    /// need not be copied to be cut up. The block must start empty.
    pub spill: bool,
}

impl<'a> Payload<'a> {
    fn tag(&self, key: &str) -> Option<&'a str> {
        self.tags.iter().rfind(|(other, _)| *other == key).map(|(_, value)| *value)
    }
}

/// A type's decoder. It reuses its buffers, so plain JSON and line protocol allocate nothing.
pub struct Decoder {
    options: Arc<Options>,
    births: Arc<Mutex<Births>>,
    draft: Draft,
    scratch: json::Scratch,
    lines: shapes::Shapes,
}

impl Decoder {
    pub fn new(options: Arc<Options>) -> Self {
        Self::with_births(options, Arc::default())
    }

    /// The births outlast the decoder, and their owner keeps them on disk.
    pub fn with_births(options: Arc<Options>, births: Arc<Mutex<Births>>) -> Self {
        Self {
            options,
            births,
            draft: Draft::default(),
            scratch: json::Scratch::default(),
            lines: Default::default(),
        }
    }

    /// Appends the payload's good readings to `block`, and reports on the rest.
    pub fn decode(&mut self, payload: Payload<'_>, block: &mut Block) -> Report {
        if payload.framing.oversize {
            let cause = "the message is over limits.message_size, and its payload was not kept";
            Report::rejected(cause.into(), &[])
        } else if payload.framing.gzip {
            let most = self.options.limits.inflated_bytes;
            gzip::decode(payload.bytes, most, |bytes| self.decode_plain(payload, bytes, block))
        } else {
            self.decode_plain(payload, payload.bytes, block)
        }
    }

    fn decode_plain(&mut self, payload: Payload<'_>, bytes: &[u8], block: &mut Block) -> Report {
        let mut report = self.read(payload, bytes, block);
        if let Some(rejection) = report.rejection.as_mut().filter(|_| report.readings == 0)
            && self.options.script.is_none()
        {
            let is_line = payload.framing.influx && self.options.format == Format::Auto;
            let used = if is_line { Format::Line } else { self.options.format };
            match guess::guess(bytes, payload.tag("topic")).advice(used) {
                // What `auto` tried is of no interest then.
                Some(advice) if used == Format::Auto => rejection.replace_causes(advice),
                Some(advice) if is_line => {
                    rejection.advice = Some(advice + ", or post it to /ingest/TYPE")
                }
                advice => rejection.advice = advice,
            }
        }
        report
    }

    fn read(&mut self, payload: Payload<'_>, bytes: &[u8], block: &mut Block) -> Report {
        let (options, scratch) = (&*self.options, &mut self.scratch);
        let format = match options.format {
            Format::Auto if options.script.is_some() => Format::Auto,
            Format::Auto if payload.framing.influx => Format::Line,
            // A CBOR array, which no UTF-8 text starts with.
            Format::Auto if matches!(bytes, [0x80..=0x9F, ..]) => Format::SenmlCbor,
            format => format,
        };
        let mut out = Output::new(options, &payload, &mut self.draft, block);
        let binary = match (format, &options.script) {
            (_, Some(script))
                if !bytes.is_empty()
                    && !lorawan::is_event(bytes, format, options, &mut scratch.nodes) =>
            {
                Some(script::decode(script, bytes, &mut scratch.tools, &mut out))
            }
            (Format::SenmlCbor, _) => Some(senml::decode_cbor(bytes, &mut out)),
            (Format::Sparkplug, _) => {
                Some(sparkplug::decode(bytes, &mut self.births.lock(), &mut out))
            }
            _ => None,
        };
        if let Some(outcome) = binary {
            outcome.unwrap_or_else(|cause| out.reject_all(cause));
            return out.finish(bytes);
        }
        let text = match text::decode(bytes, options.encoding) {
            Ok(text) => text,
            Err(TextError::NotUtf8 { .. }) => {
                let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
                out.set_damaged_source(bytes);
                Cow::Owned(mask_invalid(bytes))
            }
            Err(error) => return Report::rejected(error.to_string(), bytes),
        };
        match if format == Format::Auto { detect(&text) } else { format } {
            Format::Line => line::decode(&text, &mut self.lines, &mut out),
            Format::Value => value::decode(&text, &mut out),
            Format::Csv => csv::decode(&text, &mut out),
            Format::Form => form::decode(&text, &mut out),
            format => json::decode(&text, format, scratch, &mut out),
        }
        out.finish(bytes)
    }
}

/// Tells text formats apart. `Auto` is JSON of a kind still to be found from its keys.
fn detect(text: &str) -> Format {
    let text = text.trim_start_matches(is_padding);
    if text.starts_with(['{', '[']) {
        Format::Auto
    } else if text.lines().all(value::looks_bare) {
        Format::Value
    } else {
        Format::Line
    }
}

/// Blank space, and what C strings, editors and DOS leave around text.
fn is_padding(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\r' | '\n' | '\0' | '\u{1a}' | '\u{feff}')
}

/// Replaces each invalid byte with one valid one, so that offsets hold and only the readings
/// that contain such a byte need be rejected.
fn mask_invalid(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|_| '?'));
    }
    text
}
