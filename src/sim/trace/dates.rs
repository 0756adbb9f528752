//! Times written as dates, as times of day, or both.

use jiff::civil::Date;

use super::Cell;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const DAY: i64 = 86_400;

#[derive(Debug, Clone, Copy)]
enum Order {
    DayFirst,
    MonthFirst,
}

#[derive(Debug, Clone, Copy)]
struct Moment {
    /// Since 1970.
    day: Option<i64>,
    /// Since midnight, in UTC if it is `zoned`.
    seconds: f64,
    zoned: bool,
}

pub(super) fn is_date_or_time(text: &str) -> bool {
    moment(text, Order::DayFirst).or(moment(text, Order::MonthFirst)).is_some()
}

pub(super) fn seconds(cells: &[Cell]) -> anyhow::Result<Vec<f64>> {
    match (in_order(cells, Order::DayFirst), in_order(cells, Order::MonthFirst)) {
        (Ok(a), Ok(b)) => {
            match a.iter().zip(&b).position(|(a, b)| a != b) {
                None => Ok(a),
                Some(at) => Err(cells[at]
                    .fault("has the day or the month first; write the dates as 2025-03-14")),
            }
        }
        (Ok(times), Err(_)) | (Err(_), Ok(times)) => Ok(times),
        // The order that got further is the file's, so its fault is the real one.
        (Err(a), Err(b)) => {
            let (at, cause) = a.max(b);
            Err(cells[at].fault(cause))
        }
    }
}

/// Seconds from the first cell, or the index of the cell at fault and the cause.
fn in_order(cells: &[Cell], order: Order) -> Result<Vec<f64>, (usize, &'static str)> {
    const UNREADABLE: &str = "is not a time; write seconds, or a date as 2025-03-14 09:26:53.5";
    let first = moment(&cells[0].text, order).ok_or((0, UNREADABLE))?;
    let mut times: Vec<f64> = Vec::with_capacity(cells.len());
    for (at, cell) in cells.iter().enumerate() {
        let this = moment(&cell.text, order).ok_or((at, UNREADABLE))?;
        if this.zoned != first.zoned || this.day.is_some() != first.day.is_some() {
            return Err((
                at,
                "and the first time do not both have a date and a zone; write them alike",
            ));
        }
        let days = this.day.unwrap_or(0) - first.day.unwrap_or(0);
        let time = (days * DAY) as f64 + (this.seconds - first.seconds);
        if this.day.is_none() && times.last().is_some_and(|last| (time - last).abs() > 43_200.0) {
            return Err((at, "may be on another day than the row above; add the dates"));
        }
        times.push(time);
    }
    Ok(times)
}

fn moment(text: &str, order: Order) -> Option<Moment> {
    let text = text.to_ascii_lowercase();
    let Some(colon) = text.find(':') else {
        return Some(Moment { day: Some(day(&text, order)?), seconds: 0.0, zoned: false });
    };
    let date = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
    let rest = &text[date.len()..];
    let (clock, rest) = rest
        .split_at(rest.find(|c| !matches!(c, '0'..='9' | ':' | '.' | ',')).unwrap_or(rest.len()));
    let day = match date.trim_end_matches(['t', ' ', ',']) {
        "" if date.is_empty() => None,
        date => Some(day(date, order)?),
    };
    let (hour, minute, second) = match clock.split(':').collect::<Vec<_>>()[..] {
        [hour, minute, second] => (hour, minute, second),
        // Alone, 12:34 could as well be minutes and seconds.
        [hour, minute] if day.is_some() => (hour, minute, "0"),
        _ => return None,
    };
    let (hour, minute): (u16, u8) = (hour.parse().ok()?, minute.parse().ok()?);
    let second: f64 = second.replace(',', ".").parse().ok()?;
    let (hour, zone) = match rest.trim().split_at_checked(2) {
        Some(("am" | "pm", _)) if !(1..=12).contains(&hour) => return None,
        Some(("am", zone)) => (hour % 12, zone),
        Some(("pm", zone)) => (hour % 12 + 12, zone),
        _ => (hour, rest),
    };
    if minute > 59 || second >= 61.0 || day.is_some() && hour > 24 {
        return None;
    }
    let zoned = !zone.trim().is_empty();
    let minutes = f64::from(hour) * 60.0 + f64::from(minute) - offset_minutes(zone.trim())?;
    Some(Moment { day, seconds: minutes * 60.0 + second, zoned })
}

fn offset_minutes(zone: &str) -> Option<f64> {
    let offset = zone.trim_start_matches("utc").trim_start_matches("gmt").replace(':', "");
    let (sign, digits) = match offset.split_at_checked(1) {
        _ if matches!(&*offset, "" | "z") => return Some(0.0),
        Some(("+", digits)) => (1.0, digits),
        Some(("-", digits)) => (-1.0, digits),
        _ => return None,
    };
    let number: u16 = digits.parse().ok()?;
    let (hours, minutes) =
        if digits.len() > 2 { (number / 100, number % 100) } else { (number, 0) };
    (hours < 24 && minutes < 60).then(|| sign * f64::from(hours * 60 + minutes))
}

fn day(text: &str, order: Order) -> Option<i64> {
    let parts: Vec<&str> = text
        .split(['-', '/', '.', ' ', ','])
        .filter(|part| !part.is_empty() && !WEEKDAYS.iter().any(|day| part.starts_with(day)))
        .collect();
    let [a, b, c] = parts[..] else { return None };
    let named =
        |part: &str| MONTHS.iter().position(|name| part.len() > 2 && name.starts_with(part));
    let (year, month, day) = match order {
        _ if a.len() == 4 && named(a).is_none() => (a, b, c),
        _ if named(a).is_some() => (c, a, b),
        _ if named(b).is_some() || text.contains('.') => (c, b, a),
        Order::DayFirst => (c, b, a),
        Order::MonthFirst => (c, a, b),
    };
    // A short year between dashes could stand at either end.
    let year = match (year.len(), year.parse::<i16>().ok()?) {
        (4, year) => year,
        (2, year) if !text.contains('-') || named(b).is_some() => 2000 + year,
        _ => return None,
    };
    let month = named(month).map_or_else(|| month.parse().ok(), |index| Some(index as i8 + 1))?;
    let date = Date::new(year, month, day.parse().ok()?).ok()?;
    Some(date.duration_since(Date::constant(1970, 1, 1)).as_secs() / DAY)
}
