//! Bare values, one a line: `21.5`, `ON`, `offline`.

use super::number::{self, Numeral};
use super::output::Output;
use super::{is_padding, json_parser, keys};
use crate::reading::Value;

pub(super) fn decode(text: &str, out: &mut Output<'_>) {
    each_line(text, out, one);
}

pub(super) fn each_line(
    text: &str,
    out: &mut Output<'_>,
    read: impl Fn(&str, &mut Output<'_>) -> Result<(), String>,
) {
    let mut start = 0;
    for line in text.split(['\n', '\r']) {
        let word = line.trim_matches(is_padding);
        if !word.is_empty() && !out.is_void() {
            let mark = out.mark();
            let outcome = read(word, out);
            out.settle(mark, text, start..start + line.len(), outcome);
        }
        start += line.len() + 1;
    }
}

/// Whether `auto` takes a line for a value. A sentence is more likely broken line protocol.
pub(super) fn looks_bare(line: &str) -> bool {
    let word = line.trim_matches(is_padding);
    quoted(word).is_some()
        || !word.contains('=')
            && (word.chars().all(|c| c.is_alphanumeric() || "_-+.:".contains(c))
                || !matches!(number::numeral(word, None), Numeral::No))
}

fn one(word: &str, out: &mut Output<'_>) -> Result<(), String> {
    let (text, mark) = (quoted(word).unwrap_or(word), out.options.decimal_mark);
    out.begin();
    if word == "null" || !out.apply_rules("value", text, mark)? {
        let is_any = |names: [&str; 2]| names.iter().any(|name| word.eq_ignore_ascii_case(name));
        let numeral = number::numeral(word, mark);
        let value = match &numeral {
            Numeral::Plain(plain) => keys::number(plain, out),
            Numeral::Doubtful => return Err(number::doubt(word, mark)),
            _ if json_parser::is_not_finite(word) || word == "null" => Value::Float(f64::NAN),
            _ if is_any(["on", "true"]) => Value::Boolean(true),
            _ if is_any(["off", "false"]) => Value::Boolean(false),
            _ => Value::String(text.as_bytes()),
        };
        out.add("value", value)?;
    }
    out.emit(out.arrival())
}

fn quoted(word: &str) -> Option<&str> {
    word.strip_prefix('"')?.strip_suffix('"').filter(|inner| !inner.contains(['"', '\\']))
}
