//! Tells what a payload most likely is, for an error or a suggestion.

use super::csv::rows::Rows;
use super::sparkplug::wire::{self, Wire};
use super::{NAMESPACE, form, is_padding, value};
use crate::config::Format;
use crate::reading::text;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Guess {
    /// `Json` stands for every format that is JSON.
    Format(Format),
    Gzip,
    Protobuf,
    Binary,
    Xml,
}

pub(super) fn guess(bytes: &[u8], topic: Option<&str>) -> Guess {
    if topic.is_some_and(|topic| topic.starts_with(NAMESPACE)) {
        return Guess::Format(Format::Sparkplug);
    }
    let sample = &bytes[..bytes.len().min(4096)];
    let text = text::decode(sample, None).unwrap_or_else(|_| String::from_utf8_lossy(sample));
    let is_control = |c: char| c.is_ascii_control() && !is_padding(c);
    if text.contains(is_control) || text.matches('\u{fffd}').count() * 3 > text.chars().count() {
        let mut fields = wire::fields(bytes);
        return match bytes {
            [0x1F, 0x8B, ..] => Guess::Gzip,
            [0x81..=0x9F, 0xA1..=0xBF, ..] => Guess::Format(Format::SenmlCbor),
            _ if wire::fields(bytes).any(|field| field.is_err()) => Guess::Binary,
            _ => match (fields.next(), fields.next()) {
                (
                    Some(Ok((1, Wire::Varint(1_000_000_000_000..)))),
                    Some(Ok((2, Wire::Bytes(_)))),
                ) => Guess::Format(Format::Sparkplug),
                (_, Some(_)) => Guess::Protobuf,
                _ => Guess::Binary,
            },
        };
    }
    let text = text.trim_matches(is_padding);
    let first = text.lines().next().unwrap_or_default();
    let is_table = || b"\t;|,".contains(&Rows::new(text, None, None).separator);
    Guess::Format(match text.as_bytes() {
        [b'<', ..] => return Guess::Xml,
        [b'{' | b'[', ..] => Format::Json,
        _ if text.lines().all(value::looks_bare) => Format::Value,
        _ if first.to_ascii_lowercase().starts_with("sep=")
            || !first.contains('=') && is_table() =>
        {
            Format::Csv
        }
        _ if form::looks_like(first) && (first.contains('&') || !first.contains(' ')) => {
            Format::Form
        }
        _ => Format::Line,
    })
}

impl Guess {
    /// What to tell the sender of a payload that `used` could not read, if the format is to blame.
    pub fn advice(self, used: Format) -> Option<String> {
        use Format::{
            Auto, Chirpstack, Csv, Form, Json, Readings, Senml, SenmlCbor, Sparkplug, Tts, Value,
        };
        let script = "give the type a `script` that decodes it";
        let (name, format) = match self {
            Self::Gzip => {
                return Some(
                    "it looks like gzip, which is taken only over HTTP with Content-Encoding"
                        .into(),
                );
            }
            Self::Protobuf | Self::Binary if matches!(used, Sparkplug) => return None,
            Self::Protobuf => {
                return Some(format!(
                    "it looks like protobuf; have the sender send JSON, or {script}"
                ));
            }
            Self::Binary => return Some(format!("it is binary; {script}")),
            Self::Xml => return Some(format!("it looks like XML; {script}")),
            Self::Format(format) if format == used => return None,
            Self::Format(Csv) => ("CSV", Csv),
            Self::Format(Form) => ("a form", Form),
            Self::Format(Sparkplug) => ("Sparkplug B", Sparkplug),
            Self::Format(_) if used == Auto => return None,
            Self::Format(SenmlCbor) => ("CBOR", SenmlCbor),
            Self::Format(Json) if !matches!(used, Senml | Chirpstack | Tts | Readings) => {
                ("JSON", Json)
            }
            Self::Format(Value) if matches!(used, Json | Form) => ("a bare value", Value),
            Self::Format(_) => return None,
        };
        Some(format!("it looks like {name}; give the type format = \"{}\"", format.name()))
    }
}
