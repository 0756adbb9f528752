//! JSON documents to readings: splitting a payload, and flattening an object into fields.

use super::json_parser::{self, Json, Kind, Node};
use super::output::Output;
use super::{is_padding, lorawan, senml};
use crate::config::Format;
use crate::reading::text::excerpt;
use crate::reading::{Nanos, Note, Value, time};

#[derive(Debug, Default)]
pub(super) struct Scratch {
    nodes: Vec<Node>,
    key: String,
}

pub(super) fn decode(text: &str, format: Format, scratch: &mut Scratch, out: &mut Output<'_>) {
    let mut at = 0;
    while !out.is_void() {
        at = text.len() - text[at..].trim_start_matches(is_padding).len();
        if at == text.len() {
            break;
        }
        match json_parser::parse(text, at, out.options.limits.depth, &mut scratch.nodes) {
            Ok(document) => {
                at = document.span().end;
                let elements = || document.children().filter(|child| child.kind() != Kind::Null);
                let is_list = document.kind() == Kind::Array
                    && elements().all(|element| element.kind() == Kind::Object)
                    && (elements().next().is_some() || document.children().next().is_none())
                    && identify(document, format, out) != Format::Senml;
                let mut read = |value: Json<'_>| {
                    let mark = out.mark();
                    if !out.is_void() {
                        let outcome = one(value, format, &mut scratch.key, out);
                        out.settle(mark, text, value.span(), outcome);
                    }
                };
                if is_list { elements().for_each(read) } else { read(document) }
            }
            Err(cause) => {
                // In NDJSON the next document starts a line, with the same bracket as this one.
                let next = if text[at..].starts_with('[') { "\n[" } else { "\n{" };
                let end = text[at..].find(next).map_or(text.len(), |length| at + length);
                out.settle(out.mark(), text, at..end, Err(cause));
                at = end;
            }
        }
    }
    scratch.nodes.clear();
    scratch.nodes.shrink_to(4096);
}

fn identify(value: Json<'_>, format: Format, out: &Output<'_>) -> Format {
    match format {
        Format::Auto if out.options.has_json_keys() => Format::Json,
        Format::Auto if value.kind() == Kind::Array && senml::looks_like(value) => Format::Senml,
        Format::Auto => lorawan::identify(value).unwrap_or(Format::Json),
        format => format,
    }
}

fn one(
    value: Json<'_>,
    format: Format,
    key: &mut String,
    out: &mut Output<'_>,
) -> Result<(), String> {
    out.begin();
    key.clear();
    match identify(value, format, out) {
        Format::Senml => senml::decode_json(value, out),
        Format::Chirpstack => lorawan::chirpstack(value, key, out),
        Format::Tts => lorawan::things_stack(value, key, out),
        _ => {
            if value.kind() != Kind::Object {
                key.push_str("value");
            }
            let mut time = None;
            flatten(value, key, &mut time, out)?;
            if time.is_none() && out.options.time_key.is_some() {
                out.note(Note::NoTime);
            }
            out.emit(time.unwrap_or_else(|| out.arrival()))
        }
    }
}

/// Adds `value` under `key`, joining nested keys and array positions with `_`.
pub(super) fn flatten(
    value: Json<'_>,
    key: &mut String,
    time: &mut Option<Nanos>,
    out: &mut Output<'_>,
) -> Result<(), String> {
    if key.len() > usize::from(u16::MAX) {
        return Err("a key is over 65535 bytes".into());
    }
    let mut nested = |name: &str, child, key: &mut String| {
        let length = key.len();
        if length > 0 {
            key.push('_');
        }
        key.push_str(name);
        let outcome = flatten(child, key, time, out);
        key.truncate(length);
        outcome
    };
    match value.kind() {
        Kind::Null => Ok(()),
        Kind::Object => value.members().try_for_each(|(name, child)| nested(&name, child, key)),
        Kind::Array => (value.children().enumerate()).try_for_each(|(position, child)| {
            nested(itoa::Buffer::new().format(position), child, key)
        }),
        _ => leaf(value, if key.is_empty() { "_" } else { key }, time, out),
    }
}

#[inline]
fn leaf(
    value: Json<'_>,
    key: &str,
    time: &mut Option<Nanos>,
    out: &mut Output<'_>,
) -> Result<(), String> {
    let (options, text) = (out.options, value.text());
    if options.time_key.as_deref() == Some(key) && time.is_none() {
        *time = Some(own_time(key, &text, out)?);
        return Ok(());
    }
    if options.measurement_key.as_deref() == Some(key) && !text.is_empty() {
        out.draft.set_measurement(&text);
        return Ok(());
    }
    if options.tag_keys.iter().any(|tag| tag == key)
        && (text.is_empty() || out.draft.add_tag(key, &text))
    {
        return Ok(());
    }
    let field = match value.kind() {
        Kind::Boolean(boolean) => Value::Boolean(boolean),
        Kind::Number => number(&text, out),
        Kind::NotFinite => Value::Float(f64::NAN),
        _ => Value::String(text.as_bytes()),
    };
    out.field(key, field)
}

/// Reads the value of the type's `time_key`.
pub(super) fn own_time(key: &str, text: &str, out: &Output<'_>) -> Result<Nanos, String> {
    time::parse(text, out.options.time_unit, out.options.time_zone.as_ref())
        .map_err(|cause| format!("the key {}: {cause}", excerpt(key)))
}

/// A float, unless that would change the number.
#[inline]
pub(super) fn number<'a>(text: &'a str, out: &mut Output<'_>) -> Value<'a> {
    const EXACT_BELOW: f64 = (1u64 << 53) as f64;
    let float = fast_float2::parse(text).unwrap_or(f64::INFINITY);
    if float.abs() < EXACT_BELOW || float.is_finite() && text.contains(['.', 'e', 'E']) {
        return Value::Float(float);
    }
    // Some larger integers do fit a float, but a counter must not change type as it counts.
    if let Ok(integer) = text.parse::<i64>() {
        if integer.unsigned_abs() <= 1 << 53 {
            Value::Float(float)
        } else {
            Value::Integer(integer)
        }
    } else if let Ok(unsigned) = text.parse() {
        Value::Unsigned(unsigned)
    } else {
        out.note(Note::HugeNumber);
        Value::String(text.as_bytes())
    }
}
