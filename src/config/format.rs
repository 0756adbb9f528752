//! The formats of payloads.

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
