//! Reads one value in its plainest form. Any other form is left to the full parser.

use std::ops::Range;

use crate::decode::{json_parser, line, number};
use crate::reading::{Scalar, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::decode) enum Syntax {
    JsonNumber,
    JsonBoolean,
    /// What stands between the quotes, as does the next.
    JsonString,
    /// It is not empty.
    JsonName,
    /// A number of which only the text is used.
    JsonWord,
    Measurement,
    TagValue,
    LineScalar,
    LineString,
    LineTime,
}

/// Small enough to stay in registers.
#[derive(Debug, Clone, Copy)]
pub(super) struct Capture {
    start: u32,
    end: u32,
    /// `None` if it is text.
    pub value: Option<Scalar>,
}

impl Capture {
    /// No payload is as long as 4 GiB.
    #[inline]
    pub fn new(span: Range<usize>, value: Option<Scalar>) -> Self {
        Self { start: span.start as u32, end: span.end as u32, value }
    }

    #[inline]
    pub fn span(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

impl Syntax {
    /// The length of the value at the front of `rest`, and the value unless it is text.
    #[inline(always)]
    pub(super) fn read(self, rest: &[u8]) -> Option<(usize, Option<Scalar>)> {
        Some(match self {
            Self::JsonNumber => match number::decimal(rest) {
                Some((decimal, length))
                    if !rest.get(length).is_some_and(|byte| json_parser::is_in_word(*byte)) =>
                {
                    (length, Some(Scalar::float(decimal.float())))
                }
                _ => json_number(rest).map(|(length, value)| (length, Some(value)))?,
            },
            Self::JsonBoolean => {
                let is_true = rest.starts_with(b"true");
                (is_true || rest.starts_with(b"false"))
                    .then_some((5 - usize::from(is_true), Scalar::of(Value::Boolean(is_true))))?
            }
            Self::JsonString | Self::LineString => (json_parser::plain_length(rest), None),
            Self::JsonName => {
                (Some(json_parser::plain_length(rest)).filter(|length| *length > 0)?, None)
            }
            Self::JsonWord => (json_word(rest)?.len(), None),
            Self::Measurement if !rest.first()?.is_ascii_alphabetic() => return None,
            Self::Measurement | Self::TagValue => (line::plain_name(rest)?, None),
            Self::LineScalar => {
                line::plain_scalar(rest).map(|(length, value)| (length, Some(value)))?
            }
            Self::LineTime => line::plain_time(rest)
                .map(|(time, length)| (length, Scalar::of(Value::Integer(time))))?,
        })
    }
}

#[inline(never)]
fn json_word(rest: &[u8]) -> Option<&str> {
    str::from_utf8(&rest[..json_parser::word_length(rest)])
        .ok()
        .filter(|word| json_parser::is_number(word))
}

#[inline(never)]
fn json_number(rest: &[u8]) -> Option<(usize, Scalar)> {
    json_word(rest).and_then(|word| Some((word.len(), Scalar::of(number::exact(word)?)?)))
}
