//! `application/x-www-form-urlencoded`, one form a line.

use super::keys::Own;
use super::output::Output;
use super::value::each_line;
use crate::reading::text::excerpt;

pub(super) fn decode(text: &str, out: &mut Output<'_>) {
    if text.starts_with("--") {
        return out.reject_all("it is a multipart form; send it URL-encoded, as a=1&b=2".into());
    }
    each_line(text, out, one);
}

pub(super) fn looks_like(line: &str) -> bool {
    let is_pair =
        |pair: &str| pair.split_once('=').is_some_and(|(key, _)| !key.contains([' ', ',', '"']));
    line.split('&').filter(|pair| !pair.is_empty()).all(is_pair) && line.contains('=')
}

fn one(form: &str, out: &mut Output<'_>) -> Result<(), String> {
    let mut own = Own::default();
    out.begin();
    for pair in form.trim_start_matches('?').split('&').filter(|pair| !pair.is_empty()) {
        let (key, value) = (pair.split_once('='))
            .filter(|(key, _)| !key.is_empty())
            .ok_or_else(|| format!("{} is not a key, `=` and a value", excerpt(pair)))?;
        let is_joined = |part: &str| {
            part.split_once('=')
                .is_some_and(|(key, rest)| !key.is_empty() && !rest.trim_matches('=').is_empty())
        };
        if value.split([';', ',', '\t', '|', ' ']).skip(1).any(is_joined) {
            return Err(format!("{} holds more pairs; join them with `&`", excerpt(pair)));
        }
        own.cell(unescape(key, out)?.trim(), &unescape(value, out)?, out)?;
    }
    own.emit(out)
}

fn unescape(text: &str, out: &Output<'_>) -> Result<String, String> {
    let bytes: Vec<_> = percent_encoding::percent_decode_str(&text.replace('+', " ")).collect();
    String::from_utf8(bytes).or_else(|error| {
        let decoded = out.options.encoding.and_then(|page| {
            page.decode_without_bom_handling_and_without_replacement(error.as_bytes())
        });
        decoded.map(String::from).ok_or_else(|| {
            format!(
                "{} is not UTF-8; if the sender uses a code page, set `encoding`",
                excerpt(text)
            )
        })
    })
}
