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
    /// Rows under a header, or under `columns`
    Csv,
    /// Pairs such as a=1&b=2, as weather stations send them
    Form,
    /// Sparkplug B
    Sparkplug,
    /// What `tandemd export` prints
    Readings,
}

impl Format {
    pub fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self).map(|it| it.get_name().into()).unwrap_or_default()
    }

    /// Whether a message is read by what earlier ones said.
    pub fn is_ordered(self) -> bool {
        self == Self::Sparkplug
    }
}
