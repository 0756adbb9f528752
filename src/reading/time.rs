//! Times as devices write them: epoch numbers, RFC 3339, and formats that the user names.

use std::str::FromStr;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::fmt::strtime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use super::Nanos;
use crate::reading::text::excerpt;

/// The unit of an epoch time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Precision {
    #[default]
    Nanoseconds,
    Microseconds,
    Milliseconds,
    Seconds,
    Minutes,
    Hours,
}

impl Precision {
    pub fn nanos(self) -> i64 {
        match self {
            Self::Nanoseconds => 1,
            Self::Microseconds => 1_000,
            Self::Milliseconds => 1_000_000,
            Self::Seconds => 1_000_000_000,
            Self::Minutes => 60_000_000_000,
            Self::Hours => 3_600_000_000_000,
        }
    }

    pub fn as_str(self) -> &'static str {
        ["ns", "us", "ms", "s", "m", "h"][self as usize]
    }
}

impl FromStr for Precision {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(match text {
            "n" | "ns" | "nanosecond" => Self::Nanoseconds,
            "u" | "us" | "µs" | "µ" | "microsecond" => Self::Microseconds,
            "ms" | "millisecond" => Self::Milliseconds,
            "s" | "second" => Self::Seconds,
            "m" => Self::Minutes,
            "h" => Self::Hours,
            _ => {
                return Err(format!(
                    "invalid precision {}; use n, ns, u, us, ms, s, m or h",
                    excerpt(text)
                ));
            }
        })
    }
}

/// Nanoseconds since 1970 as a device stated them, which may be far outside what can be stored.
pub type Stated = i128;

/// How a device writes its times.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Notation {
    /// Without it, a number's size tells seconds from ms, µs and ns.
    pub unit: Option<Precision>,
    /// Without it, a time must carry its own offset.
    pub zone: Option<TimeZone>,
    /// As `strftime` writes it.
    pub format: Option<String>,
}

impl Notation {
    /// `None` if the text states no time. Of an hour that comes twice, it takes the one nearer to `near`.
    pub fn read(&self, text: &str, near: Nanos) -> Result<Option<Stated>, String> {
        let text = text.trim();
        let number = text.parse::<f64>().ok();
        if let Some(format) = &self.format {
            match strtime::parse(format, text).and_then(|parts| Written::of(&parts)) {
                Ok(written) => return self.place(written, text, near).map(Some),
                Err(_) if is_unset(text) || text.parse::<Timestamp>().is_ok() => {}
                Err(error) => {
                    return Err(format!(
                        "the time {} does not fit `time_format`: {error}",
                        excerpt(text)
                    ));
                }
            }
        }
        match number {
            Some(number) if number.is_nan() => Ok(None),
            Some(number) => {
                let unit = self.unit.map_or_else(|| unit_by_size(number, text), Ok)?;
                Ok(Some(scale(text, unit).unwrap_or(Stated::MAX * number.signum() as Stated)))
            }
            None => match text
                .parse()
                .map(Written::Instant)
                .or_else(|_| text.parse().map(Written::Local))
            {
                Ok(written) => self.place(written, text, near).map(Some),
                Err(_) if is_unset(text) => Ok(text.contains('0').then_some(0)),
                Err(_) => Err(format!(
                    "the time {} is neither an epoch number nor RFC 3339, like 2026-01-31T12:00:00Z; set `time_format`",
                    excerpt(text)
                )),
            },
        }
    }

    fn place(&self, written: Written, text: &str, near: Nanos) -> Result<Stated, String> {
        let local = match written {
            Written::Instant(instant) => return Ok(instant.as_nanosecond()),
            Written::Local(local) => local,
        };
        let zone = self.zone.as_ref();
        let zone =
            zone.ok_or_else(|| format!("the time {} has no zone; set `time_zone`", excerpt(text)))?;
        let at = |offset: Offset| {
            local.duration_since(DateTime::constant(1970, 1, 1, 0, 0, 0, 0)).as_nanos()
                - Stated::from(offset.seconds()) * 1_000_000_000
        };
        Ok(match zone.to_ambiguous_timestamp(local).offset() {
            AmbiguousOffset::Unambiguous { offset }
            | AmbiguousOffset::Gap { before: offset, .. } => at(offset),
            AmbiguousOffset::Fold { before, after } => {
                std::cmp::min_by_key(at(before), at(after), |time| time.abs_diff(near.into()))
            }
        })
    }
}

enum Written {
    Instant(Timestamp),
    Local(DateTime),
}

impl Written {
    fn of(parts: &strtime::BrokenDownTime) -> Result<Self, jiff::Error> {
        if parts.offset().is_some() || parts.timestamp().is_some() {
            parts.to_timestamp().map(Self::Instant)
        } else {
            parts.to_datetime().map(Self::Local)
        }
    }
}

/// What a device with no clock writes: nothing, "now", or a date of zeros.
fn is_unset(text: &str) -> bool {
    text.eq_ignore_ascii_case("now") || text.bytes().all(|byte| b"0-:./ TZ".contains(&byte))
}

/// Passes a format only if it can read back a time that it wrote.
pub fn check_format(format: &str) -> Result<String, String> {
    let sample = strtime::format(
        format,
        &Timestamp::constant(1_769_860_800, 0).to_zoned_datetime(TimeZone::UTC),
    );
    match sample.and_then(|sample| Written::of(&strtime::parse(format, sample)?)) {
        Ok(_) => Ok(format.into()),
        Err(error) => {
            Err(format!("write a whole date as strftime does, such as \"%d.%m.%Y %H:%M\": {error}"))
        }
    }
}

/// Parses a time that a person gave, which must be a real one.
pub fn parse(
    text: &str,
    unit: Option<Precision>,
    zone: Option<&TimeZone>,
) -> Result<Nanos, String> {
    if unit.is_none()
        && text.trim().parse().is_ok_and(|number: f64| number.is_nan() || number < 1e8)
    {
        return Err(format!("the time {} is before 1973; give its unit", excerpt(text)));
    }
    let stated = Notation { unit, zone: zone.cloned(), format: None }.read(text, Nanos::MIN)?;
    stated
        .and_then(|nanos| nanos.try_into().ok())
        .ok_or_else(|| format!("the time {} is outside the years 1678 to 2261", excerpt(text)))
}

fn unit_by_size(number: f64, text: &str) -> Result<Precision, String> {
    Ok(match number {
        -1e8..1e11 => Precision::Seconds,
        1e11..1e14 => Precision::Milliseconds,
        1e14..1e17 => Precision::Microseconds,
        1e17.. => Precision::Nanoseconds,
        _ => {
            return Err(format!(
                "the time {} is before 1970; if it is a real epoch time, set `time_unit`",
                excerpt(text)
            ));
        }
    })
}

/// A decimal number of `unit`s in nanoseconds. It is exact, where a float would be 100 ns off.
pub fn scale(number: &str, unit: Precision) -> Option<i128> {
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let fraction = fraction.get(..fraction.len().min(15))?;
    let digits = whole.trim_start_matches(['-', '+']).chars().chain(fraction.chars());
    let mut nanos = 0i128;
    for digit in digits {
        nanos = nanos.checked_mul(10)?.checked_add(digit.to_digit(10)?.into())?;
    }
    nanos = nanos
        .checked_mul(if whole.starts_with('-') { -1 } else { 1 } * i128::from(unit.nanos()))?;
    let shift = exponent.parse::<i32>().ok()?.checked_sub(fraction.len() as i32)?;
    match 10i128.checked_pow(shift.unsigned_abs()) {
        power if shift >= 0 => nanos.checked_mul(power?),
        power => Some(power.map_or(0, |power| nanos / power)),
    }
}

pub fn rfc3339(time: Nanos) -> String {
    // Every i64 is within the calendar's range.
    jiff::Timestamp::from_nanosecond(time.into()).unwrap_or_default().to_string()
}

/// The wall clock. Decoders never call this: they are given the time.
pub fn now() -> Nanos {
    let since_epoch = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_epoch.as_nanos().try_into().unwrap_or(Nanos::MAX)
}

/// The CPU time that this thread has used.
pub fn thread_cpu() -> std::time::Duration {
    let used = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    used.try_into().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_one_instant() {
        for text in [
            "1700000000.123",
            "1700000000123",
            "1700000000123000",
            "1700000000123000000",
            "1.700000000123e9",
            "2023-11-14T22:13:20.123Z",
            "2023-11-14 23:13:20.123+01:00",
            "2023-11-14t22:13:20,123z",
        ] {
            assert_eq!(parse(text, None, None), Ok(1_700_000_000_123_000_000), "{text}");
        }
    }

    #[test]
    fn doubtful_times_name_their_remedy() {
        let error = |text| parse(text, None, None).unwrap_err();
        assert!(error("2023-11-14T22:13:20").contains("time_zone"));
        assert!(error("123456").contains("unit"));
        assert!(error("nan").contains("1973"));
        assert!(error("99999999999").contains("outside"));
        assert!(error("1e400").contains("outside"));
        assert!(error("14/11/2023").contains("RFC 3339"));
    }

    #[test]
    fn options_settle_them() {
        let zone = TimeZone::fixed(jiff::tz::offset(1));
        assert_eq!(parse("1970-01-01T01:00:01", None, Some(&zone)), Ok(1_000_000_000));
        assert_eq!(parse("-1.5", Some(Precision::Milliseconds), None), Ok(-1_500_000));
    }
}
