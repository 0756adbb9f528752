//! How a type reads its payloads.

use std::time::Duration;

use jiff::tz::TimeZone;

use crate::config::{self, Format, Type};
use crate::reading::time::Precision;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Options {
    pub format: Format,
    /// The measurement of formats that name none.
    pub measurement: String,
    /// This and the other keys are spelled as they are after flattening.
    pub measurement_key: Option<String>,
    pub tag_keys: Vec<String>,
    pub time_key: Option<String>,
    pub time_unit: Option<Precision>,
    pub time_zone: Option<TimeZone>,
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

    pub fn of(of: &Type, limits: &config::Limits) -> Self {
        Self {
            format: of.format,
            measurement: of.measurement.clone().unwrap_or_else(|| of.name.clone()),
            measurement_key: of.measurement_key.clone(),
            tag_keys: of.tag_keys.clone(),
            time_key: of.time_key.clone(),
            time_unit: of.time_unit,
            time_zone: of.time_zone.clone(),
            encoding: of.encoding,
            retention: of.sink.retention,
            limits: limits.into(),
        }
    }

    /// Whether the user described a JSON layout, which `auto` then must not second-guess.
    pub(super) fn has_json_keys(&self) -> bool {
        self.time_key.is_some() || self.measurement_key.is_some() || !self.tag_keys.is_empty()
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
