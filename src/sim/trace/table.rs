//! Finds the separator, the heading and the column that holds the times.

use anyhow::bail;

use super::{Cell, dates, numbers};
use crate::reading::text::excerpt;

/// The separator and the heading are looked for in this many rows.
const SAMPLE: usize = 50;
const TIME_WORDS: [&str; 9] =
    ["time", "timestamp", "datetime", "date", "ts", "arrival", "arrived", "epoch", "offset"];
const SPAN_WORDS: [&str; 7] =
    ["gap", "gaps", "interarrival", "inter", "delta", "duration", "latency"];
const SUMS: [&str; 6] = ["total", "subtotal", "grand total", "sum", "average", "mean"];
const NO_TIME: &str = "has no time; fill it in or remove the row";

pub(super) struct Column {
    /// The heading's words, in lower case.
    pub heading: Vec<String>,
    /// Semicolons come from the locales that write 1.234 for a thousand and more.
    pub semicolons: bool,
    pub cells: Vec<Cell>,
}

struct Row {
    line: usize,
    fields: Vec<String>,
}

impl Row {
    fn fault(&self, separator: u8, cause: &str) -> anyhow::Error {
        let text = self.fields.join(&char::from(separator).to_string());
        Cell { line: self.line, text }.fault(cause)
    }
}

pub(super) fn time_column(text: &str) -> anyhow::Result<Column> {
    let text = text.trim_end_matches(['\u{1a}', '\0']).replace("\r\n", "\n").replace('\r', "\n");
    let separator = separator(&text)?;
    let mut rows = rows(&text, separator);
    let sample: Vec<Row> = rows.by_ref().take(SAMPLE).collect();

    let worded = |row: &Row| !row.fields.iter().any(|field| starts_like_a_time(field));
    let named = |row: &Row| worded(row) && row.fields.iter().any(|field| names_a_time(field));
    // A title may hold a date, so a heading that names the time outranks the rows above it.
    let lead = sample.iter().position(named).unwrap_or(0);
    let titles = sample[..lead].iter().all(|row| !starts_like_a_time(&row.fields[0]));
    let lead = if titles { lead } else { 0 };
    let Some(start) = (lead..sample.len()).find(|&row| !worded(&sample[row])) else {
        bail!("it holds no arrival times; write one a row, in seconds or as 2025-03-14 09:26:53.5");
    };
    // A row of units may stand under the names.
    let units = start >= 2 && named(&sample[start - 2]) && is_units(&sample[start - 1]);
    // Under a heading as wide as the data, a row without a time is a fault and no second title.
    let filled = |row: &Row| row.fields.iter().filter(|field| !field.is_empty()).count();
    let head = sample[..start].iter().rposition(|row| named(row) || is_units(row));
    if let Some(head) = head.filter(|head| head + 1 < start)
        && filled(&sample[head]) >= filled(&sample[start])
    {
        return Err(sample[head + 1].fault(separator, NO_TIME));
    }
    let above = &sample[start.saturating_sub(1 + usize::from(units))..start];
    let heading = |column: usize| -> String {
        above
            .iter()
            .filter_map(|row| row.fields.get(column))
            .fold(String::new(), |a, b| a + " " + b)
    };
    let columns = choose(&sample[start], heading)?;
    let words = words(&heading(columns[0]));
    if words.iter().any(|word| SPAN_WORDS.contains(&word.as_str())) {
        let heading = excerpt(heading(columns[0]).trim());
        bail!("the column {heading} holds lengths of time; give the time of each arrival");
    }

    let repeated = above.first().map(|row| row.fields.clone());
    let width = sample[..=start].iter().map(|row| row.fields.len()).max().unwrap_or(1);
    let headed = !above.is_empty();
    let mut cells = Vec::new();
    for row in sample.into_iter().skip(start).chain(rows) {
        let (line, fields) = (row.line, &row.fields);
        if repeated.as_ref() == Some(fields) {
            continue;
        }
        if fields.len() > 1 && SUMS.iter().any(|word| fields[0].eq_ignore_ascii_case(word)) {
            return Err(row.fault(separator, "sums up other rows; remove it"));
        }
        if separator == b',' && headed && fields.iter().skip(width).any(|field| !field.is_empty()) {
            let cause = "has more columns than the heading; quote any decimal commas";
            return Err(row.fault(separator, cause));
        }
        let parts: Vec<&str> = columns.iter().filter_map(|&at| Some(&**fields.get(at)?)).collect();
        if parts.len() < columns.len() || parts.contains(&"") {
            return Err(row.fault(separator, NO_TIME));
        }
        cells.push(Cell { line, text: parts.join(" ") });
    }
    Ok(Column { heading: words, semicolons: separator == b';', cells })
}

/// The column of the times, or those of the date and the time of day.
fn choose(first: &Row, heading: impl Fn(usize) -> String) -> anyhow::Result<Vec<usize>> {
    let field = |at: usize| first.fields[at].as_str();
    let having = |test: &dyn Fn(usize) -> bool| -> Vec<usize> {
        (0..first.fields.len()).filter(|&at| test(at)).collect()
    };
    let timely = having(&|at| starts_like_a_time(field(at)));
    let named = having(&|at| names_a_time(&heading(at)));
    let dated = having(&|at| dates::is_date_or_time(field(at)));
    for found in [&named, &dated, &timely] {
        match found[..] {
            [a, b] if dates::is_date_or_time(&format!("{} {}", field(a), field(b))) => {
                return Ok(vec![a, b]);
            }
            [only] if dated.len() != 2 || !dated.contains(&only) || field(only).contains(' ') => {
                return Ok(vec![only]);
            }
            [_, _, ..] => break,
            _ => {}
        }
    }
    if let [only] = named[..] {
        return Ok(vec![only]);
    }
    let row = Cell { line: first.line, text: first.fields.join(" | ") };
    Err(row.fault("has several columns that could be the time; head one, and only one, \"time\""))
}

fn separator(text: &str) -> anyhow::Result<u8> {
    let lines: Vec<(usize, &str)> = lines(text).take(SAMPLE).collect();
    let declared = text.lines().next().and_then(|line| line.trim_matches('"').strip_prefix("sep="));
    if let Some(&[declared]) = declared.map(str::as_bytes) {
        return Ok(declared);
    }
    let splits = |line: &str, separator: u8| {
        line.split('"').step_by(2).any(|unquoted| unquoted.as_bytes().contains(&separator))
    };
    // Titles are at the top, so the last rows are the surest to be data.
    let last = &lines[lines.len() / 2..];
    let common = |&separator: &u8| {
        2 * last.iter().filter(|(_, line)| splits(line, separator)).count() > last.len()
    };
    if let Some(separator) = [b'\t', b';', b'|'].into_iter().find(common) {
        return Ok(separator);
    }

    // "1,5" is one number or two columns, and only a heading can tell.
    let start = lines.iter().position(|(_, line)| starts_like_a_time(line.trim_matches('"')));
    let (above, data) = lines.split_at(start.unwrap_or(0));
    let whole = |line: &str| numbers::is_number(line.trim()) || dates::is_date_or_time(line.trim());
    let split = data.iter().find(|(_, line)| splits(line, b','));
    let one_column = 2 * data.iter().filter(|(_, line)| whole(line)).count() > data.len();
    match (split, above.last()) {
        (Some(_), _) if !one_column => Ok(b','),
        (Some(_), Some((_, heading))) if splits(heading, b',') => Ok(b','),
        (Some(&(line, text)), None) if numbers::is_number(text.trim()) => {
            let cause = "is one number with a decimal comma, or two columns; add a heading row";
            Err(Cell { line, text: text.into() }.fault(cause))
        }
        (None, Some((_, heading))) if splits(heading, b',') && !one_column => Ok(b','),
        _ => Ok(b'\t'),
    }
}

/// The lines that hold something, numbered from 1.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty() && !is_remark(line))
}

fn is_remark(line: &str) -> bool {
    line.starts_with("sep=") || line.starts_with("# ") || line.starts_with("#TYPE")
}

fn rows(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let mut reader = csv::ReaderBuilder::new();
    reader.delimiter(separator).has_headers(false).flexible(true);
    let (mut line, mut counted) = (1, 0);
    // Reading text from memory, with any number of fields, cannot fail.
    reader.from_reader(text.as_bytes()).into_records().flatten().filter_map(move |record| {
        // A record's position is before the blank lines that precede it.
        let after = record.position().map_or(counted, |position| position.byte() as usize);
        let start = after + text.as_bytes()[after..].iter().take_while(|b| **b == b'\n').count();
        line += memchr::memchr_iter(b'\n', &text.as_bytes()[counted..start]).count();
        counted = start;
        let fields: Vec<String> = record.iter().map(tidy).collect();
        let holds = fields.iter().any(|field| !field.is_empty()) && !is_remark(&fields[0]);
        holds.then_some(Row { line, fields })
    })
}

/// Drops padding, and the marks that keep a spreadsheet from reformatting a value.
fn tidy(field: &str) -> String {
    let padding = |c: char| c.is_whitespace() || "\u{feff}\u{200b}\u{200e}\"'=".contains(c);
    field.trim_matches(padding).replace(['\u{a0}', '\u{202f}'], " ").replace('\u{2212}', "-")
}

/// True also of a malformed time, which must be reported and not skipped as a title.
fn starts_like_a_time(field: &str) -> bool {
    let digits = field.trim_start_matches(['-', '+', '.', ',', ' ']);
    let wordy = field.split(' ').filter(|word| word.starts_with(char::is_alphabetic)).count() > 1;
    digits.starts_with(|c: char| c.is_ascii_digit()) && !wordy
        || ["nan", "inf", "#n/a", "#value!"].contains(&field.to_lowercase().as_str())
        || dates::is_date_or_time(field)
}

fn names_a_time(heading: &str) -> bool {
    let words = words(heading);
    let has = |list: &[&str]| words.iter().any(|word| list.contains(&word.as_str()));
    let only_a_unit = matches!(&words[..], [word] if numbers::unit(word).is_some());
    (has(&TIME_WORDS) || only_a_unit) && !has(&SPAN_WORDS)
}

fn is_units(row: &Row) -> bool {
    row.fields.iter().any(|field| matches!(&words(field)[..], [w] if numbers::unit(w).is_some()))
}

/// Splits at punctuation and at the humps of camel case.
fn words(heading: &str) -> Vec<String> {
    let mut spaced = String::new();
    for letter in heading.chars() {
        if letter.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(if letter.is_alphabetic() { letter } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_lowercase).collect()
}
