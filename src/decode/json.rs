//! Splits a payload into JSON documents, and finds the kind of each.

use super::json_parser::{self, Json, Kind, Node};
use super::keys::{self, Own};
use super::output::Output;
use super::script::Engine;
use super::shapes::Shapes;
use super::{is_padding, lorawan, readings, records, senml};
use crate::config::Format;

#[derive(Default)]
pub(super) struct Scratch {
    pub nodes: Vec<Node>,
    pub tools: Tools,
}

/// What reading one document needs.
#[derive(Default)]
pub(super) struct Tools {
    pub key: String,
    pub engine: Option<Engine>,
    shapes: Shapes,
}

pub(super) fn decode(text: &str, format: Format, scratch: &mut Scratch, out: &mut Output<'_>) {
    let mut at = 0;
    while !out.is_void() {
        at = text.len() - text[at..].trim_start_matches(is_padding).len();
        if at == text.len() {
            break;
        }
        if let Some(end) = read_known(text, at, &mut scratch.tools.shapes, out) {
            at = end;
            continue;
        }
        match json_parser::parse(text, at, out.options.limits.depth, &mut scratch.nodes) {
            Ok(document) => {
                at = document.span().end;
                let elements = || document.children().filter(|child| child.kind() != Kind::Null);
                let is_list = document.kind() == Kind::Array
                    && elements().all(|element| element.kind() == Kind::Object)
                    && (elements().next().is_some() || document.children().next().is_none())
                    && !elements().next().is_some_and(|first| records::is_pair(first, out.options))
                    && identify(document, format, out) != Format::Senml;
                let mut read = |value| read(text, value, format, !is_list, &mut scratch.tools, out);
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

/// Reads the document at `start` if its shape is known, and returns where it ends.
#[inline]
fn read_known(
    text: &str,
    start: usize,
    shapes: &mut Shapes,
    out: &mut Output<'_>,
) -> Option<usize> {
    let (fit, mark) = (shapes.fit(text, start, false, out.payload.tags)?, out.mark());
    let time = fit.time().map_or(Ok(None), |text| keys::time("", text, out)).ok()?;
    let outcome =
        Own { time, ..Own::default() }.settle_time(out).and_then(|time| out.emit_fit(&fit, time));
    out.settle(mark, text, start..fit.end, outcome);
    Some(fit.end)
}

fn identify(value: Json<'_>, format: Format, out: &Output<'_>) -> Format {
    let options = out.options;
    match format {
        Format::Auto if options.has_json_keys() && options.script.is_none() => Format::Json,
        Format::Auto if options.reshapes() => lorawan::identify(value).unwrap_or(Format::Json),
        Format::Auto => kind_of(value),
        format => format,
    }
}

#[inline]
pub(super) fn kind_of(value: Json<'_>) -> Format {
    match value.kind() {
        Kind::Array if senml::looks_like(value) => Format::Senml,
        Kind::Object if readings::looks_like(value) => Format::Readings,
        _ => lorawan::identify(value).unwrap_or(Format::Json),
    }
}

#[inline]
fn read(
    text: &str,
    value: Json<'_>,
    format: Format,
    is_document: bool,
    tools: &mut Tools,
    out: &mut Output<'_>,
) {
    if out.is_void() {
        return;
    }
    let mark = out.mark();
    out.begin();
    let outcome = match identify(value, format, out) {
        Format::Senml => senml::decode_json(value, out),
        Format::Chirpstack => lorawan::chirpstack(value, tools, out),
        Format::Tts => lorawan::things_stack(value, tools, out),
        Format::Readings => readings::decode(value, out),
        _ if out.options.reshapes() => return read_records(text, value, tools, out),
        _ => {
            let mut own = Own::default();
            let may_learn = is_document && value.kind() == Kind::Object && out.takes_shapes();
            out.lesson = (may_learn && tools.shapes.wants_lesson()).then(Vec::new);
            let outcome = records::flatten_record(value, &mut tools.key, &mut own, out)
                .and_then(|()| own.emit(out));
            out.end_lesson(&mut tools.shapes, mark, text, value.span());
            outcome
        }
    };
    out.settle(mark, text, value.span(), outcome);
}

/// A bad record costs only itself.
fn read_records(text: &str, document: Json<'_>, tools: &mut Tools, out: &mut Output<'_>) {
    let (mark, span) = (out.mark(), document.span());
    let found = records::each(document, &mut tools.key, out, &mut Own::emit).and_then(|found| {
        if found.reached {
            Ok(found)
        } else {
            Err("it has nothing at the path in `records`".into())
        }
    });
    let stands =
        out.settle(mark, text, span.clone(), found.as_ref().map(drop).map_err(String::clone));
    if let Some((found, cause)) =
        found.ok().filter(|_| stands).and_then(|found| found.failure().map(|cause| (found, cause)))
    {
        out.reject(text, span.start, found.remainder(text, span).as_bytes(), cause);
    }
}
