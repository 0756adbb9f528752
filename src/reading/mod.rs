//! Readings, in the one binary form that they keep from the handler to the sink.
//!
//! A block is readings end to end. Its layout is part of the journal's and the NATS sink's
//! versioned formats:
//!
//! ```text
//! reading = bytes(series) time:i64 bytes(fields)
//! series  = bytes(measurement) { bytes(key) bytes(value) }     tags sorted by key
//! fields  = { bytes(key) kind:u8 value }
//! bytes   = length:LEB128 data                                 numbers are little-endian
//! ```
//!
//! Equal series have equal bytes, so a sink finds one with a single hash. Text is UTF-8, but is
//! handed out as bytes: sinks only copy and escape it, and need not check it again.

mod draft;
mod envelope;
mod note;
pub mod render;
pub mod text;
pub mod time;

pub use draft::{Draft, SeriesMark};
pub use envelope::{Envelope, Framing, Identity, Sender, Via};
pub use note::Note;

/// The most fields and tags that `limits.fields` may allow one reading.
pub const MOST_FIELDS: usize = 16_384;

/// Nanoseconds since 1970-01-01 UTC.
pub type Nanos = i64;

const FLOAT: u8 = 0;
const INTEGER: u8 = 1;
const UNSIGNED: u8 = 2;
const BOOLEAN: u8 = 3;
const STRING: u8 = 4;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Value<'a> {
    /// Always finite.
    Float(f64),
    Integer(i64),
    Unsigned(u64),
    Boolean(bool),
    String(&'a [u8]),
}

/// One reading, borrowed from a block.
#[derive(Debug, Clone, Copy)]
pub struct Reading<'a> {
    pub series: Series<'a>,
    pub time: Nanos,
    fields: &'a [u8],
    encoded: &'a [u8],
}

impl<'a> Reading<'a> {
    #[inline]
    pub fn fields(&self) -> Fields<'a> {
        Fields(self.fields)
    }

    /// A copy in `block` with only some of its fields, which may be none.
    pub fn with_fields<'b>(
        &self,
        block: &'b mut Block,
        mut keep: impl FnMut(&[u8], Value<'_>) -> bool,
    ) -> Option<Reading<'b>> {
        let (mut rest, mut kept) = (self.fields, Vec::new());
        while let (before, Some((key, value))) = (rest, take_field(&mut rest)) {
            kept.extend_from_slice(if keep(key, value) {
                &before[..before.len() - rest.len()]
            } else {
                &[]
            });
        }
        block.bytes.clear();
        put_bytes(&mut block.bytes, self.series.0);
        block.bytes.extend_from_slice(&self.time.to_le_bytes());
        put_bytes(&mut block.bytes, &kept);
        block.count = 1;
        block.readings().next()
    }

    /// The reading as a block of one.
    pub fn encoded(&self) -> &'a [u8] {
        self.encoded
    }
}

/// Iterates over a reading's keys and values.
#[derive(Debug, Clone)]
pub struct Fields<'a>(&'a [u8]);

impl<'a> Iterator for Fields<'a> {
    type Item = (&'a [u8], Value<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        take_field(&mut self.0)
    }
}

/// A measurement and its tags.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Series<'a>(pub &'a [u8]);

impl<'a> Series<'a> {
    pub fn measurement(mut self) -> &'a [u8] {
        take_bytes(&mut self.0).unwrap_or_default()
    }

    pub fn tags(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let mut rest = self.0;
        take_bytes(&mut rest);
        std::iter::from_fn(move || Some((take_bytes(&mut rest)?, take_bytes(&mut rest)?)))
    }
}

/// Encoded readings and their count.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Block {
    pub bytes: Vec<u8>,
    pub count: u32,
}

impl Block {
    pub fn readings(&self) -> Readings<'_> {
        Readings(&self.bytes)
    }

    pub fn push(&mut self, reading: Reading<'_>) {
        self.bytes.extend_from_slice(reading.encoded);
        self.count += 1;
    }

    /// Checks bytes that another program may have written.
    pub fn validate(bytes: &[u8]) -> Option<Self> {
        let is_text = |bytes| str::from_utf8(bytes).is_ok();
        let (mut block, mut draft) = (Self::default(), Draft::default());
        for reading in Readings(bytes) {
            draft.clear();
            draft.set_measurement(str::from_utf8(reading.series.measurement()).ok()?);
            for (key, value) in reading.series.tags() {
                draft.add_tag(str::from_utf8(key).ok()?, str::from_utf8(value).ok()?);
            }
            for (key, value) in reading.fields().take(MOST_FIELDS) {
                match value {
                    Value::Float(float) if !float.is_finite() => return None,
                    Value::String(text) if !is_text(text) => return None,
                    _ => draft.add_field(str::from_utf8(key).ok()?, value),
                };
            }
            if draft.field_count() == 0 {
                return None;
            }
            draft.finish(reading.time, &mut block);
        }
        // Anything unparsed, repeated or out of order encodes differently.
        (block.bytes == bytes).then_some(block)
    }
}

/// Iterates over a block. Malformed bytes end it; they never panic.
#[derive(Debug, Clone)]
pub struct Readings<'a>(pub &'a [u8]);

impl<'a> Iterator for Readings<'a> {
    type Item = Reading<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Reading<'a>> {
        let mut rest = self.0;
        let series = Series(take_bytes(&mut rest)?);
        let time = i64::from_le_bytes(take_array(&mut rest)?);
        let fields = take_bytes(&mut rest)?;
        let encoded = &self.0[..self.0.len() - rest.len()];
        self.0 = rest;
        Some(Reading { series, time, fields, encoded })
    }
}

#[inline(always)]
fn take_field<'a>(rest: &mut &'a [u8]) -> Option<(&'a [u8], Value<'a>)> {
    let key = take_bytes(rest)?;
    let value = match take_array(rest)? {
        [FLOAT] => Value::Float(f64::from_le_bytes(take_array(rest)?)),
        [INTEGER] => Value::Integer(i64::from_le_bytes(take_array(rest)?)),
        [UNSIGNED] => Value::Unsigned(u64::from_le_bytes(take_array(rest)?)),
        [BOOLEAN] => Value::Boolean(take_array(rest)? != [0]),
        [STRING] => Value::String(take_bytes(rest)?),
        _ => return None,
    };
    Some((key, value))
}

#[inline]
fn take_array<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    let (array, after) = rest.split_first_chunk()?;
    *rest = after;
    Some(*array)
}

#[inline(always)]
fn take_bytes<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    if let [length @ ..0x80, after @ ..] = *rest {
        let bytes;
        (bytes, *rest) = after.split_at_checked(usize::from(*length))?;
        return Some(bytes);
    }
    let mut length = 0;
    for shift in [0, 7, 14, 21, 28] {
        let [byte] = take_array(rest)?;
        length |= usize::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return rest.split_off(..length);
        }
    }
    None
}

#[inline]
pub(crate) fn put_length(out: &mut Vec<u8>, mut length: usize) {
    while length >= 0x80 {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
}

#[inline]
fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_length(out, bytes.len());
    out.extend_from_slice(bytes);
}

/// A value that is no text, as it is encoded.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Scalar {
    kind: u8,
    pub bits: u64,
}

impl Scalar {
    #[inline(always)]
    pub fn float(float: f64) -> Self {
        Self { kind: FLOAT, bits: float.to_bits() }
    }

    #[inline(always)]
    pub fn of(value: Value<'_>) -> Option<Self> {
        Some(match value {
            Value::Float(float) => Self::float(float),
            Value::Integer(integer) => Self { kind: INTEGER, bits: integer as u64 },
            Value::Unsigned(bits) => Self { kind: UNSIGNED, bits },
            Value::Boolean(boolean) => Self { kind: BOOLEAN, bits: boolean.into() },
            Value::String(_) => return None,
        })
    }

    #[inline(always)]
    pub fn put(self, out: &mut Vec<u8>) {
        out.push(self.kind);
        match self.kind {
            BOOLEAN => out.push(self.bits as u8),
            _ => out.extend_from_slice(&self.bits.to_le_bytes()),
        }
    }
}

#[inline]
pub(crate) fn put_value(out: &mut Vec<u8>, value: Value<'_>) {
    if let Value::String(text) = value {
        out.push(STRING);
        put_bytes(out, text);
    } else if let Some(scalar) = Scalar::of(value) {
        scalar.put(out);
    }
}
