//! How a type reads its payloads.

use std::time::Duration;

use super::Script;
use crate::config::payload::{DecimalMark, FieldTypes, Pattern, Pivot, RecordPath, TimeWindow};
use crate::config::{self, Format, Type};
use crate::reading::time::Notation;

#[derive(Debug, Clone, Default)]
pub struct Options {
    pub format: Format,
    pub script: Option<Script>,
    /// The measurement of formats that name none.
    pub measurement: String,
    /// This and the other keys are spelled as they are after flattening.
    pub measurement_key: Option<String>,
    pub tag_keys: Vec<String>,
    pub time_key: Option<String>,
    pub times: Notation,
    pub time_window: Option<TimeWindow>,
    pub records: RecordPath,
    pub pivot: Option<Pivot>,
    pub columns: Vec<String>,
    pub separator: Option<u8>,
    pub field_types: FieldTypes,
    pub drop_keys: Vec<Pattern>,
    pub decimal_mark: Option<DecimalMark>,
    /// The code page of text that is not Unicode.
    pub encoding: Option<&'static encoding_rs::Encoding>,
    /// The sink deletes what is older than this.
    pub retention: Option<Duration>,
    pub limits: Limits,
}

impl Options {
    pub fn new(format: Format, measurement: &str) -> Self {
        Self { format, measurement: measurement.into(), ..Self::default() }
    }

    /// All but the script, which has to be read from its file, and the sinks' retention.
    pub fn of(of: &Type, limits: &config::Limits) -> Self {
        let of = of.clone();
        Self {
            format: of.format,
            script: None,
            measurement: of.measurement.unwrap_or(of.name),
            measurement_key: of.measurement_key,
            tag_keys: of.tag_keys,
            time_key: of.time_key,
            times: Notation { unit: of.time_unit, zone: of.time_zone, format: of.time_format },
            time_window: of.time_window,
            records: of.records,
            pivot: of.pivot,
            columns: of.columns,
            separator: of.separator.map(|mark| mark as u8),
            field_types: of.field_types,
            drop_keys: of.drop_keys,
            decimal_mark: of.decimal_mark,
            encoding: of.encoding,
            retention: None,
            limits: limits.into(),
        }
    }

    /// Whether the user described a JSON layout, which `auto` then must not second-guess.
    pub(super) fn has_json_keys(&self) -> bool {
        self.time_key.is_some() || self.measurement_key.is_some() || !self.tag_keys.is_empty()
    }

    /// The keys that are no fields.
    pub(super) fn special_keys(&self) -> impl Iterator<Item = &str> {
        self.time_key.iter().chain(&self.measurement_key).chain(&self.tag_keys).map(String::as_str)
    }

    #[inline]
    pub(super) fn reshapes(&self) -> bool {
        !self.records.0.is_empty() || self.pivot.is_some()
    }

    #[inline]
    pub(super) fn has_field_rules(&self) -> bool {
        !self.field_types.0.is_empty() || !self.drop_keys.is_empty()
    }

    #[inline]
    pub(super) fn drops(&self, key: &str) -> bool {
        self.drop_keys.iter().any(|pattern| pattern.matches(key))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// Of a payload after gzip. Its readings may take twice this.
    pub inflated_bytes: usize,
    pub depth: usize,
    /// Fields and tags of one reading.
    pub fields: usize,
}

impl From<&config::Limits> for Limits {
    fn from(limits: &config::Limits) -> Self {
        Self {
            inflated_bytes: limits.inflated_size.bytes(),
            depth: limits.nesting,
            fields: limits.fields,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        (&config::Limits::default()).into()
    }
}
