//! The column layout: a table for each measurement, and a column for each tag and field.
//!
//! The table `_columns` says which name each of them got. A sender's name is kept if it is free,
//! and ours all start with `_`, which no sender's does.

use std::collections::HashSet;

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::{Run, SinkError};
use crate::config::SinkConfig;
use crate::reading::text::excerpt;
use crate::reading::{Reading, Value};

const TABLE: &str = "table";
/// The row of `_columns` that holds the layout's version.
pub(super) const VERSION: [&str; 5] = ["", "format", "", "1", ""];
/// Each index slows every write.
const MOST_INDEXES: usize = 4;
/// PostgreSQL's limit is 63, which leaves room for a suffix.
const MOST_NAME_BYTES: usize = 56;
/// Of a measurement or key as it was sent.
const MOST_KEY_BYTES: usize = 1024;
const RESERVED: [&str; 9] =
    ["time", "rowid", "oid", "tableoid", "xmin", "xmax", "cmin", "cmax", "ctid"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Tag,
    Float,
    Integer,
    Unsigned,
    Boolean,
    String,
}

impl Kind {
    const ALL: [Self; 6] =
        [Self::Tag, Self::Float, Self::Integer, Self::Unsigned, Self::Boolean, Self::String];

    pub fn name(self) -> &'static str {
        ["tag", "float", "integer", "unsigned", "boolean", "string"][self as usize]
    }

    fn of(value: Value<'_>) -> Self {
        match value {
            Value::Float(_) => Self::Float,
            Value::Integer(_) => Self::Integer,
            Value::Unsigned(_) => Self::Unsigned,
            Value::Boolean(_) => Self::Boolean,
            Value::String(_) => Self::String,
        }
    }

    /// The value as its column holds it, if that changes no number. Both kinds of integer are signed there.
    #[inline]
    fn fit(self, value: Value<'_>) -> Option<Value<'_>> {
        let whole = match (self, value) {
            (Self::Float, Value::Float(_))
            | (Self::Boolean, Value::Boolean(_))
            | (Self::Tag | Self::String, Value::String(_)) => return Some(value),
            (_, Value::Integer(integer)) => integer,
            (_, Value::Unsigned(unsigned)) => unsigned.try_into().ok()?,
            (_, Value::Float(float)) if float.fract() == 0.0 && float.abs() < 2f64.powi(53) => {
                float as i64
            }
            _ => return None,
        };
        match self {
            Self::Float => (whole.unsigned_abs() <= 1 << 53).then_some(Value::Float(whole as f64)),
            Self::Integer => Some(Value::Integer(whole)),
            Self::Unsigned => (whole >= 0).then_some(Value::Integer(whole)),
            _ => None,
        }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Column {
    pub key: String,
    pub name: String,
    pub kind: Kind,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Table {
    pub measurement: String,
    pub name: String,
    pub columns: Vec<Column>,
    /// Each indexed tag, and its view of every value's last row.
    pub views: Vec<(String, String)>,
    /// By whether it is a tag, and its key.
    places: [HashMap<Box<[u8]>, usize>; 2],
}

/// What must be added to the database. Each holds the indexes of a table and of its column.
#[derive(Debug, Clone, Copy)]
pub(super) enum Change {
    Table(usize),
    Column(usize, usize),
    Index(usize, usize),
}

/// A row of `_columns`: measurement, role, key, name and kind.
pub(super) type Entry = [String; 5];

#[derive(Debug, Clone, Default)]
pub(super) struct Catalog {
    pub tables: Vec<Table>,
    places: HashMap<Box<[u8]>, usize>,
}

/// A table's share of a batch.
#[derive(Default)]
pub(super) struct Rows<'a> {
    /// Each row's time, origin and sequence, and where its cells end.
    heads: Vec<([i64; 3], usize)>,
    cells: Vec<(usize, Value<'a>)>,
}

impl<'a> Rows<'a> {
    pub fn len(&self) -> usize {
        self.heads.len()
    }

    /// A row's time and identity, and the values that it has, each with its column.
    pub fn row(&self, index: usize) -> ([i64; 3], &[(usize, Value<'a>)]) {
        let start = index.checked_sub(1).map_or(0, |before| self.heads[before].1);
        (self.heads[index].0, &self.cells[start..self.heads[index].1])
    }
}

fn cells<'a>(reading: Reading<'a>) -> impl Iterator<Item = (bool, &'a [u8], Value<'a>)> {
    let tags = reading.series.tags().map(|(key, value)| (true, key, Value::String(value)));
    tags.chain(reading.fields().map(|(key, value)| (false, key, value)))
}

impl Table {
    fn add(&mut self, column: Column) {
        self.places[usize::from(column.kind == Kind::Tag)]
            .insert(column.key.as_bytes().into(), self.columns.len());
        self.columns.push(column);
    }

    /// Sensors repeat their keys in order, so `likely` is mostly right.
    #[inline]
    fn place(&self, is_tag: bool, key: &[u8], likely: usize) -> Option<usize> {
        let is_it =
            |column: &Column| column.key.as_bytes() == key && (column.kind == Kind::Tag) == is_tag;
        if self.columns.get(likely).is_some_and(is_it) {
            Some(likely)
        } else {
            self.places[usize::from(is_tag)].get(key).copied()
        }
    }

    /// The places of the tags that have an index and a view.
    pub fn indexed(&self) -> impl Iterator<Item = usize> {
        self.views.iter().filter_map(|(key, _)| self.places[1].get(key.as_bytes()).copied())
    }

    /// A name for one of its indexes.
    pub fn own_name(&self, part: &str) -> String {
        quote(&format!("_{:016x}", xxh3_64([&self.name, "\0", part].concat().as_bytes())))
    }
}

impl Catalog {
    /// `exists` says whether a table, or else a column of it, is still in the database.
    pub fn new(
        entries: &[Entry],
        exists: impl Fn(&str, Option<&str>) -> bool,
    ) -> Result<Self, String> {
        let mut catalog = Self::default();
        for [measurement, role, _, name, _] in entries {
            if role == VERSION[1] && name != VERSION[3] {
                return Err(format!(
                    "_columns has format {name}, which only a newer tandemd writes"
                ));
            } else if role == TABLE && exists(name, None) {
                catalog.add(measurement.clone(), name.clone());
            }
        }
        for [measurement, role, key, name, kind] in entries.iter().cloned() {
            let Some(table) =
                catalog.places.get(measurement.as_bytes()).map(|at| &mut catalog.tables[*at])
            else {
                continue;
            };
            match Kind::ALL.into_iter().find(|known| known.name() == kind) {
                Some(kind) if exists(&table.name, Some(&name)) => {
                    table.add(Column { key, name, kind })
                }
                None if role == "view" && exists(&name, None) => table.views.push((key, name)),
                _ => {}
            }
        }
        Ok(catalog)
    }

    fn add(&mut self, measurement: String, name: String) -> usize {
        self.places.insert(measurement.as_bytes().into(), self.tables.len());
        self.tables.push(Table { measurement, name, ..Table::default() });
        self.tables.len() - 1
    }

    /// Each table's rows, or `None` if a table or column is missing.
    pub fn sort<'a>(
        &self,
        readings: impl Iterator<Item = ([i64; 2], Reading<'a>)>,
    ) -> Result<Option<Vec<Rows<'a>>>, SinkError> {
        let mut sorted: Vec<_> = self.tables.iter().map(|_| Rows::default()).collect();
        for ([origin, sequence], reading) in readings {
            let Some(&at) = self.places.get(reading.series.measurement()) else { return Ok(None) };
            let (table, rows, mut likely) = (&self.tables[at], &mut sorted[at], 0);
            for (is_tag, key, value) in cells(reading) {
                let Some(place) = table.place(is_tag, key, likely) else { return Ok(None) };
                let column = &table.columns[place];
                rows.cells.push((
                    place,
                    column.kind.fit(value).ok_or_else(|| misfit(table, column, value))?,
                ));
                likely = place + 1;
            }
            rows.heads.push(([reading.time, origin, sequence], rows.cells.len()));
        }
        Ok(Some(sorted))
    }

    /// Adds what the readings lack. `taken` has the database's names in lower case, and `may_index`
    /// says whether a table is small enough to be indexed now. After an error it must be read anew.
    pub fn extend(
        &mut self,
        runs: &[Run<'_>],
        limits: &SinkConfig,
        taken: &mut HashSet<String>,
        may_index: impl Fn(&str) -> bool,
    ) -> Result<Vec<Change>, SinkError> {
        let (most_tables, most_columns) =
            (limits.max_tables.unwrap_or(256), limits.max_columns.unwrap_or(256));
        let mut changes = Vec::new();
        for reading in runs.iter().flat_map(Run::readings) {
            let measurement = reading.series.measurement();
            let at = match self.places.get(measurement) {
                Some(at) => *at,
                None if self.tables.len() >= most_tables => {
                    return Err(SinkError::never(format!(
                        "its measurement would be one table more than the sink's max_tables of {most_tables}"
                    )));
                }
                None => {
                    let measurement = key_text(measurement)?;
                    changes.push(Change::Table(self.tables.len()));
                    self.add(measurement.clone(), free_name(&measurement, taken))
                }
            };
            let table = &mut self.tables[at];
            let has_other_tags = reading.series.tags().any(|(key, _)| key != b"topic");
            for (is_tag, key, value) in cells(reading) {
                if table.place(is_tag, key, 0).is_some() {
                    continue;
                } else if table.columns.len() >= most_columns {
                    return Err(SinkError::never(format!(
                        "{} would have more columns than the sink's max_columns of {most_columns}",
                        excerpt(&table.name)
                    )));
                }
                let (key, place) = (key_text(key)?, table.columns.len());
                let mut names = table
                    .columns
                    .iter()
                    .map(|column| column.name.to_lowercase())
                    .chain(RESERVED.map(String::from))
                    .collect();
                let name = free_name(&key, &mut names);
                changes.push(Change::Column(at, place));
                if is_tag
                    && table.views.len() < MOST_INDEXES
                    && (key != "topic" || !has_other_tags)
                    && may_index(&table.name)
                {
                    changes.push(Change::Index(at, place));
                    table.views.push((
                        key.clone(),
                        free_name(&format!("{}_last_by_{name}", table.name), taken),
                    ));
                }
                table.add(Column {
                    key,
                    name,
                    kind: if is_tag { Kind::Tag } else { Kind::of(value) },
                });
            }
        }
        Ok(changes)
    }

    /// The row of `_columns` that records a change.
    pub fn entry(&self, change: Change) -> [&str; 5] {
        let (Change::Table(at) | Change::Column(at, _) | Change::Index(at, _)) = change;
        let table = &self.tables[at];
        match change {
            Change::Table(_) => [&table.measurement, TABLE, "", &table.name, ""],
            Change::Column(_, place) => {
                let Column { key, name, kind } = &table.columns[place];
                [
                    &table.measurement,
                    if *kind == Kind::Tag { "tag" } else { "field" },
                    key,
                    name,
                    kind.name(),
                ]
            }
            Change::Index(_, place) => {
                let key = &table.columns[place].key;
                let view =
                    table.views.iter().rfind(|(tag, _)| tag == key).map_or("", |(_, view)| view);
                [&table.measurement, "view", key, view, ""]
            }
        }
    }
}

#[cold]
fn misfit(table: &Table, column: &Column, value: Value<'_>) -> SinkError {
    let (table, field, kind, given) =
        (excerpt(&table.name), excerpt(&column.key), column.kind.name(), Kind::of(value).name());
    SinkError::never(format!(
        "the field {field} of {table} has the type {kind}, which cannot hold this {given}; set `field_types`"
    ))
}

fn key_text(key: &[u8]) -> Result<String, SinkError> {
    if key.len() > MOST_KEY_BYTES || key.contains(&0) {
        return Err(SinkError::never(format!(
            "a measurement or key has a NUL, or over {MOST_KEY_BYTES} bytes"
        )));
    }
    Ok(String::from_utf8_lossy(key).into())
}

/// Takes the name nearest to `wanted` that no other has in any letter case.
fn free_name(wanted: &str, taken: &mut HashSet<String>) -> String {
    let (plain, folded) = (wanted.replace(char::is_control, " "), wanted.to_lowercase());
    let is_reserved = plain.is_empty()
        || ["_", "pg_", "sqlite_"].iter().any(|start| format!("{folded}_").starts_with(start));
    let mut base = if is_reserved { format!("x{plain}") } else { plain };
    base.truncate(base.floor_char_boundary(MOST_NAME_BYTES));
    let mut names =
        [base.clone()].into_iter().chain((2..).map(|number| format!("{base}_{number}")));
    names.find(|name| taken.insert(name.to_lowercase())).unwrap_or_default()
}

pub(super) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
