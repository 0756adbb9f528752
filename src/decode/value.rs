//! Bare values, one a line: `21.5`, `ON`, `offline`.

use super::output::Output;
use super::{is_padding, json, json_parser};
use crate::reading::Value;
use crate::reading::text::excerpt;

pub(super) fn decode(text: &str, out: &mut Output<'_>) {
    let mut start = 0;
    for line in text.split('\n') {
        let word = line.trim_matches(is_padding);
        if !word.is_empty() && !out.is_void() {
            let mark = out.mark();
            let outcome = one(word, out);
            out.settle(mark, text, start..start + line.len(), outcome);
        }
        start += line.len() + 1;
    }
}

/// Whether `auto` takes a line for a value. A sentence is more likely broken line protocol.
pub(super) fn looks_bare(line: &str) -> bool {
    let word = line.trim_matches(is_padding);
    quoted(word).is_some()
        || has_decimal_comma(word)
        || word.chars().all(|c| c.is_alphanumeric() || "_-+.:".contains(c))
}

fn one(word: &str, out: &mut Output<'_>) -> Result<(), String> {
    let is_any = |names: [&str; 2]| names.iter().any(|name| word.eq_ignore_ascii_case(name));
    let value = match word {
        _ if json_parser::is_number(word) => json::number(word, out),
        _ if json_parser::is_not_finite(word) || word == "null" => Value::Float(f64::NAN),
        _ if is_any(["on", "true"]) => Value::Boolean(true),
        _ if is_any(["off", "false"]) => Value::Boolean(false),
        _ if has_decimal_comma(word) => {
            return Err(format!(
                "{} has a comma, which could mark decimals or thousands; send a point",
                excerpt(word)
            ));
        }
        _ => Value::String(quoted(word).unwrap_or(word).as_bytes()),
    };
    out.begin();
    out.field("value", value)?;
    out.emit(out.arrival())
}

fn quoted(word: &str) -> Option<&str> {
    word.strip_prefix('"')?.strip_suffix('"').filter(|inner| !inner.contains(['"', '\\']))
}

fn has_decimal_comma(word: &str) -> bool {
    word.split_once(',')
        .is_some_and(|(whole, rest)| json_parser::is_number(whole) && json_parser::is_number(rest))
}
