//! Oddities in payloads.

/// Something that is no error, but that the operator should be able to see.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Note {
    NotFinite,
    RepeatedKey,
    HugeNumber,
    NoTime,
    OtherEvent,
    Empty,
}

impl Note {
    pub const ALL: [Self; 6] = [
        Self::NotFinite,
        Self::RepeatedKey,
        Self::HugeNumber,
        Self::NoTime,
        Self::OtherEvent,
        Self::Empty,
    ];

    /// The metric's label, and a sentence for the log.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::NotFinite => {
                ("not_finite", "a nan or inf value is no field; the other fields are kept")
            }
            Self::RepeatedKey => (
                "repeated_key",
                "two fields had one key; JSON's second gets the suffix _2, and line protocol keeps the last",
            ),
            Self::HugeNumber => {
                ("huge_number", "a number too large for 64 bits is kept as a string")
            }
            Self::NoTime => {
                ("no_time", "the time key is missing, so the reading takes its arrival time")
            }
            Self::OtherEvent => ("other_event", "an event that is not an uplink makes no reading"),
            Self::Empty => ("empty", "an empty payload makes no reading"),
        }
    }
}
