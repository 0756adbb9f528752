//! Times as devices write them: epoch numbers and RFC 3339.

use std::str::FromStr;

use jiff::tz::TimeZone;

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
            "n" | "ns" => Self::Nanoseconds,
            "u" | "us" | "µs" | "µ" => Self::Microseconds,
            "ms" => Self::Milliseconds,
            "s" => Self::Seconds,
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

/// Parses an epoch number or a date and time.
///
/// Without `unit`, a number's size tells seconds from ms, µs and ns. Without `zone`, a time
/// must carry its own offset.
pub fn parse(
    text: &str,
    unit: Option<Precision>,
    zone: Option<&TimeZone>,
) -> Result<Nanos, String> {
    let text = text.trim();
    let nanos = match text.parse::<f64>() {
        Ok(number) => scale(text, unit.map_or_else(|| unit_by_size(number, text), Ok)?),
        Err(_) => Some(calendar(text, zone)?.as_nanosecond()),
    };
    nanos
        .and_then(|nanos| nanos.try_into().ok())
        .ok_or_else(|| format!("the time {} is outside the years 1678 to 2261", excerpt(text)))
}

fn unit_by_size(number: f64, text: &str) -> Result<Precision, String> {
    Ok(match number {
        1e8..1e11 => Precision::Seconds,
        1e11..1e14 => Precision::Milliseconds,
        1e14..1e17 => Precision::Microseconds,
        1e17.. => Precision::Nanoseconds,
        _ => {
            return Err(format!(
                "the time {} is before 1973, as an uptime or an unset clock would be; \
                 if it is a real epoch time, set `time_unit`",
                excerpt(text)
            ));
        }
    })
}

fn calendar(text: &str, zone: Option<&TimeZone>) -> Result<jiff::Timestamp, String> {
    if let Ok(timestamp) = text.parse() {
        return Ok(timestamp);
    }
    let shown = excerpt(text);
    let local: jiff::civil::DateTime = text.parse().map_err(|_| {
        format!(
            "the time {shown} is neither an epoch number nor RFC 3339, like 2026-01-31T12:00:00Z"
        )
    })?;
    let zone = zone.ok_or_else(|| format!("the time {shown} has no zone; set `time_zone`"))?;
    zone.to_timestamp(local).map_err(|error| format!("the time {shown}: {error}"))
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
        assert!(error("123456").contains("time_unit"));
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
