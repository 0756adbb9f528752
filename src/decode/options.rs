//! How a type reads its payloads.

use jiff::tz::TimeZone;

use crate::reading::time::Precision;

/// The highest that `Limits::fields` may be set.
pub const MOST_FIELDS: usize = 16_384;
/// The highest that `Limits::depth` may be set. The parser recurses.
pub const MOST_DEPTH: usize = 256;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    /// Tell the formats apart by their content
    #[default]
    Auto,
    /// InfluxDB line protocol
    Line,
    /// An object, an array of objects, or one object a line
    Json,
    /// A bare number, boolean or word
    Value,
    /// SenML (RFC 8428) as JSON
    Senml,
    /// SenML as CBOR
    SenmlCbor,
    /// ChirpStack v3 or v4 events
    Chirpstack,
    /// The Things Stack messages
    Tts,
}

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
    pub limits: Limits,
}

impl Options {
    pub fn new(format: Format, measurement: &str) -> Self {
        Self { format, measurement: measurement.into(), ..Self::default() }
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

impl Default for Limits {
    fn default() -> Self {
        Self { inflated_bytes: 32 << 20, depth: 32, fields: 1024 }
    }
}
