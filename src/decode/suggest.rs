//! Proposes the keys of a type from one sample of its payloads.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::csv::{self, rows::Rows};
use super::guess::{Guess, guess};
use super::json_parser::{self, Json, Kind};
use super::number::{Numeral, numeral};
use super::{Payload, is_padding, json};
use crate::config::Format;
use crate::config::payload::DecimalMark;
use crate::reading::text;
use crate::reading::time::Notation;

const MOST_LEAVES: usize = 2000;
const MOST_DEPTH: usize = 32;
const TIME_WORDS: [&str; 9] =
    ["ts", "t", "time", "timestamp", "unixtime", "datetime", "date", "dateutc", "at"];
const TAG_WORDS: [&str; 18] = [
    "id",
    "mac",
    "eui",
    "device",
    "sensor",
    "node",
    "station",
    "stationtype",
    "model",
    "serial",
    "name",
    "site",
    "room",
    "location",
    "channel",
    "chip",
    "src",
    "host",
];
const SECRET_WORDS: [&str; 5] = ["passkey", "password", "token", "secret", "key"];
const TIME_FORMATS: [&str; 5] = ["%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d-%m-%Y"];

/// A key as the options would name it, and one of its values.
struct Leaf {
    key: String,
    text: String,
    /// Whether it stands in JSON's quotes.
    is_quoted: bool,
}

/// Lines of TOML. `zone` is proposed for times that name none.
pub fn suggest(payload: Payload<'_>, zone: &str) -> Vec<String> {
    let Guess::Format(mut format) = guess(payload.bytes, payload.tag("topic")) else {
        return vec![
            "script = \"decoder.js\"   # write this; it defines decodeUplink(input)".into(),
        ];
    };
    let (mut lines, mut leaves, mut nodes) = (Vec::new(), Vec::new(), Vec::new());
    let is_binary = matches!(format, Format::Sparkplug | Format::SenmlCbor);
    let text = text::decode(payload.bytes, None).unwrap_or_else(|_| {
        lines
            .extend((!is_binary).then(|| {
                "encoding = \"windows-1252\"   # a guess: the text is not Unicode".into()
            }));
        encoding_rs::WINDOWS_1252.decode(payload.bytes).0
    });
    let text = text.trim_matches(is_padding);
    let mut add = |key: &str, text: &str| {
        leaves.push(Leaf { key: key.into(), text: text.into(), is_quoted: false })
    };
    match format {
        Format::Value => add("value", text.lines().next().unwrap_or_default()),
        Format::Form => form_urlencoded::parse(text.as_bytes())
            .take(MOST_LEAVES)
            .for_each(|(key, value)| add(&key, &value)),
        Format::Csv => {
            let mut rows = Rows::new(text, None, None);
            let all = rows.clone();
            let names =
                csv::header(&mut rows).and_then(|(_, header)| header.cells).unwrap_or_else(|_| {
                    rows = all;
                    let width = rows
                        .clone()
                        .next()
                        .and_then(|row| row.cells.ok())
                        .map_or(0, |cells| cells.len());
                    let names: Vec<Cow<'_, str>> =
                        (1..=width).map(|n| format!("column_{n}").into()).collect();
                    lines.push(format!("columns = {}   # name them; \"\" skips one", list(&names)));
                    names
                });
            for cells in rows.take(20).filter_map(|row| row.cells.ok()) {
                names.iter().zip(&cells).take(MOST_LEAVES).for_each(|(name, cell)| add(name, cell));
            }
        }
        Format::Json => {
            if let Ok(document) = json_parser::parse(text, 0, MOST_DEPTH, &mut nodes) {
                let first = document.children().next().filter(|_| document.kind() == Kind::Array);
                let kinds = [Some(document), first].into_iter().flatten().map(json::kind_of);
                format = kinds.into_iter().find(|kind| *kind != Format::Json).unwrap_or(format);
                if format == Format::Json {
                    layout(document, &mut lines, &mut leaves);
                }
            }
        }
        _ => {}
    }
    lines.insert(0, format!("format = {}", quote(&format.name())));
    keys(&leaves, payload, zone, &mut lines);
    lines
}

/// Proposes `records` and `pivot`, and gathers a record's leaves, then those around it.
fn layout(document: Json<'_>, lines: &mut Vec<String>, leaves: &mut Vec<Leaf>) {
    let (mut path, mut objects, mut at) = (Vec::new(), Vec::new(), document);
    let (mut found, mut pivot) = (0, None);
    // Follows the largest member, and keeps the way as far as the last list of like things.
    loop {
        let parent = at;
        if at.kind() == Kind::Array {
            pivot = pair_keys(at);
            match at
                .children()
                .find(|child| child.kind() == Kind::Object)
                .filter(|_| pivot.is_none())
            {
                Some(first) => (at, found) = (first, path.len()),
                None => break,
            }
            continue;
        }
        objects.push((path.len(), parent));
        let nested = || {
            parent.members().filter(|(_, child)| !child.is_scalar() && child.kind() != Kind::Null)
        };
        let Some((name, largest)) =
            nested().max_by_key(|(_, child)| (holds_list(*child), child.span().len()))
        else {
            break;
        };
        let is_mac = name.matches(':').count() == 5;
        let are_alike = nested().count() > 1
            && nested().all(|(_, other)| share_a_key(other, largest))
            && nested().count() == parent.members().count();
        if is_mac || are_alike || name.contains(' ') && largest.kind() == Kind::Array {
            let tag = if is_mac { "mac" } else { "device" };
            path.push(if path.contains(&format!("{{{tag}}}")) {
                format!("{{key{}}}", path.len())
            } else {
                format!("{{{tag}}}")
            });
            found = path.len();
        } else {
            path.push(name.replace('.', "\\."));
        }
        at = largest;
    }
    if found > 0 {
        lines.push(format!("records = {}", quote(&path[..found].join("."))));
    }
    if let Some([name, value]) = &pivot {
        lines.push(format!("pivot = {{ name = {}, value = {} }}", quote(name), quote(value)));
    }
    for (depth, object) in objects.into_iter().rev().filter(|(depth, _)| *depth <= found) {
        gather(object, "", pivot.as_ref(), depth == found, leaves);
    }
    if document.kind() == Kind::Array && leaves.is_empty() {
        gather(document, "", pivot.as_ref(), true, leaves);
    }
}

fn holds_list(value: Json<'_>) -> bool {
    let is_list =
        value.kind() == Kind::Array && value.children().any(|child| child.kind() == Kind::Object);
    is_list
        || value.members().any(|(name, child)| name.matches(':').count() == 5 || holds_list(child))
}

fn share_a_key(one: Json<'_>, other: Json<'_>) -> bool {
    let inner = |value: Json<'_>| {
        let object =
            if value.kind() == Kind::Array { value.children().next() } else { Some(value) };
        object
            .into_iter()
            .flat_map(Json::members)
            .take(8)
            .map(|(key, _)| key.into_owned())
            .collect::<BTreeSet<_>>()
    };
    !inner(one).is_disjoint(&inner(other))
}

/// The keys of a list's pairs, if it is nothing but names and values.
fn pair_keys(list: Json<'_>) -> Option<[String; 2]> {
    let first = list.children().next()?;
    let key = |words: &[&str], is_name: bool| {
        let fits = |(key, value): &(Cow<'_, str>, Json<'_>)| {
            has_word(key, words) && (!is_name || value.kind() == Kind::String)
        };
        first.members().filter(fits).last().map(|(key, _)| key.into_owned())
    };
    let keys = [
        key(&["name", "id", "key", "type", "n", "k", "tag"], true)?,
        key(&["value", "v", "val"], false)?,
    ];
    let is_bare = first
        .members()
        .all(|(key, _)| keys.contains(&key.to_string()) || has_word(&key, &["unit", "u"]));
    is_bare.then_some(keys)
}

fn gather(
    value: Json<'_>,
    key: &str,
    pivot: Option<&[String; 2]>,
    is_record: bool,
    leaves: &mut Vec<Leaf>,
) {
    let pair = pivot.and_then(|[name, content]| value.get(name).zip(value.get(content)));
    match (value.kind(), pair) {
        _ if leaves.len() >= MOST_LEAVES => {}
        (_, Some((name, content))) => gather(content, &name.text(), None, is_record, leaves),
        (Kind::Array, _) if is_record && pivot.is_some() => {
            value.children().for_each(|child| gather(child, key, pivot, true, leaves))
        }
        (Kind::Object, _) => {
            for (name, child) in value.members().filter(|(_, child)| is_record || child.is_scalar())
            {
                gather(
                    child,
                    &if key.is_empty() { name.into() } else { format!("{key}_{name}") },
                    pivot,
                    is_record,
                    leaves,
                );
            }
        }
        (Kind::Array | Kind::Null, _) => {}
        (kind, _) => leaves.push(Leaf {
            key: key.into(),
            text: value.text().into(),
            is_quoted: is_record && kind == Kind::String,
        }),
    }
}

fn keys(leaves: &[Leaf], payload: Payload<'_>, zone: &str, lines: &mut Vec<String>) {
    let timed =
        leaves.iter().find_map(|leaf| Some((leaf.key.as_str(), time(leaf, payload, zone)?)));
    let (time_key, time_lines) = timed.unzip();
    lines.extend(time_key.map(|key| format!("time_key = {}", quote(key))));
    lines.extend(time_lines.into_iter().flatten());
    let chosen = |test: &dyn Fn(&Leaf) -> bool| -> BTreeSet<_> {
        leaves
            .iter()
            .filter(|leaf| Some(leaf.key.as_str()) != time_key && test(leaf))
            .map(|leaf| leaf.key.as_str())
            .collect()
    };
    let secrets = chosen(&|leaf| has_word(&leaf.key, &SECRET_WORDS));
    let tags =
        chosen(&|leaf| has_word(&leaf.key, &TAG_WORDS) && !leaf.key.to_lowercase().contains("msg"));
    let has_comma =
        leaves.iter().any(|leaf| matches!(numeral(&leaf.text, None), Numeral::Doubtful));
    let mark = has_comma.then_some(DecimalMark::Comma);
    // A zero in front marks a code.
    let is_code =
        |text: &str| text.len() > 1 && text.starts_with('0') && !text.contains(['.', ',']);
    let quoted = chosen(&|leaf| {
        leaf.is_quoted
            && !is_code(&leaf.text)
            && matches!(numeral(&leaf.text, mark), Numeral::Plain(_))
    });
    let quoted: Vec<_> = (&(&quoted - &tags) - &secrets)
        .iter()
        .map(|key| format!("{} = \"float\"", quote(key)))
        .collect();
    lines.extend((!tags.is_empty()).then(|| format!("tag_keys = {}", list(tags))));
    lines.extend((!secrets.is_empty()).then(|| format!("drop_keys = {}", list(secrets))));
    lines.extend(has_comma.then(|| "decimal_mark = \",\"".into()));
    lines
        .extend((!quoted.is_empty()).then(|| format!("field_types = {{ {} }}", quoted.join(", "))));
}

/// The keys that reading this leaf as the time needs, if it is one.
fn time(leaf: &Leaf, payload: Payload<'_>, zone: &str) -> Option<Vec<String>> {
    const TWENTY_YEARS: u128 = 20 * 365 * 86_400 * 1_000_000_000;
    let is_named = has_word(&leaf.key, &TIME_WORDS);
    if !is_named && (leaf.text.parse::<f64>().is_ok() || !leaf.text.contains(':')) {
        return None;
    }
    let fits = |format: &Option<String>, zone: bool| {
        let notation = Notation {
            unit: None,
            zone: zone.then_some(jiff::tz::TimeZone::UTC),
            format: format.clone(),
        };
        let time = notation.read(&leaf.text, payload.arrival).ok().flatten();
        time.is_some_and(|time| time.abs_diff(payload.arrival.into()) < TWENTY_YEARS)
    };
    let with_hours = TIME_FORMATS.iter().flat_map(|date| {
        [" %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p", ""].map(|hour| format!("{date}{hour}"))
    });
    let written = with_hours.chain(["%Y%m%d%H%M%S", "%y%m%d%H%M%S"].map(String::from));
    let mut formats =
        [None].into_iter().chain(written.map(Some)).filter(|format| fits(format, true));
    let format = formats.next()?;
    let doubt = if leaf.text.contains('/') && formats.next().is_some() {
        "   # or is the month first?"
    } else {
        ""
    };
    let zone = if leaf.key.to_lowercase().contains("utc") {
        "\"UTC\"".into()
    } else {
        quote(zone) + "   # a guess: the time names none"
    };
    let zone = (!fits(&format, false)).then(|| format!("time_zone = {zone}"));
    Some(
        format
            .map(|format| format!("time_format = {}{doubt}", quote(&format)))
            .into_iter()
            .chain(zone)
            .collect(),
    )
}

/// Whether a key's last word is one of these, as `id` is in `device_id` and `deviceId`.
fn has_word(key: &str, words: &[&str]) -> bool {
    let last = key.rsplit(['_', '-', ' ', '.']).next().unwrap_or(key);
    let hump = last.rfind(char::is_uppercase).map_or(last, |at| &last[at..]);
    words.iter().any(|word| {
        word.eq_ignore_ascii_case(last) || word.len() > 1 && word.eq_ignore_ascii_case(hump)
    })
}

fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string().replace('\u{7f}', "\\u007f")
}

fn list(items: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    format!(
        "[{}]",
        items.into_iter().map(|item| quote(item.as_ref())).collect::<Vec<_>>().join(", ")
    )
}
