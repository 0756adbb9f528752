//! Numbers as people write them, and values as the type that their field must have.

use std::borrow::Cow;

use super::json_parser::is_number;
use crate::config::payload::{DecimalMark, FieldType};
use crate::reading::Value;
use crate::reading::text::excerpt;

const GROUP_MARKS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

pub(super) enum Numeral<'a> {
    /// As JSON would write it.
    Plain(Cow<'a, str>),
    /// A number by another decimal mark than the type's.
    Doubtful,
    No,
}

pub(super) fn numeral(text: &str, mark: Option<DecimalMark>) -> Numeral<'_> {
    let (by_point, by_comma) = (|| plain(text, '.', ','), || plain(text, ',', '.'));
    let own = match mark {
        Some(DecimalMark::Comma) => by_comma(),
        _ if is_number(text) => return Numeral::Plain(text.into()),
        None if text.contains(',') && !text.contains('.') => None,
        _ => by_point(),
    };
    match own {
        Some(own) => Numeral::Plain(own.into()),
        None if by_point().or_else(by_comma).is_some() => Numeral::Doubtful,
        None => Numeral::No,
    }
}

pub(super) fn doubt(text: &str, mark: Option<DecimalMark>) -> String {
    let text = excerpt(text);
    match mark {
        None => format!(
            "{text} has a comma, which could mark decimals or thousands; set `decimal_mark`"
        ),
        Some(_) => format!("{text} is no number by this `decimal_mark`"),
    }
}

fn plain(text: &str, decimal: char, thousands: char) -> Option<String> {
    if text.len() > 128 || text.starts_with(|c: char| c.is_ascii_alphabetic()) {
        return None;
    }
    // Full-width forms stand at a fixed distance from ASCII.
    let narrow = |c: char| {
        if ('！'..='～').contains(&c) { char::from((c as u32 - 0xFEE0) as u8) } else { c }
    };
    let text: String = text.chars().map(narrow).collect();
    // Accountants write a minus as brackets, or at the end.
    let negative = (text.strip_prefix(['-', '−']).or_else(|| text.strip_suffix('-')))
        .or_else(|| text.strip_prefix('(')?.strip_suffix(')'));
    let digits = negative.or_else(|| text.strip_prefix('+')).unwrap_or(&text);
    if !digits.starts_with(|c: char| c.is_ascii_digit() || c == decimal) {
        return None;
    }
    let (whole, fraction) = digits.split_once(decimal).unwrap_or((digits, ""));
    let groups: Vec<_> = whole.split(|c| c == thousands || GROUP_MARKS.contains(&c)).collect();
    let is_grouped = (1..=3).contains(&groups[0].len())
        && !whole.starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3);
    let sign = if negative.is_some() { "-" } else { "" };
    let point = if digits.contains(decimal) { "." } else { "" };
    Some([sign, &groups.concat(), point, fraction].concat())
        .filter(|plain| (groups.len() == 1 || is_grouped) && is_number(plain))
}

/// A number of up to 15 digits with no exponent. A float holds its digits and its power of ten
/// exactly, so one division rounds it rightly.
#[derive(Debug, Clone, Copy)]
pub(super) struct Decimal {
    pub digits: i64,
    pub places: usize,
    pub is_negative: bool,
}

impl Decimal {
    #[inline]
    pub fn float(self) -> f64 {
        const POWERS: [f64; 16] =
            [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
        self.digits as f64
            / if self.is_negative { -POWERS[self.places % 16] } else { POWERS[self.places % 16] }
    }
}

/// The one at the front of `bytes`, and its length.
#[inline(always)]
pub(super) fn decimal(bytes: &[u8]) -> Option<(Decimal, usize)> {
    let (is_negative, mut digits) = (bytes.first() == Some(&b'-'), 0i64);
    let mut run = |mut at: usize| {
        let start = at;
        while let Some(digit @ 0..10) = bytes.get(at).map(|byte| byte.wrapping_sub(b'0')) {
            digits = digits.wrapping_mul(10).wrapping_add(digit.into());
            at += 1;
        }
        (at > start).then_some((at, at - start))
    };
    let (point, whole) = run(is_negative.into())?;
    let (end, places) = if bytes.get(point) == Some(&b'.') { run(point + 1)? } else { (point, 0) };
    (whole + places <= 15).then_some((Decimal { digits, places, is_negative }, end))
}

/// A float, unless that would change the number. `None` if 64 bits cannot hold it.
#[inline]
pub(super) fn exact(text: &str) -> Option<Value<'static>> {
    const EXACT_BELOW: f64 = (1u64 << 53) as f64;
    if let Some((decimal, _)) = decimal(text.as_bytes()).filter(|(_, length)| *length == text.len())
    {
        return Some(Value::Float(decimal.float()));
    }
    let float = fast_float2::parse(text).unwrap_or(f64::INFINITY);
    if float.abs() < EXACT_BELOW || float.is_finite() && text.contains(['.', 'e', 'E']) {
        return Some(Value::Float(float));
    }
    // Some larger integers do fit a float, but a counter must not change type as it counts.
    match text.parse::<i64>() {
        Ok(integer) if integer.unsigned_abs() <= 1 << 53 => Some(Value::Float(float)),
        Ok(integer) => Some(Value::Integer(integer)),
        Err(_) => text.parse().ok().map(Value::Unsigned),
    }
}

/// `None` if the text is no value of that type.
pub(super) fn convert(
    text: &str,
    wanted: FieldType,
    mark: Option<DecimalMark>,
) -> Option<Value<'_>> {
    if wanted == FieldType::String {
        return Some(Value::String(text.as_bytes()));
    }
    let text = text.trim();
    let is_any = |words: [&str; 3]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
    let plain = match numeral(text, mark) {
        Numeral::Plain(plain) => plain,
        _ if is_any(["true", "on", "yes"]) => "1".into(),
        _ if is_any(["false", "off", "no"]) => "0".into(),
        _ => return None,
    };
    let float = fast_float2::parse::<f64, _>(&*plain).ok().filter(|float| float.is_finite())?;
    match wanted {
        FieldType::Integer => {
            let whole =
                (float.fract() == 0.0 && float.abs() < 2f64.powi(53)).then_some(float as i64);
            plain.parse().ok().or(whole).map(Value::Integer)
        }
        FieldType::Boolean => {
            (float == 0.0 || float == 1.0).then_some(Value::Boolean(float == 1.0))
        }
        _ => Some(Value::Float(float)),
    }
}
