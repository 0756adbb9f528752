//! Finds the records in a JSON document, and flattens each into a reading.

use std::borrow::Cow;
use std::ops::Range;

use super::Options;
use super::json_parser::{Json, Kind};
use super::keys::{self, Own};
use super::output::Output;
use super::shapes::{Role, Syntax};
use crate::config::payload::Step;
use crate::reading::time::Stated;
use crate::reading::{Note, SeriesMark};

/// Each failure may have cost the copying of inherited tags, and none counts against the bound on readings.
const MOST_FAILURES: usize = 1000;

/// Adds `value` under `key`, joining nested keys and array positions with `_`.
pub(super) fn flatten(
    value: Json<'_>,
    key: &mut String,
    own: &mut Own,
    out: &mut Output<'_>,
) -> Result<(), String> {
    if key.len() > usize::from(u16::MAX) {
        return Err("a key is over 65535 bytes".into());
    }
    let options = out.options;
    let mut nested = |name: &str, child, key: &mut String| {
        let length = key.len();
        if length > 0 {
            key.push('_');
        }
        key.push_str(name);
        let outcome = flatten(child, key, own, out);
        key.truncate(length);
        outcome
    };
    match value.kind() {
        Kind::Null => Ok(()),
        Kind::Object if is_pair(value, options) => pair(value, own, out),
        Kind::Object | Kind::Array if !key.is_empty() && options.drops(key) => Ok(()),
        Kind::Object => value.members().try_for_each(|(name, child)| nested(&name, child, key)),
        Kind::Array => (value.children().enumerate()).try_for_each(|(position, child)| {
            nested(itoa::Buffer::new().format(position), child, key)
        }),
        kind => {
            let key = if key.is_empty() { "_" } else { key };
            if out.lesson.is_some() {
                teach(value, key, out);
            }
            own.scalar(key, kind, &value.text(), out)
        }
    }
}

#[cold]
fn teach(value: Json<'_>, key: &str, out: &mut Output<'_>) {
    let (role, span) = (keys::role(key, out.options), value.span());
    let (syntax, span) = match (value.kind(), matches!(role, Role::Field(_))) {
        (Kind::String, true) => (Syntax::JsonString, span.start + 1..span.end - 1),
        (Kind::String, false) => (Syntax::JsonName, span.start + 1..span.end - 1),
        (Kind::Boolean(_), _) => (Syntax::JsonBoolean, span),
        (_, true) => (Syntax::JsonNumber, span),
        (_, false) => (Syntax::JsonWord, span),
    };
    out.teach(span, syntax, || role);
}

/// Flattens one record. A bare value is the field `value`.
#[inline]
pub(super) fn flatten_record(
    record: Json<'_>,
    key: &mut String,
    own: &mut Own,
    out: &mut Output<'_>,
) -> Result<(), String> {
    key.clear();
    if record.kind() != Kind::Object {
        key.push_str("value");
    }
    flatten(record, key, own, out)
}

#[inline]
pub(super) fn is_pair(value: Json<'_>, options: &Options) -> bool {
    options.pivot.as_ref().is_some_and(|pivot| {
        value.get(&pivot.name).is_some_and(Json::is_scalar)
            && value.members().any(|(key, _)| key == pivot.value)
    })
}

/// The value goes under the name, and any other member under `NAME_MEMBER`.
fn pair(pair: Json<'_>, own: &mut Own, out: &mut Output<'_>) -> Result<(), String> {
    let options = out.options;
    let Some(pivot) = &options.pivot else { return Ok(()) };
    let mut key = pair.get(&pivot.name).map(Json::text).unwrap_or_default().into_owned();
    let length = key.len();
    for (member, child) in pair.members().filter(|(member, _)| *member != pivot.name) {
        key.truncate(length);
        if child.is_scalar() && options.special_keys().any(|special| special == member) {
            // The pairs of one reading repeat these.
            own.claim(&member, &child.text(), out)?;
            continue;
        } else if member != pivot.value {
            key.extend(["_", &member]);
        }
        flatten(child, &mut key, own, out)?;
    }
    Ok(())
}

/// What became of a document's records.
#[derive(Default)]
pub(super) struct Outcome {
    /// Whether the path led anywhere, if only to an empty list.
    pub reached: bool,
    /// The first failure's cause, and how many there were.
    failures: Option<(String, usize)>,
    count: usize,
    good: Vec<Range<u32>>,
}

impl Outcome {
    pub fn failure(&self) -> Option<String> {
        self.failures.as_ref().map(|(cause, count)| match count - 1 {
            0 => cause.clone(),
            more => format!("{cause}; and {more} more records"),
        })
    }

    /// The document with `null` for each record that was stored, so that a replay repeats none.
    pub fn remainder(&self, text: &str, document: Range<usize>) -> String {
        let (mut remainder, mut at) = (String::new(), document.start);
        for span in &self.good {
            remainder.extend([&text[at..span.start as usize], "null"]);
            at = span.end as usize;
        }
        remainder + &text[at..document.end]
    }
}

/// Reads each record into the draft, over the tags that it has now, and calls `finish` to emit it.
pub(super) fn each(
    document: Json<'_>,
    key: &mut String,
    out: &mut Output<'_>,
    finish: &mut Finish<'_>,
) -> Result<Outcome, String> {
    let (path, base) = (&out.options.records.0, out.draft.mark());
    let mut walk =
        Walk { out, key, finish, base, inherited: Vec::new(), outcome: Outcome::default() };
    walk.visit(document, path).map(|()| walk.outcome)
}

/// As [`each`], for records that stand or fall together. A document with none is one itself.
pub(super) fn all(
    document: Json<'_>,
    key: &mut String,
    out: &mut Output<'_>,
    finish: &mut Finish<'_>,
) -> Result<(), String> {
    let found = each(document, key, out, finish)?;
    if found.reached {
        return found.failure().map_or(Ok(()), Err);
    }
    let mut own = Own::default();
    out.note(Note::NoRecords);
    flatten_record(document, key, &mut own, out)?;
    finish(own, out)
}

type Finish<'a> = dyn FnMut(Own, &mut Output<'_>) -> Result<(), String> + 'a;

struct Walk<'a, 'b, 'o, 'f> {
    out: &'b mut Output<'o>,
    key: &'b mut String,
    finish: &'b mut Finish<'f>,
    base: SeriesMark,
    /// From the objects around the record, nearest last.
    inherited: Vec<Inherited<'a>>,
    outcome: Outcome,
}

enum Inherited<'a> {
    Time(Result<Stated, String>),
    Measurement(Cow<'a, str>),
    Tag(&'a str, Cow<'a, str>),
}

impl<'a, 'o: 'a> Walk<'a, '_, 'o, '_> {
    fn visit(&mut self, value: Json<'a>, path: &'a [Step]) -> Result<(), String> {
        let options = self.out.options;
        let is_empty = !value.is_scalar() && value.children().next().is_none();
        self.outcome.reached |= path.is_empty()
            || is_empty && !matches!((value.kind(), &path[0]), (Kind::Object, Step::Key(_)));
        let is_row = || !options.columns.is_empty() && value.children().any(Json::is_scalar);
        match (value.kind(), path) {
            _ if self.out.is_void() => Ok(()),
            (Kind::Null, _) => Ok(()),
            (Kind::Array, []) if !is_row() => self.list(value),
            (_, []) => self.record(&[value]),
            (Kind::Array, _) => value.children().try_for_each(|child| self.visit(child, path)),
            (Kind::Object, [step, rest @ ..]) => {
                let outer = self.inherited.len();
                self.inherit(value);
                for (name, child) in value.members() {
                    match step {
                        Step::Key(key) if *key == name => self.visit(child, rest)?,
                        Step::Key(_) => {}
                        Step::Capture(_)
                            if options.drops(&name)
                                || options.special_keys().any(|key| key == name) => {}
                        Step::Capture(tag) => {
                            self.inherited.push(Inherited::Tag(tag, name));
                            self.visit(child, rest)?;
                            self.inherited.pop();
                        }
                    }
                }
                self.inherited.truncate(outer);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Pairs that stand together, and agree in time and tags, are one record.
    fn list(&mut self, list: Json<'a>) -> Result<(), String> {
        let options = self.out.options;
        let (mut pairs, mut shared) = (Vec::new(), Vec::new());
        for child in list.children().filter(|child| child.kind() != Kind::Null) {
            let is_pair = is_pair(child, options);
            let special = options.special_keys().filter(|_| is_pair);
            let own: Vec<_> = special.map(|key| child.get(key).map(Json::text)).collect();
            if !pairs.is_empty() && (!is_pair || own != shared) {
                self.record(&std::mem::take(&mut pairs))?;
            }
            shared = own;
            if is_pair {
                pairs.push(child);
            } else {
                self.visit(child, &[])?;
            }
        }
        if pairs.is_empty() { Ok(()) } else { self.record(&pairs) }
    }

    fn inherit(&mut self, object: Json<'a>) {
        let options = self.out.options;
        for key in options.special_keys() {
            let Some(text) = find(object, key).map(Json::text).filter(|text| !text.is_empty())
            else {
                continue;
            };
            self.inherited.extend(if options.time_key.as_deref() == Some(key) {
                keys::time(key, &text, self.out).transpose().map(Inherited::Time)
            } else if options.measurement_key.as_deref() == Some(key) {
                Some(Inherited::Measurement(text))
            } else {
                Some(Inherited::Tag(key, text))
            });
        }
    }

    fn record(&mut self, parts: &[Json<'a>]) -> Result<(), String> {
        if self.out.is_void() {
            return Ok(());
        }
        self.outcome.count += 1;
        let Err(cause) = self.read(parts) else {
            let spans = parts.iter().map(|part| part.span());
            self.outcome.good.extend(spans.map(|span| span.start as u32..span.end as u32));
            return Ok(());
        };
        let number = self.outcome.count;
        let (first, count) =
            self.outcome.failures.get_or_insert_with(|| (format!("record {number}: {cause}"), 0));
        *count += 1;
        if *count < MOST_FAILURES {
            Ok(())
        } else {
            Err(format!("{first}; and too many more records"))
        }
    }

    fn read(&mut self, parts: &[Json<'a>]) -> Result<(), String> {
        let (out, mut own) = (&mut *self.out, Own::default());
        let options = out.options;
        out.draft.rewind(self.base);
        out.draft.set_measurement(&options.measurement);
        for part in parts {
            if part.kind() != Kind::Array {
                flatten_record(*part, self.key, &mut own, out)?;
                continue;
            } else if part.children().count() != options.columns.len() {
                return Err(format!(
                    "`columns` names {} values, and it has another number",
                    options.columns.len()
                ));
            }
            for (column, cell) in
                options.columns.iter().zip(part.children()).filter(|(column, _)| !column.is_empty())
            {
                column.clone_into(self.key);
                flatten(cell, self.key, &mut own, out)?;
            }
        }
        if out.draft.field_count() == 0 {
            return out.emit(0);
        }
        for inherited in self.inherited.iter().rev() {
            match inherited {
                Inherited::Time(time) if own.time.is_none() => own.time = Some(time.clone()?),
                Inherited::Measurement(name) if !own.has_measurement => {
                    out.draft.set_measurement(name);
                    own.has_measurement = true;
                }
                Inherited::Tag(key, _) if options.drops(key) => {}
                Inherited::Tag(key, value) => out.tag(key, value),
                Inherited::Time(_) | Inherited::Measurement(_) => {}
            }
        }
        (self.finish)(own, out)
    }
}

/// The scalar whose joined key is `key`.
fn find<'a>(object: Json<'a>, key: &str) -> Option<Json<'a>> {
    object.members().find_map(|(name, child)| match key.strip_prefix(&*name)? {
        "" => Some(child).filter(|child| child.is_scalar()),
        rest => find(child, rest.strip_prefix('_')?),
    })
}
