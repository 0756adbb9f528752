//! InfluxDB line protocol, read as InfluxDB 1 reads it.

use std::borrow::Cow;

use super::is_padding;
use super::number::{self, Decimal};
use super::output::Output;
use super::shapes::{Fit, Role, Shapes, Syntax};
use crate::reading::text::excerpt;
use crate::reading::{Nanos, Note, Scalar, Value};

/// InfluxDB's limit on a name or tag.
const MOST_NAME_BYTES: usize = 65_535;
const BARE_CR: &str = "the line ends in a bare CR; end lines with LF or CRLF";

pub(super) fn decode(text: &str, shapes: &mut Shapes, out: &mut Output<'_>) {
    let takes_shapes = out.takes_shapes() && !out.payload.framing.unit_by_size;
    let unit = out.payload.framing.precision.or(out.options.times.unit).unwrap_or_default().nanos();
    let mut cursor = Cursor { text, at: 0 };
    while !out.is_void() {
        if !cursor.peek().is_some_and(|byte| byte.is_ascii_alphabetic()) {
            cursor.at = text.len() - text[cursor.at..].trim_start_matches(is_padding).len();
        }
        let start = cursor.at;
        match cursor.peek() {
            None => break,
            Some(b'#') => cursor.at = physical_end(text.as_bytes(), start),
            Some(_) => {
                let mark = out.mark();
                let fit =
                    takes_shapes.then(|| shapes.fit(text, start, true, out.payload.tags)).flatten();
                let outcome = match fit.and_then(|fit| Some((time_of(&fit, unit, out)?, fit))) {
                    Some((time, fit)) => {
                        cursor.at = fit.end;
                        out.believe_exact(time).and_then(|time| out.emit_fit(&fit, time))
                    }
                    None => {
                        out.lesson = (takes_shapes && shapes.wants_lesson()).then(Vec::new);
                        let outcome = cursor.line(unit, out);
                        out.end_lesson(shapes, mark, text, start..cursor.at);
                        outcome
                    }
                };
                if outcome.is_err() {
                    cursor.at = logical_end(text.as_bytes(), start);
                }
                out.settle(mark, text, start..cursor.at, outcome);
                cursor.eat(b'\n');
            }
        }
    }
}

#[inline]
fn time_of(fit: &Fit<'_>, unit: Nanos, out: &Output<'_>) -> Option<Nanos> {
    match fit.count() {
        Some(count) => count.checked_mul(unit).filter(|time| *time < Nanos::MAX),
        None => Some(default_time(unit, out)),
    }
}

fn default_time(unit: Nanos, out: &Output<'_>) -> Nanos {
    out.payload.arrival - out.payload.arrival.rem_euclid(unit)
}

/// The length of a name, up to any escape.
#[inline]
pub(super) fn plain_name(bytes: &[u8]) -> Option<usize> {
    bytes.iter().position(|byte| STOPS[usize::from(*byte)] & KEY != 0).filter(|length| *length > 0)
}

/// The length of a number or a boolean, and its value.
#[inline(always)]
pub(super) fn plain_scalar(rest: &[u8]) -> Option<(usize, Scalar)> {
    #[inline(never)]
    fn other(rest: &[u8]) -> Option<(usize, Scalar)> {
        let length = rest.iter().take_while(|byte| STOPS[usize::from(**byte)] & VALUE == 0).count();
        Some((length, Scalar::of(scalar(str::from_utf8(&rest[..length]).ok()?).ok()?)?))
    }
    let ends = |at: usize| rest.get(at).is_none_or(|byte| STOPS[usize::from(*byte)] & VALUE != 0);
    match number::decimal(rest) {
        Some((decimal, length)) if ends(length) => Some((length, Scalar::float(decimal.float()))),
        Some((Decimal { digits, places: 0, is_negative }, length))
            if rest[length] == b'i' && ends(length + 1) =>
        {
            Some((
                length + 1,
                Scalar::of(Value::Integer(if is_negative { -digits } else { digits }))?,
            ))
        }
        _ => other(rest),
    }
}

/// A time that is not negative, and its length.
#[inline(always)]
pub(super) fn plain_time(bytes: &[u8]) -> Option<(i64, usize)> {
    #[inline(never)]
    fn other(bytes: &[u8]) -> Option<(i64, usize)> {
        let length = bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
        Some((str::from_utf8(&bytes[..length]).ok()?.parse().ok()?, length))
    }
    nineteen_digits(bytes).or_else(|| other(bytes))
}

/// The bytes that end a name, which are also those a backslash escapes in it.
type Stops = u8;
const MEASUREMENT: Stops = 1;
const KEY: Stops = 2;
const FIELD_KEY: Stops = 4;
const VALUE: Stops = 8;

static STOPS: [Stops; 256] = {
    let mut stops = [0; 256];
    stops[b',' as usize] = MEASUREMENT | KEY | FIELD_KEY | VALUE;
    stops[b' ' as usize] = MEASUREMENT | KEY | FIELD_KEY | VALUE;
    stops[b'\n' as usize] = MEASUREMENT | KEY | FIELD_KEY | VALUE;
    stops[b'\r' as usize] = MEASUREMENT | KEY | FIELD_KEY | VALUE;
    stops[b'\\' as usize] = MEASUREMENT | KEY | FIELD_KEY;
    stops[b'=' as usize] = KEY | FIELD_KEY;
    stops[b'\t' as usize] = VALUE;
    stops[0] = VALUE;
    stops
};

struct Cursor<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Cursor<'a> {
    fn line(&mut self, unit: Nanos, out: &mut Output<'_>) -> Result<(), String> {
        out.draft.clear();
        let (start, measurement) = (self.at, self.name(MEASUREMENT)?);
        out.teach(start..self.at, Syntax::Measurement, || Role::Measurement);
        if measurement.is_empty() {
            return Err("missing measurement".into());
        }
        out.draft.set_measurement(&measurement);
        while self.eat(b',') {
            self.tag(out)?;
        }
        if !self.eat(b' ') || self.skip_blanks().is_none_or(|byte| byte == b'\n') {
            return Err(
                "missing fields; a line is `measurement,tag=value field=value [time]`".into()
            );
        }
        self.field(out)?;
        while self.eat(b',') {
            self.field(out)?;
        }
        let (next, start) = (self.skip_blanks(), self.at);
        let time = match next {
            None | Some(b'\n') => default_time(unit, out),
            Some(_) if out.payload.framing.unit_by_size => self.time(self.unit_by_size())?,
            Some(_) if self.text.as_bytes()[self.at - 1] == b'\r' => return Err(BARE_CR.into()),
            Some(_) => self.time(unit)?,
        };
        if self.at > start {
            out.teach(start..self.at, Syntax::LineTime, || Role::Time);
        }
        if self.skip_blanks().is_some_and(|byte| byte != b'\n') {
            if self.text[..self.at].ends_with('\r') {
                return Err(BARE_CR.into());
            }
            return Err(format!("unexpected {} after the timestamp", excerpt(self.rest_of_line())));
        }
        out.emit_exact(time)
    }

    #[inline]
    fn tag(&mut self, out: &mut Output<'_>) -> Result<(), String> {
        let key = self.name(KEY)?;
        if key.is_empty() {
            return Err("missing tag key".into());
        }
        let start = self.at + 1;
        let value = if self.eat(b'=') { self.name(KEY)? } else { Cow::Borrowed("") };
        if value.is_empty() {
            return Err(format!("missing tag value for {}", excerpt(&key)));
        }
        if self.peek() == Some(b'=') {
            return Err(format!("the tag {} has an unescaped `=` in its value", excerpt(&key)));
        }
        out.teach(start..self.at, Syntax::TagValue, || Role::Tag(key.to_string()));
        if !out.draft.add_tag(&key, &value) {
            return Err(format!("duplicate tag {}", excerpt(&key)));
        }
        out.check_size()
    }

    #[inline]
    fn field(&mut self, out: &mut Output<'_>) -> Result<(), String> {
        let key = self.name(FIELD_KEY)?;
        if key.is_empty() {
            return Err("missing field key".into());
        }
        if !self.eat(b'=') {
            return Err(format!("the field {} has no `=` and value", excerpt(&key)));
        }
        let start = self.at;
        let string;
        let value = if self.eat(b'"') {
            string = self
                .string()
                .ok_or_else(|| format!("unbalanced quotes in the field {}", excerpt(&key)))?;
            Value::String(string.as_bytes())
        } else {
            let token = self.until(VALUE);
            if token.is_empty() {
                return Err(format!("the field {} has no value", excerpt(&key)));
            }
            scalar(token)
                .map_err(|what| format!("the field {} {what}: {}", excerpt(&key), excerpt(token)))?
        };
        match value {
            Value::String(_) => out
                .teach(start + 1..self.at - 1, Syntax::LineString, || Role::Field(key.to_string())),
            _ => out.teach(start..self.at, Syntax::LineScalar, || Role::Field(key.to_string())),
        }
        if out.options.has_field_rules() && out.apply_rules_to(&key, value)? {
            return Ok(());
        }
        if !out.draft.add_field(&key, value) {
            out.note(Note::RepeatedKey);
            out.draft.remove_field(&key);
            out.draft.add_field(&key, value);
        }
        out.check_size()
    }

    /// The unit that InfluxDB 3 takes for the time that follows.
    fn unit_by_size(&self) -> Nanos {
        let token = Cursor { ..*self }.until(VALUE);
        match token.parse().map_or(u64::MAX, Nanos::unsigned_abs) / 1_000_000_000 {
            0..5 => 1_000_000_000,
            5..5_000 => 1_000_000,
            5_000..5_000_000 => 1_000,
            _ => 1,
        }
    }

    #[inline]
    fn time(&mut self, unit: Nanos) -> Result<Nanos, String> {
        if let Some((time, length)) = nineteen_digits(&self.text.as_bytes()[self.at..])
            && unit == 1
        {
            self.at += length;
            return Ok(time);
        }
        let token = self.until(VALUE);
        if !is_integer(token) {
            return Err(format!("bad timestamp {}", excerpt(token)));
        }
        // InfluxDB reserves the extremes.
        let time = token.parse::<Nanos>().ok().and_then(|time| time.checked_mul(unit));
        time.filter(|time| (Nanos::MIN + 2..Nanos::MAX).contains(time)).ok_or_else(|| {
            format!("the timestamp {} is out of range; check the precision", excerpt(token))
        })
    }

    #[inline]
    fn name(&mut self, stops: Stops) -> Result<Cow<'a, str>, String> {
        let mut name = Cow::Borrowed(self.until(stops));
        while self.eat(b'\\') {
            let escaped = self.peek().filter(|byte| match byte {
                b',' | b' ' => true,
                b'=' => stops != MEASUREMENT,
                b'"' => stops == FIELD_KEY,
                _ => false,
            });
            self.at += usize::from(escaped.is_some());
            name.to_mut().push(escaped.map_or('\\', char::from));
            name.to_mut().push_str(self.until(stops));
        }
        if name.len() > MOST_NAME_BYTES {
            return Err(format!("a name or tag is over {MOST_NAME_BYTES} bytes"));
        }
        Ok(name)
    }

    fn string(&mut self) -> Option<Cow<'a, str>> {
        let end = closing_quote(self.text.as_bytes(), self.at)?;
        let mut raw = &self.text[self.at..end];
        self.at = end + 1;
        if !raw.contains('\\') {
            return Some(Cow::Borrowed(raw));
        }
        let mut string = String::with_capacity(raw.len());
        while let Some((before, after)) = raw.split_once('\\') {
            let escaped = after.chars().next().filter(|c| matches!(c, '"' | '\\'));
            string.push_str(before);
            string.push(escaped.unwrap_or('\\'));
            raw = &after[usize::from(escaped.is_some())..];
        }
        Some(Cow::Owned(string + raw))
    }

    #[inline]
    fn until(&mut self, stops: Stops) -> &'a str {
        let rest = &self.text[self.at..];
        let length = rest
            .bytes()
            .position(|byte| STOPS[usize::from(byte)] & stops != 0)
            .unwrap_or(rest.len());
        self.at += length;
        &rest[..length]
    }

    #[inline]
    fn skip_blanks(&mut self) -> Option<u8> {
        while matches!(self.peek(), Some(b' ' | b'\t' | b'\r' | 0)) {
            self.at += 1;
        }
        self.peek()
    }

    #[inline]
    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    #[inline]
    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    fn rest_of_line(&self) -> &'a str {
        &self.text[self.at..physical_end(self.text.as_bytes(), self.at)]
    }
}

/// Reads a present-day time in nanoseconds, eight digits at a time.
#[inline(always)]
fn nineteen_digits(bytes: &[u8]) -> Option<(Nanos, usize)> {
    let eight = |at: usize| {
        let word = u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?)
            .wrapping_sub(0x3030_3030_3030_3030);
        if (word | word.wrapping_add(0x7676_7676_7676_7676)) & 0x8080_8080_8080_8080 != 0 {
            return None;
        }
        let pairs = (word * 10 + (word >> 8)) & 0x00FF_00FF_00FF_00FF;
        let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_FFFF_0000_FFFF;
        Some((fours & 0xFFFF) * 10_000 + (fours >> 32))
    };
    if !matches!(bytes.get(19), None | Some(b'\n')) {
        return None;
    }
    let time = eight(0)? / 100_000 * 10_000_000_000_000_000 + eight(3)? * 100_000_000 + eight(11)?;
    Some((Nanos::try_from(time).ok().filter(|time| *time < Nanos::MAX)?, 19))
}

fn is_integer(token: &str) -> bool {
    let digits = token.strip_prefix('-').unwrap_or(token);
    !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
}

#[inline]
fn scalar(token: &str) -> Result<Value<'static>, &'static str> {
    match token.as_bytes() {
        [b'0'..=b'9' | b'-', .., b'i' | b'u'] if is_integer(&token[..token.len() - 1]) => {
            let (digits, suffix) = token.split_at(token.len() - 1);
            let value = if suffix == "i" {
                digits.parse().map(Value::Integer)
            } else {
                digits.parse().map(Value::Unsigned)
            };
            value.map_err(|_| "is out of range")
        }
        [b'0'..=b'9' | b'-' | b'.', ..] => match fast_float2::parse::<f64, _>(token) {
            Ok(float) if float.is_finite() => Ok(Value::Float(float)),
            Ok(_) => Err("is not a finite number"),
            Err(_) => Err("is an invalid number"),
        },
        b"t" | b"T" | b"true" | b"True" | b"TRUE" => Ok(Value::Boolean(true)),
        b"f" | b"F" | b"false" | b"False" | b"FALSE" => Ok(Value::Boolean(false)),
        _ => Err("is not a number, a boolean or a quoted string"),
    }
}

/// The quote that ends the string starting at `at`, if a separator follows it.
fn closing_quote(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr::memchr2(b'"', b'\\', bytes.get(at..)?)?;
        if bytes[at] == b'"' {
            return bytes
                .get(at + 1)
                .is_none_or(|next| STOPS[usize::from(*next)] & VALUE != 0)
                .then_some(at);
        }
        at += 2;
    }
}

fn physical_end(bytes: &[u8], at: usize) -> usize {
    memchr::memchr(b'\n', &bytes[at..]).map_or(bytes.len(), |length| at + length)
}

/// The end of a bad line. Its strings are skipped whole, so that their text is never read as a
/// line, while a string that never closes takes no neighbour with it.
fn logical_end(bytes: &[u8], mut at: usize) -> usize {
    let mut in_fields = false;
    loop {
        at += match bytes[at..] {
            [] | [b'\n', ..] => return at,
            [b'\\', b' ' | b'=', ..] => 2,
            [b'=', b'"', ..] if in_fields => match closing_quote(bytes, at + 2) {
                Some(end) => end + 1 - at,
                None => return physical_end(bytes, at),
            },
            [byte, ..] => {
                in_fields |= byte == b' ';
                1
            }
        };
    }
}
