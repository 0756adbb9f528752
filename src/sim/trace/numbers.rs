//! Times written as numbers, with either decimal mark.

use super::Cell;
use super::table::Column;

/// The seconds in the unit that a heading's word names.
pub(super) fn unit(word: &str) -> Option<f64> {
    Some(match word {
        "ns" | "nanos" | "nanoseconds" => 1e-9,
        "us" | "µs" | "μs" | "micros" | "microseconds" => 1e-6,
        "ms" | "msec" | "millis" | "milliseconds" => 1e-3,
        "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "min" | "minutes" => 60.0,
        "h" | "hours" => 3600.0,
        "days" => 86_400.0,
        _ => return None,
    })
}

pub(super) fn is_number(text: &str) -> bool {
    value(text, '.').or(value(text, ',')).is_some()
}

pub(super) fn seconds(column: &Column) -> anyhow::Result<Vec<f64>> {
    let mark = decimal_mark(column)?;
    let read = |cell: &Cell| {
        value(&cell.text, mark).ok_or_else(|| match is_number(&cell.text) {
            true => cell.fault(&format!("does not use the decimal mark \"{mark}\" of other rows")),
            false => cell.fault("is not a number, as the first time is; correct or remove the row"),
        })
    };
    let values = column.cells.iter().map(read).collect::<anyhow::Result<Vec<f64>>>()?;
    let named = column.heading.iter().rev().find_map(|word| unit(word));
    let unit = named.map_or_else(|| unnamed_unit(column, &values), Ok)?;
    // Subtracting first keeps the digits of times since 1970.
    Ok(values.iter().map(|value| (value - values[0]) * unit).collect())
}

fn unnamed_unit(column: &Column, values: &[f64]) -> anyhow::Result<f64> {
    let all = |range: std::ops::Range<f64>| values.iter().all(|value| range.contains(value));
    if all(36_526.0..55_000.0) {
        let cause =
            "is seconds, or a spreadsheet's count of days; head the column \"seconds\" or \"days\"";
        return Err(column.cells[0].fault(cause));
    }
    // Since 1970, each unit gives the years 2001 to 2096 a range of its own.
    let since_1970 = [1.0, 1e-3, 1e-6, 1e-9].into_iter().find(|unit| all(1e9 / unit..4e9 / unit));
    match (since_1970, values.iter().position(|value| value.abs() >= 4e9)) {
        (None, Some(at)) => Err(column.cells[at]
            .fault("is too large for seconds; name the unit in the heading, as in \"time (ms)\"")),
        (unit, _) => Ok(unit.unwrap_or(1.0)),
    }
}

/// The first value that only one mark can read decides for the column.
fn decimal_mark(column: &Column) -> anyhow::Result<char> {
    let mut doubtful = None;
    for cell in &column.cells {
        match (value(&cell.text, '.'), value(&cell.text, ',')) {
            (Some(_), None) => return Ok('.'),
            (None, Some(_)) => return Ok(','),
            (point, comma) if point != comma && (column.semicolons || cell.text.contains(',')) => {
                doubtful = doubtful.or(Some(cell));
            }
            _ => {}
        }
    }
    let cause = "has a decimal mark or a thousands separator; save the times with four decimals";
    doubtful.map_or(Ok('.'), |cell| Err(cell.fault(cause)))
}

/// Reads `text` with the given decimal mark. Other marks must group the digits in threes.
fn value(text: &str, mark: char) -> Option<f64> {
    let unsigned = text.trim_start_matches(['-', '+']);
    let (whole, rest) =
        unsigned.split_at(unsigned.find([mark, 'e', 'E']).unwrap_or(unsigned.len()));
    let mut groups = whole.split(['.', ',', ' ', '\'', '’']);
    let mut digits = groups.next()?.to_owned();
    let may_group = (1..=3).contains(&digits.len()) && !digits.starts_with('0');
    for group in groups {
        if !may_group || group.len() != 3 {
            return None;
        }
        digits.push_str(group);
    }
    let sign = &text[..text.len() - unsigned.len()];
    let number: f64 = format!("{sign}{digits}{}", rest.replacen(mark, ".", 1)).parse().ok()?;
    (number.abs() < 1e30).then_some(number)
}
