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
    WrongClock,
    WrongType,
    NoFields,
    NoRecords,
    Heading,
    Unsupported,
    ScriptWarning,
}

impl Note {
    pub const ALL: [Self; 13] = [
        Self::NotFinite,
        Self::RepeatedKey,
        Self::HugeNumber,
        Self::NoTime,
        Self::OtherEvent,
        Self::Empty,
        Self::WrongClock,
        Self::WrongType,
        Self::NoFields,
        Self::NoRecords,
        Self::Heading,
        Self::Unsupported,
        Self::ScriptWarning,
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
            Self::OtherEvent => {
                ("other_event", "an event or command that holds no data makes no reading")
            }
            Self::Empty => ("empty", "an empty payload makes no reading"),
            Self::WrongClock => (
                "wrong_clock",
                "a time is outside `time_window`, as from a clock that was never set, so the reading takes its arrival time",
            ),
            Self::WrongType => {
                ("wrong_type", "a value that does not fit its field's type is left out")
            }
            Self::NoFields => ("no_fields", "a message or record with no value makes no reading"),
            Self::NoRecords => {
                ("no_records", "an uplink has nothing at `records`, so it is one reading")
            }
            Self::Heading => ("heading", "a row that is a title or a header makes no reading"),
            Self::Unsupported => ("unsupported", "a Sparkplug data set is left out"),
            Self::ScriptWarning => {
                ("script_warning", "the script returned warnings beside its data")
            }
        }
    }
}
