//! Readings as JSON and as line protocol. Text is escaped or refused, and never forges structure.

use super::{Reading, Series, Value};

/// One JSON object, without a newline. This is the form that `export` and `decode` print.
pub fn json(out: &mut Vec<u8>, type_name: &str, reading: Reading<'_>) {
    out.extend_from_slice(b"{\"type\":");
    json_string(out, type_name.as_bytes());
    out.extend_from_slice(b",\"measurement\":");
    json_string(out, reading.series.measurement());
    out.extend_from_slice(b",\"tags\":");
    json_tags(out, reading.series);
    out.extend_from_slice(b",\"fields\":");
    json_fields(out, reading);
    out.extend_from_slice(b",\"time\":");
    integer(out, reading.time);
    out.push(b'}');
}

pub fn json_tags(out: &mut Vec<u8>, series: Series<'_>) {
    json_object(out, series.tags().map(|(key, value)| (key, Value::String(value))));
}

pub fn json_fields(out: &mut Vec<u8>, reading: Reading<'_>) {
    json_object(out, reading.fields());
}

#[inline]
fn json_object<'a>(out: &mut Vec<u8>, members: impl Iterator<Item = (&'a [u8], Value<'a>)>) {
    out.push(b'{');
    for (position, (key, value)) in members.enumerate() {
        if position > 0 {
            out.push(b',');
        }
        json_string(out, key);
        out.push(b':');
        json_value(out, value);
    }
    out.push(b'}');
}

#[inline]
pub fn json_value(out: &mut Vec<u8>, value: Value<'_>) {
    match value {
        Value::String(text) => json_string(out, text),
        _ => plain(out, value),
    }
}

#[inline]
pub fn json_string(out: &mut Vec<u8>, mut text: &[u8]) {
    out.push(b'"');
    while let Some(at) = text.iter().position(|&b| b < 0x20 || b == b'"' || b == b'\\') {
        out.extend_from_slice(&text[..at]);
        match text[at] {
            b'\n' => out.extend_from_slice(b"\\n"),
            byte @ (b'"' | b'\\') => out.extend_from_slice(&[b'\\', byte]),
            byte => out.extend_from_slice(format!("\\u{byte:04x}").as_bytes()),
        }
        text = &text[at + 1..];
    }
    out.extend_from_slice(text);
    out.push(b'"');
}

/// A value with no quotes or suffix. A float always has a decimal point or an exponent.
#[inline]
pub fn plain(out: &mut Vec<u8>, value: Value<'_>) {
    match value {
        Value::Float(float) => out.extend_from_slice(zmij::Buffer::new().format(float).as_bytes()),
        Value::Integer(number) => integer(out, number),
        Value::Unsigned(number) => integer(out, number),
        Value::Boolean(boolean) => out.extend_from_slice(if boolean { b"true" } else { b"false" }),
        Value::String(text) => out.extend_from_slice(text),
    }
}

#[inline]
fn integer(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Why line protocol cannot hold a reading.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NotALine {
    #[error(
        "line protocol cannot hold a name or tag that is empty, has a line break, or ends in a backslash"
    )]
    Name,
    #[error(
        "line protocol cannot hold a measurement that starts with `#` or a byte-order mark, or a measurement or first field that starts with a tab or NUL"
    )]
    Start,
    #[error(
        "a string field has a line break, which some readers take for a new line; set `multiline_strings` if this one does not"
    )]
    LineBreak,
}

/// One line of line protocol, without a newline. On failure `out` is as it was.
///
/// InfluxDB reads a line break inside quotes as text, but VictoriaMetrics and line-oriented
/// tools read what follows as another reading, so `multiline_strings` has to allow it.
pub fn line(
    out: &mut Vec<u8>,
    reading: Reading<'_>,
    multiline_strings: bool,
) -> Result<(), NotALine> {
    let start = out.len();
    write_line(out, reading, multiline_strings).inspect_err(|_| out.truncate(start))
}

fn write_line(out: &mut Vec<u8>, reading: Reading<'_>, multiline: bool) -> Result<(), NotALine> {
    let measurement = reading.series.measurement();
    if matches!(measurement, [b'#' | b'\t' | 0, ..] | [0xEF, 0xBB, 0xBF, ..]) {
        return Err(NotALine::Start);
    }
    name(out, measurement, b", ")?;
    for (key, value) in reading.series.tags() {
        out.push(b',');
        name(out, key, b", =")?;
        out.push(b'=');
        name(out, value, b", =")?;
    }
    for (position, (key, value)) in reading.fields().enumerate() {
        // A reader would take these for part of the blank before the fields.
        if position == 0 && matches!(key, [b'\t' | 0, ..]) {
            return Err(NotALine::Start);
        }
        out.push(if position == 0 { b' ' } else { b',' });
        name(out, key, b", =\"")?;
        out.push(b'=');
        if let Value::String(text) = value {
            if !multiline && text.contains(&b'\n') {
                return Err(NotALine::LineBreak);
            }
            out.push(b'"');
            escape(out, text, b"\"\\");
            out.push(b'"');
            continue;
        }
        plain(out, value);
        match value {
            Value::Integer(_) => out.push(b'i'),
            Value::Unsigned(_) => out.push(b'u'),
            _ => {}
        }
    }
    out.push(b' ');
    integer(out, reading.time);
    Ok(())
}

fn name(out: &mut Vec<u8>, text: &[u8], special: &[u8]) -> Result<(), NotALine> {
    // Names have no escape for a backslash. Readers disagree on one that precedes a separator.
    let ambiguous = |pair: &[u8]| pair[0] == b'\\' && b", =\"".contains(&pair[1]);
    if matches!(text, [] | [.., b'\\'])
        || text.iter().any(|byte| matches!(byte, b'\n' | b'\r'))
        || text.windows(2).any(ambiguous)
    {
        return Err(NotALine::Name);
    }
    escape(out, text, special);
    Ok(())
}

fn escape(out: &mut Vec<u8>, text: &[u8], special: &[u8]) {
    for byte in text {
        if special.contains(byte) {
            out.push(b'\\');
        }
        out.push(*byte);
    }
}
