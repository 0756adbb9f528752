//! SenML (RFC 8428) as JSON and CBOR. Each record is resolved into one reading.
//!
//! A record depends on the base values before it, so a pack stands or falls whole.

use std::borrow::Cow;

use base64::Engine;
use minicbor::data::Type;

use super::json_parser::{Json, Kind};
use super::keys;
use super::output::Output;
use crate::reading::Value;
use crate::reading::text::excerpt;
use crate::reading::time::{self, Precision};

/// The labels, in the order of their CBOR keys from -6.
const LABELS: [&str; 15] =
    ["bs", "bv", "bu", "bt", "bn", "bver", "n", "u", "v", "vs", "vb", "s", "t", "ut", "vd"];
const NEWEST_VERSION: f64 = 10.0;
/// Smaller times are relative to now.
const ABSOLUTE_FROM: i128 = (1 << 28) * 1_000_000_000;

/// A value of either encoding. Numbers are decimal text, so that times add up exactly.
enum Item<'a> {
    Number(Cow<'a, str>),
    Text(Cow<'a, str>),
    Boolean(bool),
}

pub(super) fn looks_like(pack: Json<'_>) -> bool {
    let has = |keys: &[&str]| {
        pack.children().any(|record| keys.iter().any(|key| record.get(key).is_some()))
    };
    let known = |record: Json<'_>| record.members().all(|(key, _)| LABELS.contains(&&*key));
    has(&["v", "vs", "vb", "vd", "s", "bv", "bs"])
        && (has(&["bn"]) || has(&["n"]) && pack.children().all(known))
}

pub(super) fn decode_json(pack: Json<'_>, out: &mut Output<'_>) -> Result<(), String> {
    if pack.kind() != Kind::Array || pack.children().any(|record| record.kind() != Kind::Object) {
        return Err("a SenML pack is an array of objects".into());
    }
    let mut base = Base::default();
    pack.children().enumerate().try_for_each(|(position, record)| {
        let items = record.members().filter_map(|(label, value)| {
            let item = match value.kind() {
                Kind::Null => return None,
                Kind::Number => Item::Number(value.text()),
                Kind::NotFinite => Item::Number("nan".into()),
                Kind::Boolean(boolean) => Item::Boolean(boolean),
                _ => Item::Text(value.text()),
            };
            Some(Ok((label, item)))
        });
        base.resolve(position, items, out)
    })
}

pub(super) fn decode_cbor(bytes: &[u8], out: &mut Output<'_>) -> Result<(), String> {
    let invalid = |error: minicbor::decode::Error| format!("invalid SenML CBOR: {error}");
    let mut cbor = minicbor::Decoder::new(bytes);
    let mut base = Base::default();
    let mut records = cbor.array().map_err(invalid)?;
    for position in 0.. {
        if out.is_void() || !has_next(&mut cbor, &mut records) {
            break;
        }
        let mut pairs = cbor.map().map_err(invalid)?;
        let items = std::iter::from_fn(|| {
            has_next(&mut cbor, &mut pairs).then(|| cbor_pair(&mut cbor).map_err(invalid))
        });
        base.resolve(position, items, out)?;
    }
    match bytes.len() - cbor.position() {
        0 => Ok(()),
        extra => Err(format!("invalid SenML CBOR: {extra} bytes follow the pack")),
    }
}

/// Steps through a container of `left` entries, or of unstated length.
fn has_next(cbor: &mut minicbor::Decoder<'_>, left: &mut Option<u64>) -> bool {
    match left {
        Some(left) => left.checked_sub(1).inspect(|fewer| *left = *fewer).is_some(),
        None if matches!(cbor.datatype(), Ok(Type::Break)) => {
            cbor.set_position(cbor.position() + 1);
            false
        }
        None => true,
    }
}

fn cbor_pair<'a>(
    cbor: &mut minicbor::Decoder<'a>,
) -> Result<(Cow<'a, str>, Item<'a>), minicbor::decode::Error> {
    let label = if cbor.datatype()? == Type::String {
        cbor.str()?.into()
    } else {
        let key = cbor.i64()?;
        let known = usize::try_from(key.saturating_add(6)).ok().and_then(|index| LABELS.get(index));
        known.map_or_else(|| key.to_string().into(), |label| Cow::Borrowed(*label))
    };
    let item = match cbor.datatype()? {
        Type::Bool => Item::Boolean(cbor.bool()?),
        Type::String => Item::Text(cbor.str()?.into()),
        Type::Bytes => Item::Text(
            base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(cbor.bytes()?).into(),
        ),
        Type::F16 | Type::F32 | Type::F64 => Item::Number(format!("{:?}", cbor.f64()?).into()),
        Type::Tag => {
            if cbor.tag()?.as_u64() != 4 || cbor.array()? != Some(2) {
                return Err(minicbor::decode::Error::message(
                    "the only tag allowed is a decimal fraction",
                ));
            }
            let exponent = cbor.i32()?;
            Item::Number(format!("{}e{exponent}", cbor.int()?).into())
        }
        _ => Item::Number(cbor.int()?.to_string().into()),
    };
    Ok((label, item))
}

#[derive(Default)]
struct Base<'a> {
    name: Cow<'a, str>,
    unit: Cow<'a, str>,
    time: i128,
    value: Option<f64>,
    sum: Option<f64>,
}

impl<'a> Base<'a> {
    fn resolve(
        &mut self,
        position: usize,
        items: impl Iterator<Item = Result<(Cow<'a, str>, Item<'a>), String>>,
        out: &mut Output<'_>,
    ) -> Result<(), String> {
        if out.is_void() {
            return Ok(());
        }
        self.record(items, out).map_err(|cause| format!("SenML record {}: {cause}", position + 1))
    }

    fn record(
        &mut self,
        items: impl Iterator<Item = Result<(Cow<'a, str>, Item<'a>), String>>,
        out: &mut Output<'_>,
    ) -> Result<(), String> {
        let float = |text: &str| text.parse().unwrap_or(f64::NAN);
        let nanos =
            |text: &str| time::scale(text, Precision::Seconds).ok_or("its time is out of range");
        let (mut name, mut unit, mut value, mut sum) = (None, None, None, None);
        let (mut offset, mut has_own, mut has_other_value) = (0, false, false);
        out.begin();
        for item in items {
            let (label, item) = item?;
            has_own |= !LABELS[..6].contains(&&*label);
            has_other_value |= matches!(&*label, "vs" | "vb" | "vd");
            match (&*label, item) {
                ("bn", Item::Text(text)) => self.name = text,
                ("bu", Item::Text(text)) => self.unit = text,
                ("bt", Item::Number(text)) => self.time = nanos(&text)?,
                ("bv", Item::Number(text)) => self.value = Some(float(&text)),
                ("bs", Item::Number(text)) => self.sum = Some(float(&text)),
                ("bver", Item::Number(text)) if float(&text) <= NEWEST_VERSION => {}
                ("bver", Item::Number(text)) => {
                    return Err(format!("version {} is newer than 10", excerpt(&text)));
                }
                ("n", Item::Text(text)) => name = Some(text),
                ("u", Item::Text(text)) => unit = Some(text),
                ("t", Item::Number(text)) => offset = nanos(&text)?,
                ("v", Item::Number(text)) => value = Some(text),
                ("s", Item::Number(text)) => sum = Some(text),
                ("ut", Item::Number(text)) => {
                    out.field("update_time", Value::Float(float(&text)))?
                }
                // Each kind has its own field, since databases give a field one type.
                ("vs", Item::Text(text)) => {
                    out.field("string_value", Value::String(text.as_bytes()))?
                }
                ("vd", Item::Text(text)) => {
                    out.field("data_value", Value::String(text.as_bytes()))?
                }
                ("vb", Item::Boolean(boolean)) => {
                    out.field("bool_value", Value::Boolean(boolean))?
                }
                (label, _) if LABELS.contains(&label) => {
                    return Err(format!("`{label}` has the wrong type"));
                }
                (label, _) if label.is_empty() || label.ends_with('_') => {
                    return Err(format!("{} must be understood, and is not", excerpt(label)));
                }
                (label, Item::Number(text)) => out.field(label, Value::Float(float(&text)))?,
                (label, Item::Text(text)) => out.field(label, Value::String(text.as_bytes()))?,
                (label, Item::Boolean(boolean)) => out.field(label, Value::Boolean(boolean))?,
            }
        }
        // Base values alone, under a name that is only a prefix, are there for the records after them.
        let is_reading = has_own || self.name.ends_with(char::is_alphanumeric);
        for (key, own, base) in [("value", &value, self.value), ("sum", &sum, self.sum)] {
            let field = match (own, base) {
                (None, Some(base)) if is_reading && !(key == "value" && has_other_value) => {
                    Value::Float(base)
                }
                (None, _) => continue,
                (Some(text), None)
                    if !float(text).is_nan() && super::json_parser::is_number(text) =>
                {
                    keys::number(text, out)
                }
                (Some(text), base) => Value::Float(base.unwrap_or(0.0) + float(text)),
            };
            out.field(key, field)?;
        }
        if out.draft.field_count() == 0 {
            // A dead probe's nan, or a record of base values alone, spoils nothing.
            return if name.is_some()
                && value.is_none()
                && sum.is_none()
                && !out.options.has_field_rules()
            {
                Err("it has no value".into())
            } else {
                Ok(())
            };
        }
        let name = match name {
            Some(name) if !self.name.is_empty() => Cow::Owned(format!("{}{name}", self.name)),
            name => name.unwrap_or(Cow::Borrowed(&self.name)),
        };
        if name.is_empty() {
            return Err("it has no name".into());
        }
        out.tag("name", &name);
        out.tag("unit", unit.as_ref().unwrap_or(&self.unit));
        let mut time = self.time.saturating_add(offset);
        if time < ABSOLUTE_FROM {
            time = time.saturating_add(out.payload.arrival.into());
        }
        out.emit_stated(Some(time))
    }
}
