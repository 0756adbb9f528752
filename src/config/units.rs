//! Durations and sizes as people write them: `1.27ms`, `16MiB`.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::de::{self, Deserialize, Deserializer};

use crate::reading::text::excerpt;

/// Keeps sums of durations and instants far from overflow.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

fn number_and_unit(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..end].parse().ok()?, text[end..].trim_start()))
}

/// Parses a number and a unit: ns, us, ms, s, m, h, d or w.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = number_and_unit(text).and_then(|(number, unit)| {
        let unit = match unit.to_lowercase().as_str() {
            "ns" => 1e-9,
            "us" | "µs" | "μs" => 1e-6,
            "ms" => 1e-3,
            "s" | "sec" => 1.0,
            "m" | "min" => 60.0,
            "h" => 3600.0,
            "d" => 86_400.0,
            "w" => 604_800.0,
            "" if number == 0.0 => 0.0,
            _ => return None,
        };
        Some(number * unit)
    });
    let seconds = seconds.ok_or_else(|| {
        format!("{} is not a duration; write a number and a unit, as in \"1.5s\" (ns, us, ms, s, m, h, d, w)", excerpt(text))
    })?;
    Duration::try_from_secs_f64(seconds)
        .ok()
        .filter(|duration| *duration <= LONGEST)
        .ok_or_else(|| format!("{} is over 100 years", excerpt(text)))
}

/// For `#[serde(deserialize_with)]`.
pub fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    from.deserialize_str(Parsed("a duration with its unit, such as \"500ms\"", parse_duration))
}

/// For `#[serde(default, deserialize_with)]`.
pub fn optional_duration<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
    duration(from).map(Some)
}

/// A visitor for values written as text: what is expected, and the parser.
pub struct Parsed<T>(pub &'static str, pub fn(&str) -> Result<T, String>);

impl<T> de::Visitor<'_> for Parsed<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        self.1(text).map_err(E::custom)
    }
}

/// A count of bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl Size {
    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }

    pub fn bytes(self) -> usize {
        usize::try_from(self.0).unwrap_or(usize::MAX)
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = number_and_unit(text).and_then(|(number, unit)| {
            let unit: u64 = match unit.to_lowercase().as_str() {
                "" | "b" => 1,
                "kb" => 1_000,
                "mb" => 1_000_000,
                "gb" => 1_000_000_000,
                "tb" => 1_000_000_000_000,
                "kib" => 1 << 10,
                "mib" => 1 << 20,
                "gib" => 1 << 30,
                "tib" => 1 << 40,
                _ => return None,
            };
            Some(number * unit as f64).filter(|bytes| *bytes < 2f64.powi(60))
        });
        bytes.map(|bytes| Self(bytes as u64)).ok_or_else(|| {
            format!("{} is not a size; write a number and a unit, as in \"16MiB\"", excerpt(text))
        })
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let whole = [(30, "GiB"), (20, "MiB"), (10, "KiB")]
            .into_iter()
            .find(|(shift, _)| self.0 > 0 && self.0.trailing_zeros() >= *shift);
        match whole {
            Some((shift, unit)) => write!(f, "{} {unit}", self.0 >> shift),
            None => write!(f, "{} bytes", self.0),
        }
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_str(Parsed("a size in quotes, such as \"16MiB\"", str::parse))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations() {
        assert_eq!(parse_duration("1.27ms"), Ok(Duration::from_micros(1270)));
        assert_eq!(parse_duration(" 30 D"), Ok(Duration::from_secs(30 * 86_400)));
        for bad in ["", "5", "-1s", "1,5s", "1e999s", "99999999999999999999w", "ms"] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn sizes() {
        assert_eq!("1.5 KiB".parse(), Ok(Size(1536)));
        assert_eq!("2MB".parse(), Ok(Size(2_000_000)));
        assert!("lots".parse::<Size>().is_err());
        assert_eq!(Size::mib(16).to_string(), "16 MiB");
    }
}
