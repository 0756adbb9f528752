//! CSV from loggers and spreadsheets. Each row is a reading.

pub(super) mod rows;

use std::borrow::Cow;

use super::Options;
use super::keys::{self, Own};
use super::number::{Numeral, numeral};
use super::output::Output;
use crate::reading::Note;
use crate::reading::text::excerpt;
use rows::{Row, Rows};

const MOST_TITLE_ROWS: usize = 10;

pub(super) fn decode(text: &str, out: &mut Output<'_>) {
    let options = out.options;
    let width = Some(options.columns.len()).filter(|width| *width > 0);
    let mut rows = Rows::new(text, options.separator, width);
    let names = match width {
        _ if rows.clone().next().is_none() => return,
        Some(_) => Ok(given_names(&mut rows, out)),
        None => header(&mut rows).map(|(titles, header)| {
            (0..titles).for_each(|_| out.note(Note::Heading));
            // A replay of the rejected rows needs all that stood above them.
            out.set_heading(header.span.end);
            header.cells.unwrap_or_default()
        }),
    };
    let table = match names.and_then(|names| Table::new(names, options)) {
        Ok(table) => table,
        Err(cause) => return out.reject_all(cause),
    };
    for Row { span, cells } in rows {
        if out.is_void() {
            break;
        }
        let mark = out.mark();
        let outcome = cells.and_then(|cells| table.row(&cells, out));
        out.settle(mark, text, span, outcome);
    }
}

/// How many bytes at the start of a file end with its header.
pub fn heading(start: &[u8], separator: Option<char>) -> usize {
    let text = super::mask_invalid(start);
    header(&mut Rows::new(&text, separator.map(|mark| mark as u8), None))
        .map_or(0, |(_, header)| header.span.end)
}

fn has_number(row: &Row<'_>) -> bool {
    row.cells.iter().flatten().any(|cell| !matches!(numeral(cell, None), Numeral::No))
}

/// The type's `columns`. They replace a header, if there is one.
fn given_names<'a>(rows: &mut Rows<'_>, out: &mut Output<'a>) -> Vec<Cow<'a, str>> {
    let mut ahead = rows.clone();
    if ahead.next().is_some_and(|first| first.cells.is_ok() && !has_number(&first))
        && ahead.next().is_some_and(|second| has_number(&second))
    {
        rows.next();
        out.note(Note::Heading);
    }
    out.options.columns.iter().map(|name| name.as_str().into()).collect()
}

/// The header, and how many rows of title stand above it.
pub(super) fn header<'a>(rows: &mut Rows<'a>) -> Result<(usize, Row<'a>), String> {
    let filled = |row: &Row<'_>| row.cells.iter().flatten().filter(|cell| !cell.is_empty()).count();
    let mut widths: Vec<_> =
        rows.clone().take(2 * MOST_TITLE_ROWS).map(|row| filled(&row)).collect();
    let first = widths.clone();
    widths.sort_unstable();
    let usual = widths.get(widths.len() / 2).copied().unwrap_or(0);
    let is_title = |width: &&usize| **width < usual && **width <= (usual / 2).clamp(1, 2);
    let titles = first.iter().take(MOST_TITLE_ROWS).take_while(is_title).count();
    let header = rows.nth(titles).ok_or("it has no header")?;
    if let Err(cause) = &header.cells {
        Err(format!("the header: {cause}"))
    } else if has_number(&header) {
        Err("its first row holds a number, so it is no header; name the cells in `columns`".into())
    } else if rows.clone().next().is_none() {
        Err("it has a header and no row; if that is a row, name its cells in `columns`".into())
    } else {
        Ok((titles, header))
    }
}

struct Table<'a> {
    names: Vec<Cow<'a, str>>,
    /// Whether they come from a header, where a column with no name is still data.
    is_header: bool,
    /// The columns that together hold the time, such as a date and an hour.
    time: Vec<usize>,
    /// The cells that a row must have.
    width: usize,
}

impl<'a> Table<'a> {
    fn new(mut names: Vec<Cow<'a, str>>, options: &'a Options) -> Result<Self, String> {
        let is_header = options.columns.is_empty();
        let width = names
            .iter()
            .rposition(|name| !name.is_empty() || !is_header)
            .map_or(0, |last| last + 1);
        let fold = |name: &str| name.to_lowercase().replace([' ', '-'], "_");
        let column = |names: &[Cow<'_, str>], key: &str| {
            names
                .iter()
                .position(|name| name == key)
                .or_else(|| names.iter().position(|name| fold(name) == fold(key)))
        };
        let mut time = Vec::new();
        for key in options.special_keys() {
            let is_time = options.time_key.as_deref() == Some(key);
            let parts =
                || key.split(' ').map(|part| column(&names, part)).collect::<Option<Vec<_>>>();
            match column(&names, key) {
                Some(at) => names[at] = key.into(),
                None => {
                    time = parts().filter(|_| is_time).ok_or_else(|| {
                        format!(
                            "it has no column {key:?}; its columns are {}",
                            excerpt(&names.join(", "))
                        )
                    })?;
                }
            }
        }
        let rules =
            options.field_types.0.iter().map(|(pattern, _)| pattern).chain(&options.drop_keys);
        for key in rules.map(|pattern| pattern.0.as_str()) {
            column(&names, key).inspect(|at| names[*at] = key.into());
        }
        Ok(Self { names, is_header, time, width })
    }

    fn row(&self, cells: &[Cow<'_, str>], out: &mut Output<'_>) -> Result<(), String> {
        let extra = cells.get(self.names.len()..).unwrap_or_default();
        if cells.len() < self.width || extra.iter().any(|cell| !cell.is_empty()) {
            return Err(format!(
                "it has {} cells, and the table has {} columns",
                cells.len(),
                self.width
            ));
        }
        // Files that were joined repeat their header.
        let is_name = |(name, cell): (&Cow<'_, str>, &Cow<'_, str>)| {
            name.is_empty() || name.eq_ignore_ascii_case(cell)
        };
        if self.names.iter().zip(cells).all(is_name) {
            out.note(Note::Heading);
            return Ok(());
        }
        let mut own = Own::default();
        out.begin();
        if let Some(key) = out.options.time_key.as_deref().filter(|_| !self.time.is_empty()) {
            let parts: Vec<_> =
                self.time.iter().map(|at| cells.get(*at).map_or("", |cell| cell)).collect();
            own.time = keys::time(key, &parts.join(" "), out)?;
        }
        for (at, (name, cell)) in self.names.iter().zip(cells).enumerate() {
            if !name.is_empty() && !self.time.contains(&at) {
                own.cell(name, cell, out)?;
            } else if name.is_empty() && self.is_header {
                own.cell(&format!("column_{}", at + 1), cell, out)?;
            }
        }
        own.emit(out)
    }
}
