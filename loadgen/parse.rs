//! Parsers for the values of command-line options.

use std::time::Duration;

use tandemd::config::units::parse_duration;
use tandemd::reading::text::excerpt;

/// Messages a second. One thread cannot even schedule many more.
pub const HIGHEST_RATE: f64 = 2e7;
pub const LONGEST_RUN: Duration = Duration::from_secs(7 * 86_400);

/// Messages a second, as `2500`, `2.5k` or `1M`.
pub fn rate(text: &str) -> Result<f64, String> {
    let number = text.trim().trim_end_matches("/s");
    let (number, unit) = match number.char_indices().last() {
        Some((at, 'k' | 'K')) => (&number[..at], 1e3),
        Some((at, 'M')) => (&number[..at], 1e6),
        _ => (number, 1.0),
    };
    (number.parse::<f64>().ok().map(|number| number * unit))
        .filter(|rate| *rate == 0.0 || (1e-6..=HIGHEST_RATE).contains(rate))
        .ok_or_else(|| {
            format!("{} is not a rate; write 0 to 20M messages a second, as in 2.5k", excerpt(text))
        })
}

/// A share from 0 to 1, as `0.01` or `1%`.
pub fn share(text: &str) -> Result<f64, String> {
    let (number, unit) = text.trim().strip_suffix('%').map_or((text, 1.0), |text| (text, 0.01));
    (number.trim().parse::<f64>().ok().map(|number| number * unit))
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| format!("{} is not a share; write it as 0.01 or 1%", excerpt(text)))
}

/// A time from 1 ms to a week.
pub fn span(text: &str) -> Result<Duration, String> {
    Some(parse_duration(text)?)
        .filter(|span| (Duration::from_millis(1)..=LONGEST_RUN).contains(span))
        .ok_or_else(|| format!("{} is not from 1ms to 7d", excerpt(text)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_as_people_write_them() {
        assert_eq!(rate("2.5k"), Ok(2500.0));
        assert_eq!(rate("1M/s"), Ok(1e6));
        assert_eq!(share("50%"), Ok(0.5));
        for bad in ["", "k", "-1", "NaN", "inf", "1e300", "1e-300", "1,5", "é"] {
            assert!(rate(bad).is_err(), "{bad}");
        }
        assert!(share("101%").is_err() && span("0").is_err() && span("8d").is_err());
    }
}
