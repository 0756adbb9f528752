//! One column, and which values it can hold unchanged.

use crate::config::payload::FieldType;
use crate::reading::Value;

/// Above this, a float cannot tell neighbouring integers apart.
const MOST_EXACT_INTEGER: u64 = 1 << 53;

/// The values that a column was made for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Tag,
    Float,
    Integer,
    /// Unsigned integers below 2^63, which a signed column holds.
    Unsigned,
    /// Unsigned integers from 2^63 on.
    Large,
    Boolean,
    String,
}

impl Kind {
    const NAMES: [(Self, &str); 7] = [
        (Self::Tag, "tag"),
        (Self::Float, "float"),
        (Self::Integer, "integer"),
        (Self::Unsigned, "unsigned"),
        (Self::Large, "large"),
        (Self::Boolean, "boolean"),
        (Self::String, "string"),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.into_iter().find(|(_, known)| *known == name).map(|(kind, _)| kind)
    }

    pub fn of_field(value: Value<'_>) -> Self {
        match value {
            Value::Float(_) => Self::Float,
            Value::Integer(_) => Self::Integer,
            Value::Unsigned(unsigned) if i64::try_from(unsigned).is_ok() => Self::Unsigned,
            Value::Unsigned(_) => Self::Large,
            Value::Boolean(_) => Self::Boolean,
            Value::String(_) => Self::String,
        }
    }

    /// What a new column of this kind holds.
    pub fn capacity(self) -> Capacity {
        match self {
            Self::Tag | Self::String => Capacity::Text { most_chars: None },
            Self::Float => Capacity::Double,
            Self::Integer | Self::Unsigned => Capacity::Integer { bits: 64 },
            Self::Large => Capacity::Decimal { whole_digits: Some(20), places: 0 },
            Self::Boolean => Capacity::Boolean,
        }
    }

    fn is_text(self) -> bool {
        matches!(self, Self::Tag | Self::String)
    }
}

impl From<FieldType> for Kind {
    fn from(wanted: FieldType) -> Self {
        match wanted {
            FieldType::Float => Self::Float,
            FieldType::Integer => Self::Integer,
            FieldType::Boolean => Self::Boolean,
            FieldType::String => Self::String,
        }
    }
}

/// The values that a column's type in the database holds. Its owner may have changed that type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Capacity {
    Double,
    /// A float of single precision. Whoever chose that type chose its rounding.
    Single,
    /// The same goes for the places of a decimal.
    Decimal {
        whole_digits: Option<i32>,
        places: i32,
    },
    Integer {
        bits: u32,
    },
    Boolean,
    Text {
        most_chars: Option<usize>,
    },
    /// A type that the server reads from text by its own rules, such as an enum.
    Parsed,
    /// Any value as it is, like an untyped column of SQLite.
    Anything,
    /// A column that we must not write, such as a generated one.
    Nothing,
}

impl Capacity {
    pub fn has_fraction(self) -> bool {
        matches!(self, Self::Double | Self::Single | Self::Decimal { places: 1.., .. })
    }
}

/// A column as the database has it.
#[derive(Debug, Clone)]
pub struct FoundColumn {
    pub name: String,
    pub capacity: Capacity,
    /// Its type as SQL writes it.
    pub sql_type: String,
    /// It has no default and may be null, so a key of its name can use it.
    pub is_adoptable: bool,
}

/// A column that holds one key's values.
#[derive(Debug, Clone)]
pub struct Column {
    pub key: String,
    pub name: String,
    pub kind: Kind,
    pub capacity: Capacity,
    /// Empty until the column has been created.
    pub sql_type: String,
    /// Whether it is the key's main column, whose name has no kind appended.
    pub is_plain: bool,
    /// Whether its key has no other column.
    pub is_only: bool,
}

impl Column {
    pub(super) fn new(key: String, name: String, kind: Kind, is_plain: bool) -> Self {
        let capacity = kind.capacity();
        Self { key, name, kind, capacity, sql_type: String::new(), is_plain, is_only: true }
    }

    pub(super) fn found(key: String, kind: Kind, is_plain: bool, found: &FoundColumn) -> Self {
        let capacity = match found.capacity {
            Capacity::Anything => kind.capacity(),
            capacity => capacity,
        };
        let sql_type = found.sql_type.clone();
        Self { capacity, sql_type, ..Self::new(key, found.name.clone(), kind, is_plain) }
    }

    pub fn is_tag(&self) -> bool {
        self.kind == Kind::Tag
    }

    /// Whether it was made for `wanted`, or has been altered to suit it.
    pub(super) fn suits(&self, wanted: FieldType) -> bool {
        match wanted {
            _ if self.kind == wanted.into() => true,
            FieldType::Float => self.capacity.has_fraction(),
            FieldType::Integer => {
                self.kind != Kind::Boolean && matches!(self.capacity, Capacity::Integer { .. })
            }
            FieldType::Boolean => self.capacity == Capacity::Boolean,
            FieldType::String => {
                self.kind != Kind::Large && matches!(self.capacity, Capacity::Text { .. })
            }
        }
    }

    /// The value in the form that the column holds, if it can hold it.
    ///
    /// A `Double` column gets a float, an `Integer` one an integer, and a `Boolean` one a boolean.
    /// A text column may get any value, which is then to be written as text.
    #[inline]
    pub fn fit<'a>(&self, value: Value<'a>) -> Option<Value<'a>> {
        match (self.capacity, value) {
            (Capacity::Double, Value::Float(_)) | (Capacity::Boolean, Value::Boolean(_)) => {
                Some(value)
            }
            (Capacity::Text { most_chars: None }, Value::String(_)) if self.kind != Kind::Large => {
                Some(value)
            }
            _ => self.convert(value),
        }
    }

    fn convert<'a>(&self, value: Value<'a>) -> Option<Value<'a>> {
        match (self.capacity, value) {
            // SQLite keeps large integers as text, and booleans as integers.
            (Capacity::Text { .. }, _) if self.kind == Kind::Large => {
                fit_number(Kind::Large.capacity(), value)
            }
            (Capacity::Integer { .. }, Value::Boolean(boolean)) if self.kind == Kind::Boolean => {
                Some(Value::Integer(boolean.into()))
            }
            (Capacity::Integer { .. }, _) if self.kind == Kind::Boolean => None,
            (Capacity::Integer { .. }, _) if self.kind == Kind::Unsigned => {
                whole(value).filter(|number| *number >= 0).and(fit_number(self.capacity, value))
            }

            (Capacity::Text { most_chars }, Value::String(text)) => {
                let chars = || String::from_utf8_lossy(text).chars().count();
                most_chars.is_none_or(|most| chars() <= most).then_some(value)
            }
            // A column that was turned into text is meant to take everything.
            (Capacity::Text { most_chars: None }, _) if !self.kind.is_text() => Some(value),
            (Capacity::Parsed, Value::String(_)) => Some(value),
            // A text column that was turned into numbers is meant to take their text.
            (_, Value::String(text)) if self.kind.is_text() => {
                let may_end_in_zeros = !self.is_tag() && self.capacity.has_fraction();
                fit_number(self.capacity, parse_number(text, may_end_in_zeros)?)
            }
            _ => fit_number(self.capacity, value),
        }
    }
}

fn fit_number(capacity: Capacity, value: Value<'_>) -> Option<Value<'static>> {
    match capacity {
        Capacity::Double => as_float(value).map(Value::Float),
        Capacity::Single => {
            let float = as_float(value)?;
            (float == 0.0 || (float as f32).is_normal()).then_some(Value::Float(float))
        }
        Capacity::Decimal { whole_digits, places } => {
            let (number, size) = match (whole(value), value) {
                (Some(whole), _) => match i64::try_from(whole) {
                    Ok(integer) => (Value::Integer(integer), whole as f64),
                    Err(_) => (Value::Unsigned(whole as u64), whole as f64),
                },
                (None, Value::Float(float)) if places > 0 => (Value::Float(float), float),
                _ => return None,
            };
            let rounded_up = size.abs() + 0.5 * 10f64.powi(-places);
            whole_digits.is_none_or(|digits| rounded_up < 10f64.powi(digits)).then_some(number)
        }
        Capacity::Integer { bits } => {
            let limit = 1i128 << (bits - 1);
            let number = whole(value).filter(|number| (-limit..limit).contains(number))?;
            Some(Value::Integer(number as i64))
        }
        Capacity::Boolean => match whole(value)? {
            0 => Some(Value::Boolean(false)),
            1 => Some(Value::Boolean(true)),
            _ => None,
        },
        Capacity::Text { .. } | Capacity::Parsed | Capacity::Anything | Capacity::Nothing => None,
    }
}

/// The value as an integer, if it is exactly one.
fn whole(value: Value<'_>) -> Option<i128> {
    match value {
        Value::Integer(integer) => Some(integer.into()),
        Value::Unsigned(unsigned) => Some(unsigned.into()),
        Value::Float(float) if float.fract() == 0.0 && float.abs() < MOST_EXACT_INTEGER as f64 => {
            Some(float as i128)
        }
        _ => None,
    }
}

/// The value as a float, if it is exactly one.
fn as_float(value: Value<'_>) -> Option<f64> {
    if let Value::Float(float) = value {
        return Some(float);
    }
    let whole = whole(value)?;
    (whole.unsigned_abs() <= MOST_EXACT_INTEGER.into()).then_some(whole as f64)
}

/// Only a number that would be written as this very text. `007` and `12e3` are names, and two names
/// must not become one number. A measured `21.50` is a number all the same.
fn parse_number(text: &[u8], may_end_in_zeros: bool) -> Option<Value<'static>> {
    let mut text = str::from_utf8(text).ok()?;
    if may_end_in_zeros && let Some(point) = text.find('.') {
        text = text.trim_end_matches('0');
        text = if text.len() == point + 1 { &text[..point] } else { text };
    }
    if text.contains('.') {
        text.parse().ok().filter(|float: &f64| float.to_string() == text).map(Value::Float)
    } else {
        text.parse().ok().filter(|integer: &i64| integer.to_string() == text).map(Value::Integer)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn column(kind: Kind, capacity: Capacity) -> Column {
        Column { capacity, ..Column::new("k".into(), "k".into(), kind, true) }
    }

    #[test]
    fn an_altered_column_takes_what_its_new_type_holds() {
        use Value::{Boolean, Float, Integer, String as Text};
        let small = Capacity::Integer { bits: 16 };
        let decimal = Capacity::Decimal { whole_digits: Some(2), places: 2 };
        let short = Capacity::Text { most_chars: Some(2) };
        for (kind, capacity, given, stored) in [
            (Kind::Integer, Capacity::Double, Integer(7), Some(Float(7.0))),
            (Kind::Float, small, Float(2.0), Some(Integer(2))),
            (Kind::Float, small, Float(2.5), None),
            (Kind::Integer, small, Integer(32_768), None),
            (Kind::Float, Capacity::Single, Float(1e300), None),
            (Kind::Float, decimal, Float(99.5), Some(Float(99.5))),
            (Kind::Float, decimal, Float(100.0), None),
            (Kind::Tag, small, Text(b"7"), Some(Integer(7))),
            (Kind::Float, decimal, Float(99.996), None),
            (Kind::Tag, small, Text(b"007"), None),
            (Kind::Tag, small, Text(b"12e3"), None),
            (Kind::Tag, decimal, Text(b"1.10"), None),
            (Kind::String, small, Text(b"5.0"), None),
            (Kind::String, Capacity::Double, Text(b"1e3"), None),
            (Kind::String, Capacity::Double, Text(b"0.12345678901234567891"), None),
            (Kind::String, Capacity::Double, Text(b"21.50"), Some(Float(21.5))),
            (Kind::String, Capacity::Double, Text(b"100.0"), Some(Float(100.0))),
            (Kind::Tag, short, Text("éé".as_bytes()), Some(Text("éé".as_bytes()))),
            (Kind::Tag, short, Text(b"abc"), None),
            (Kind::Boolean, small, Boolean(true), Some(Integer(1))),
            (Kind::Boolean, small, Integer(5), None),
            (Kind::String, Kind::String.capacity(), Float(1.5), None),
            (Kind::Float, Kind::String.capacity(), Float(1.5), Some(Float(1.5))),
            (Kind::Large, Kind::String.capacity(), Text(b"x"), None),
            (Kind::Float, Capacity::Parsed, Float(1.5), None),
        ] {
            assert_eq!(
                column(kind, capacity).fit(given),
                stored,
                "{kind:?} {capacity:?} {given:?}"
            );
        }
    }

    #[test]
    fn every_number_fits_a_column_of_its_own_kind_and_is_never_changed_by_another() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..20_000 {
            let bits = random.random::<u64>() >> random.random_range(0..64);
            let value = match random.random_range(0..4) {
                0 => Value::Integer(bits as i64),
                1 => Value::Integer((bits as i64).wrapping_neg()),
                2 => Value::Unsigned(bits),
                _ => Value::Float(bits as f64 / 4.0),
            };
            let own = Kind::of_field(value);
            assert!(column(own, own.capacity()).fit(value).is_some(), "{value:?}");
            for kind in [Kind::Float, Kind::Integer, Kind::Unsigned, Kind::Large] {
                let in_quarters = |value| match value {
                    Value::Float(float) => (float * 4.0) as i128,
                    other => 4 * whole(other).unwrap(),
                };
                if let Some(stored) = column(kind, kind.capacity()).fit(value) {
                    assert_eq!(in_quarters(stored), in_quarters(value), "{kind:?} {value:?}");
                }
            }
        }
    }
}
