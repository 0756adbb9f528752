//! Splits text into rows and cells, and finds the separator.
//!
//! The `csv` crate builds tables for each reader, which costs more than a logger's one line, and
//! lets an open quote swallow the rows after it.

use std::borrow::Cow;
use std::ops::Range;

use crate::decode::is_padding;
use crate::reading::MOST_FIELDS;

/// The rarer in text, the earlier.
const SEPARATORS: [u8; 4] = *b"\t;|,";
/// Stands for the separator of a table with one column.
const NONE: u8 = b'\n';
const SAMPLE_ROWS: usize = 20;

pub(in crate::decode) struct Row<'a> {
    pub span: Range<usize>,
    pub cells: Result<Vec<Cow<'a, str>>, String>,
}

/// Leaves out comments, and rows with nothing in them.
#[derive(Clone)]
pub(in crate::decode) struct Rows<'a> {
    text: &'a str,
    at: usize,
    pub separator: u8,
}

impl<'a> Rows<'a> {
    /// Takes Excel's `sep=` line, else `given`, else the separator that gives most rows one width.
    pub fn new(text: &'a str, given: Option<u8>, width: Option<usize>) -> Self {
        let at = text.len() - text.trim_start_matches(|c| c != '\t' && is_padding(c)).len();
        if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator, b'\r' | b'\n', ..] =
            text.as_bytes()[at..]
        {
            return Self { text, at: at + 5, separator };
        }
        let with = |separator| Self { text, at, separator };
        if let Some(separator) = given.or((width == Some(1)).then_some(NONE)) {
            return with(separator);
        }
        let score = |separator: u8| {
            let widths: Vec<_> = with(separator)
                .take(SAMPLE_ROWS)
                .map(|row| row.cells.map_or(0, |cells| cells.len()))
                .collect();
            let alike = |one: &usize| widths.iter().filter(|other| *other == one).count();
            let fits = |one: &&usize| {
                **one > 1 && width.is_none_or(|width| (width..width + 2).contains(one))
            };
            let least = if width.is_some() { 1 } else { widths.len().min(2) };
            let most = widths.iter().filter(fits).map(alike).max().filter(|count| *count >= least);
            most.map(|count| count * 100 / widths.len())
        };
        let sample = &text.as_bytes()[..text.len().min(1 << 16)];
        let mut found = SEPARATORS.into_iter().filter(|separator| sample.contains(separator));
        let scores =
            found.clone().rev().filter_map(|separator| Some((score(separator)?, separator)));
        let best = scores.max_by_key(|(score, _)| *score).map(|(_, separator)| separator);
        let is_in_first = |separator: &u8| {
            with(*separator).next().is_some_and(|row| row.cells.is_ok_and(|cells| cells.len() > 1))
        };
        with(
            best.or_else(|| found.find(is_in_first))
                .or_else(|| score(b' ').map(|_| b' '))
                .unwrap_or(NONE),
        )
    }

    fn cells(&mut self) -> Result<Vec<Cow<'a, str>>, String> {
        let mut cells = Vec::with_capacity(16);
        while cells.len() <= MOST_FIELDS {
            self.skip_spaces();
            cells.push(if self.eat(b'"') {
                self.quoted()?
            } else {
                self.until(self.separator)
                    .trim_matches(|c: char| c.is_whitespace() || is_padding(c))
                    .into()
            });
            if self.separator == NONE || !self.eat(self.separator) {
                return Ok(cells);
            }
        }
        Err(format!("it has over {MOST_FIELDS} cells"))
    }

    fn quoted(&mut self) -> Result<Cow<'a, str>, String> {
        let (start, fault) = (self.at, "a quote is not closed at the end of its cell");
        loop {
            self.at += self.text[self.at..].find('"').ok_or(fault)? + 1;
            if !self.eat(b'"') {
                break;
            }
        }
        let inner = &self.text[start..self.at - 1];
        if !self.until(self.separator).trim_matches(is_padding).is_empty() {
            return Err(fault.into());
        }
        Ok(if inner.contains(['"', '\r']) {
            inner.replace("\"\"", "\"").replace("\r\n", "\n").replace('\r', "\n").into()
        } else {
            inner.into()
        })
    }

    /// Up to `stop`, or the end of the line.
    fn until(&mut self, stop: u8) -> &'a str {
        let rest = &self.text[self.at..];
        let length = memchr::memchr3(stop, b'\n', b'\r', rest.as_bytes()).unwrap_or(rest.len());
        self.at += length;
        &rest[..length]
    }

    fn skip_spaces(&mut self) {
        while self.eat(b' ') {}
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.text.as_bytes().get(self.at) == Some(&byte);
        self.at += usize::from(found);
        found
    }
}

impl<'a> Iterator for Rows<'a> {
    type Item = Row<'a>;

    fn next(&mut self) -> Option<Row<'a>> {
        loop {
            while self.eat(b'\n') || self.eat(b'\r') {}
            let start = self.at;
            if start == self.text.len() {
                return None;
            } else if self.text[start..].starts_with("# ") {
                self.until(NONE);
                continue;
            }
            let cells = self.cells();
            if cells.is_err() {
                self.at = start;
                self.until(NONE);
            }
            if !cells.as_ref().is_ok_and(|cells| cells.iter().all(|cell| cell.is_empty())) {
                return Some(Row { span: start..self.at, cells });
            }
        }
    }
}
