//! Makes a key and its value the time, the measurement, a tag or a field, as the type says.

use super::Options;
use super::json_parser::{Kind, is_not_finite};
use super::number::{self, Numeral};
use super::output::Output;
use super::shapes::Role;
use crate::config::Format;
use crate::config::payload::DecimalMark;
use crate::reading::text::excerpt;
use crate::reading::time::Stated;
use crate::reading::{Nanos, Note, Value};

/// What spreadsheets and loggers write where a value is missing.
const PLACEHOLDERS: [&str; 11] =
    ["null", "none", "n/a", "-", "--", "---", "–", "#n/a", "#div/0!", "#value!", "#num!"];

/// What a record has said of itself, beside its tags and fields.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Own {
    pub time: Option<Stated>,
    pub has_measurement: bool,
}

impl Own {
    /// Takes the value if its key is no field's.
    #[inline(always)]
    pub fn claim(&mut self, key: &str, text: &str, out: &mut Output<'_>) -> Result<bool, String> {
        let options = out.options;
        if options.time_key.as_deref() == Some(key) && self.time.is_none() {
            self.time = time(key, text, out)?;
            return Ok(true);
        }
        if options.measurement_key.as_deref() == Some(key) && !text.is_empty() {
            out.draft.set_measurement(text);
            self.has_measurement = true;
            return Ok(true);
        }
        Ok(options.tag_keys.iter().any(|tag| tag == key)
            && (text.is_empty() || out.draft.add_tag(key, text)))
    }

    /// Adds a scalar of JSON.
    #[inline]
    pub fn scalar(
        &mut self,
        key: &str,
        kind: Kind,
        text: &str,
        out: &mut Output<'_>,
    ) -> Result<(), String> {
        if self.claim(key, text, out)? {
            return Ok(());
        }
        if out.options.has_field_rules() {
            // JSON's own numbers always have a point.
            let mark = if kind == Kind::String {
                out.options.decimal_mark
            } else {
                Some(DecimalMark::Point)
            };
            if out.apply_rules(key, text, mark)? {
                return Ok(());
            }
        }
        let value = match kind {
            Kind::Boolean(boolean) => Value::Boolean(boolean),
            Kind::Number => self::number(text, out),
            Kind::NotFinite => Value::Float(f64::NAN),
            _ => Value::String(text.as_bytes()),
        };
        out.add(key, value)
    }

    /// Adds text whose type only its look can tell, as in CSV and forms.
    pub fn cell(&mut self, key: &str, text: &str, out: &mut Output<'_>) -> Result<(), String> {
        let (text, mark) = (text.trim(), out.options.decimal_mark);
        if text.is_empty() || self.claim(key, text, out)? || out.apply_rules(key, text, mark)? {
            return Ok(());
        }
        let is = |word: &str| text.eq_ignore_ascii_case(word);
        let numeral = number::numeral(text, mark);
        let value = match &numeral {
            Numeral::Plain(plain) => self::number(plain, out),
            Numeral::Doubtful => {
                return Err(format!("the key {}: {}", excerpt(key), number::doubt(text, mark)));
            }
            _ if is("true") || is("false") => Value::Boolean(is("true")),
            _ if is_not_finite(text) || PLACEHOLDERS.into_iter().any(is) => Value::Float(f64::NAN),
            _ => Value::String(text.as_bytes()),
        };
        out.add(key, value)
    }

    #[inline]
    pub fn emit(self, out: &mut Output<'_>) -> Result<(), String> {
        let time = self.settle_time(out)?;
        out.emit(time)
    }

    #[inline]
    pub fn settle_time(self, out: &mut Output<'_>) -> Result<Nanos, String> {
        if self.time.is_none() && out.options.time_key.is_some() {
            out.note(Note::NoTime);
        }
        out.believe(self.time)
    }
}

/// What [`Own::claim`] makes of a key that comes once, with a value that is not empty.
pub(super) fn role(key: &str, options: &Options) -> Role {
    if options.time_key.as_deref() == Some(key) {
        Role::Time
    } else if options.measurement_key.as_deref() == Some(key) {
        Role::Measurement
    } else if options.tag_keys.iter().any(|tag| tag == key) {
        Role::Tag(key.into())
    } else {
        Role::Field(key.into())
    }
}

/// Reads the value of the type's `time_key`.
pub(super) fn time(key: &str, text: &str, out: &Output<'_>) -> Result<Option<Stated>, String> {
    let Options { format, times, .. } = out.options;
    let is_serial = || {
        text.replace(',', ".").parse().is_ok_and(|days: f64| (30_000.0..60_000.0).contains(&days))
    };
    if *format == Format::Csv && times.unit.is_none() && times.format.is_none() && is_serial() {
        return Err(format!(
            "the time {} looks like a spreadsheet's count of days; format that column as a date, or set `time_unit`",
            excerpt(text)
        ));
    }
    let time = times.read(text, out.payload.arrival);
    time.map_err(|cause| format!("the key {}: {cause}", excerpt(key)))
}

/// A number too large for 64 bits stays text.
#[inline]
pub(super) fn number<'a>(text: &'a str, out: &mut Output<'_>) -> Value<'a> {
    number::exact(text).unwrap_or_else(|| {
        out.note(Note::HugeNumber);
        Value::String(text.as_bytes())
    })
}
