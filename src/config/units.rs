//! Durations and sizes as people write them: `1.27ms`, `16MiB`.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::de::{self, Deserialize, Deserializer};

use crate::reading::text::excerpt;

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;
const WEEK: u64 = 7 * DAY;
/// A month and a year have their greatest lengths, so that a retention never ends early.
const MONTH: u64 = 31 * DAY;
const YEAR: u64 = 366 * DAY;

/// Keeps sums of durations and instants far from overflow.
const LONGEST: Duration = Duration::from_secs(100 * YEAR);

fn number_and_unit(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..end].parse().ok()?, text[end..].trim_start()))
}

/// Parses a number and a unit, from `ns` to `y`. Letter case does not count.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = number_and_unit(text).and_then(|(number, unit)| {
        let unit = match unit.to_lowercase().as_str() {
            "ns" => 1e-9,
            "us" | "µs" | "μs" => 1e-6,
            "ms" => 1e-3,
            "s" | "sec" | "second" | "seconds" => 1.0,
            "m" | "min" | "minute" | "minutes" => MINUTE as f64,
            "h" | "hour" | "hours" => HOUR as f64,
            "d" | "day" | "days" => DAY as f64,
            "w" | "week" | "weeks" => WEEK as f64,
            "mo" | "month" | "months" => MONTH as f64,
            "y" | "year" | "years" => YEAR as f64,
            "" if number == 0.0 => 0.0,
            _ => return None,
        };
        Some(number * unit)
    });
    let seconds = seconds.ok_or_else(|| {
        format!("{} is not a duration; write a number and a unit, as in \"1.5s\" (ns, us, ms, s, min, h, d, w, mo, y)", excerpt(text))
    })?;
    Duration::try_from_secs_f64(seconds)
        .ok()
        .filter(|duration| *duration <= LONGEST)
        .ok_or_else(|| format!("{} is over 100 years", excerpt(text)))
}

/// Parses a duration that may well be months long, such as a retention. Other programs read `M` as
/// months or as minutes, so here it is refused.
pub fn parse_age(text: &str) -> Result<Duration, String> {
    match number_and_unit(text) {
        Some((number, "M")) => Err(format!(
            "{} could mean months or minutes; write \"{number}mo\" or \"{number}min\"",
            excerpt(text)
        )),
        _ => parse_duration(text),
    }
}

/// How long a sink keeps its readings.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Retention {
    pub keep: Duration,
    /// It was written with the unit `m`, which means minutes but is easily meant as months.
    pub has_bare_m: bool,
}

impl FromStr for Retention {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let keep = parse_age(text)?;
        if keep.is_zero() {
            return Err("must be above zero; remove it to keep everything".into());
        }
        Ok(Self { keep, has_bare_m: matches!(number_and_unit(text), Some((_, "m"))) })
    }
}

/// Finishes a sentence whose subject is the sink.
impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "keeps readings for {}", in_words(self.keep))?;
        if self.has_bare_m {
            write!(f, "; the unit for months is \"mo\"")?;
        }
        Ok(())
    }
}

impl<'de> Deserialize<'de> for Retention {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_str(Parsed("a duration with its unit, such as \"30d\"", str::parse))
    }
}

/// A duration for a person to check, such as "6 minutes" or "6 months (186 days)".
pub fn in_words(duration: Duration) -> String {
    const UNITS: [(u64, &str); 6] = [
        (YEAR, "year"),
        (MONTH, "month"),
        (DAY, "day"),
        (HOUR, "hour"),
        (MINUTE, "minute"),
        (1, "second"),
    ];
    let seconds = duration.as_secs();
    let whole_unit = UNITS.into_iter().find(|(length, _)| seconds.is_multiple_of(*length));
    match whole_unit {
        Some((length, name)) if seconds > 0 && duration.subsec_nanos() == 0 => {
            let count = seconds / length;
            let plural = if count == 1 { "" } else { "s" };
            if length > DAY {
                format!("{count} {name}{plural} ({} days)", seconds / DAY)
            } else {
                format!("{count} {name}{plural}")
            }
        }
        _ => format!("{} seconds", duration.as_secs_f64()),
    }
}

/// For `#[serde(deserialize_with)]`.
pub fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    from.deserialize_str(Parsed("a duration with its unit, such as \"500ms\"", parse_duration))
}

/// For `#[serde(default, deserialize_with)]`.
pub fn optional_duration<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
    duration(from).map(Some)
}

/// For `#[serde(deserialize_with)]`, where the duration may be months long.
pub fn age<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    from.deserialize_str(Parsed("a duration with its unit, such as \"30d\"", parse_age))
}

/// The same for `#[serde(default, deserialize_with)]`.
pub fn optional_age<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
    age(from).map(Some)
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
    fn months_and_years_are_spelled_out_and_said_back() {
        let said = |text: &str| parse_age(text).map(in_words);
        for (text, words) in [
            ("6mo", "6 months (186 days)"),
            ("6 Months", "6 months (186 days)"),
            ("1y", "1 year (366 days)"),
            ("6m", "6 minutes"),
            ("2w", "14 days"),
            ("90min", "90 minutes"),
            ("1.5s", "1.5 seconds"),
        ] {
            assert_eq!(said(text).as_deref(), Ok(words));
        }
        assert!(said(" 6 M").unwrap_err().contains("write \"6mo\" or \"6min\""));
    }

    #[test]
    fn sizes() {
        assert_eq!("1.5 KiB".parse(), Ok(Size(1536)));
        assert_eq!("2MB".parse(), Ok(Size(2_000_000)));
        assert!("lots".parse::<Size>().is_err());
        assert_eq!(Size::mib(16).to_string(), "16 MiB");
    }
}
