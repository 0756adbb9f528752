//! Reads stored readings back, in time order.
//!
//! An open read keeps the write-ahead log from being emptied, and whoever takes the readings may be
//! slow. So they are read a page at a time, and no read is open while one is visited.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::Context;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, Row, params_from_iter};
use serde_json::{Map, Value as Json};

use super::columns;
use super::database::schema_version;
use super::insert::as_text;
use super::retention::row_key;
use super::schema::SCHEMA;
use crate::reading::{Block, Draft, Nanos, Reading, Readings, Value, render};
use crate::sink::Archive;
use crate::sink::columns::{Kind, RowKey, Table, quote};

/// Rows that one search for a series' readings may pass over.
const MOST_SEARCHED: usize = 2_000_000;
/// The pages of all tables share this much memory, but each has at least the second figure.
const ALL_PAGES_BYTES: usize = 1 << 20;
const LEAST_PAGE_BYTES: usize = 16 << 10;
/// A row of either layout starts with its time, origin and sequence.
const FIRST_VALUE: usize = 3;

pub(super) const PAGE_OF_POINTS: &str = "
SELECT time, origin, sequence, measurement, tags, fields, unsigned FROM points CROSS JOIN series ON series.id = points.series
WHERE (time, origin, sequence) > (?, ?, ?) AND time <= ? ORDER BY time, origin, sequence";

pub(super) fn page_of_columns(table: &Table) -> String {
    format!(
        "{} WHERE (time, _origin, _sequence) > (?, ?, ?) AND time <= ? ORDER BY time, _origin, _sequence",
        select(table)
    )
}

/// The sink's file.
pub(super) struct File(pub PathBuf);

impl Archive for File {
    fn location(&self) -> String {
        self.0.display().to_string()
    }

    fn export(
        &self,
        times: RangeInclusive<Nanos>,
        visit: &mut dyn FnMut(Reading<'_>) -> anyhow::Result<bool>,
    ) -> anyhow::Result<bool> {
        let context = || format!("cannot read {}", self.location());
        let Some(connection) = SCHEMA.read(&self.0).with_context(context)? else {
            return Ok(false);
        };
        let mut sources = Source::all(&connection, &times).with_context(context)?;
        let page_bytes = (ALL_PAGES_BYTES / sources.len()).max(LEAST_PAGE_BYTES);
        // The time of each source's next reading, with the source's place. The earliest goes first.
        let mut heads = BinaryHeap::new();
        let mut moved: Vec<_> = (0..sources.len()).collect();
        loop {
            for place in moved.drain(..) {
                let source = &mut sources[place];
                if source.next().is_none() {
                    source.read_page(&connection, page_bytes).with_context(context)?;
                }
                heads.extend(source.next().map(|reading| Reverse((reading.time, place))));
            }
            let Some(Reverse((_, place))) = heads.pop() else { return Ok(true) };
            let source = &mut sources[place];
            let Some(reading) = source.next() else { continue };
            if !visit(reading)? {
                return Ok(true);
            }
            source.visited_bytes += reading.encoded().len();
            moved.push(place);
        }
    }

    fn recent(&self, last: Reading<'_>, most: usize) -> anyhow::Result<Block> {
        let Some(connection) = SCHEMA.read(&self.0)? else { return Ok(Block::default()) };
        let measurement = String::from_utf8_lossy(last.series.measurement());
        match columns::load(&connection, &measurement)? {
            Some(table) => recent_in_columns(&connection, &table, last, most),
            None => recent_in_points(&connection, last, most),
        }
    }
}

/// One table's share of an export.
struct Source {
    /// `None` for the table of the JSON layout.
    table: Option<Table>,
    /// The version of the schema that `table` describes.
    schema_version: i64,
    after: RowKey,
    /// Without this bound, a slow export would follow new readings for ever.
    last_time: Option<Nanos>,
    page: Block,
    visited_bytes: usize,
}

impl Source {
    fn all(connection: &Connection, times: &RangeInclusive<Nanos>) -> anyhow::Result<Vec<Self>> {
        let snapshot = connection.unchecked_transaction()?;
        let mut tables = Vec::new();
        for measurement in columns::measurements(&snapshot)? {
            tables.extend(columns::load(&snapshot, &measurement)?.map(Some));
        }
        let source = |table: Option<Table>| {
            let name = quote(table.as_ref().map_or("points", |table| &table.name));
            let sql = format!("SELECT max(time) FROM {name} WHERE time <= ?");
            Ok(Self {
                table,
                schema_version: schema_version(&snapshot)?,
                after: RowKey { time: *times.start(), origin: i64::MIN, sequence: i64::MIN },
                last_time: snapshot.query_row(&sql, [times.end()], |row| row.get(0))?,
                page: Block::default(),
                visited_bytes: 0,
            })
        };
        tables.into_iter().chain([None]).map(source).collect()
    }

    fn next(&self) -> Option<Reading<'_>> {
        Readings(&self.page.bytes[self.visited_bytes..]).next()
    }

    /// Leaves the page empty at the end of the table.
    fn read_page(&mut self, connection: &Connection, most_bytes: usize) -> anyhow::Result<()> {
        self.page.bytes.clear();
        self.page.count = 0;
        self.visited_bytes = 0;
        let Some(last_time) = self.last_time else { return Ok(()) };
        let snapshot = connection.unchecked_transaction()?;
        let version = schema_version(&snapshot)?;
        if let Some(table) = &mut self.table
            && version != self.schema_version
        {
            let current = columns::load(&snapshot, &table.measurement)?;
            *table = current.with_context(|| format!("the table {:?} has gone", table.name))?;
            self.schema_version = version;
        }
        let sql = self.table.as_ref().map_or_else(|| PAGE_OF_POINTS.into(), page_of_columns);
        let mut query = snapshot.prepare_cached(&sql)?;
        let RowKey { time, origin, sequence } = self.after;
        let mut rows = query.query([time, origin, sequence, last_time])?;
        let mut draft = Draft::default();
        while self.page.bytes.len() < most_bytes
            && let Some(row) = rows.next()?
        {
            self.after = row_key(row)?;
            match &self.table {
                Some(table) => rebuild_typed(table, row, &mut draft, &mut self.page)?,
                None => rebuild(row, &mut draft, &mut self.page)?,
            }
        }
        Ok(())
    }
}

fn recent_in_columns(
    connection: &Connection,
    table: &Table,
    last: Reading<'_>,
    most: usize,
) -> anyhow::Result<Block> {
    let tags = || table.columns.iter().filter(|column| column.is_tag() && column.is_only);
    let same: String = tags().map(|column| format!(" AND {} IS ?", quote(&column.name))).collect();
    let value_of = |key: &str| {
        let tag = last.series.tags().find(|(own, _)| *own == key.as_bytes());
        tag.map(|(_, value)| as_text(value))
    };
    let mut query = connection.prepare(&format!(
        "SELECT * FROM ({} WHERE time <= {} ORDER BY time DESC LIMIT {MOST_SEARCHED}) WHERE true{same} LIMIT {most}",
        select(table),
        last.time
    ))?;
    let mut rows = query.query(params_from_iter(tags().map(|column| value_of(&column.key))))?;
    let mut draft = Draft::default();
    let mut block = Block::default();
    while let Some(row) = rows.next()? {
        rebuild_typed(table, row, &mut draft, &mut block)?;
    }
    Ok(block)
}

fn recent_in_points(
    connection: &Connection,
    last: Reading<'_>,
    most: usize,
) -> anyhow::Result<Block> {
    let mut tags = Vec::new();
    render::json_tags(&mut tags, last.series);
    let mut query = connection.prepare(&format!(
        "SELECT time, origin, sequence, ?1, ?2, fields, unsigned
         FROM (SELECT time, origin, sequence, series AS own FROM points WHERE time <= ?3 ORDER BY time DESC LIMIT {MOST_SEARCHED})
         CROSS JOIN points USING (time, origin, sequence)
         WHERE own = (SELECT id FROM series WHERE measurement = ?1 AND tags = ?2) LIMIT {most}"
    ))?;
    let mut rows = query.query((as_text(last.series.measurement()), as_text(&tags), last.time))?;
    let mut draft = Draft::default();
    let mut block = Block::default();
    while let Some(row) = rows.next()? {
        rebuild(row, &mut draft, &mut block)?;
    }
    Ok(block)
}

fn select(table: &Table) -> String {
    let names: String =
        table.columns.iter().map(|column| [", ", &quote(&column.name)].concat()).collect();
    format!("SELECT time, _origin, _sequence{names} FROM {}", quote(&table.name))
}

/// Goes by what each cell holds, since its owner may have put any value there.
fn rebuild_typed(
    table: &Table,
    row: &Row<'_>,
    draft: &mut Draft,
    block: &mut Block,
) -> anyhow::Result<()> {
    draft.clear();
    draft.set_measurement(&table.measurement);
    for (column, index) in table.columns.iter().zip(FIRST_VALUE..) {
        let text;
        let value = match (row.get_ref(index)?, column.kind) {
            (ValueRef::Null, _) => continue,
            (ValueRef::Real(float), _) if !float.is_finite() => continue,
            (ValueRef::Real(float), _) => Value::Float(float),
            (ValueRef::Integer(integer @ (0 | 1)), Kind::Boolean) => Value::Boolean(integer == 1),
            (ValueRef::Integer(integer @ 0..), Kind::Unsigned) => Value::Unsigned(integer as u64),
            (ValueRef::Integer(integer), _) => Value::Integer(integer),
            (ValueRef::Text(bytes) | ValueRef::Blob(bytes), kind) => {
                text = String::from_utf8_lossy(bytes);
                let number = if kind == Kind::Large { parse_integer(&text) } else { None };
                number.unwrap_or(Value::String(text.as_bytes()))
            }
        };
        if column.is_tag() {
            let mut tag = Vec::new();
            render::plain(&mut tag, value);
            draft.add_tag(&column.key, &String::from_utf8_lossy(&tag));
        } else {
            draft.add_field(&column.key, value);
        }
    }
    draft.finish(row.get(0)?, block);
    Ok(())
}

fn parse_integer(text: &str) -> Option<Value<'static>> {
    text.parse().map(Value::Unsigned).or_else(|_| text.parse().map(Value::Integer)).ok()
}

fn rebuild(row: &Row<'_>, draft: &mut Draft, block: &mut Block) -> anyhow::Result<()> {
    const MEASUREMENT: usize = FIRST_VALUE;
    const TAGS: usize = FIRST_VALUE + 1;
    const FIELDS: usize = FIRST_VALUE + 2;
    const UNSIGNED: usize = FIRST_VALUE + 3;
    let object = |column| {
        anyhow::Ok(serde_json::from_str::<Map<String, Json>>(row.get_ref(column)?.as_str()?)?)
    };
    let unsigned: Vec<String> = match row.get_ref(UNSIGNED)?.as_str_or_null()? {
        Some(keys) => serde_json::from_str(keys)?,
        None => Vec::new(),
    };
    draft.clear();
    draft.set_measurement(row.get_ref(MEASUREMENT)?.as_str()?);
    for (key, value) in &object(TAGS)? {
        draft.add_tag(key, value.as_str().context("a tag is not text")?);
    }
    for (key, value) in &object(FIELDS)? {
        let value = match value {
            Json::Bool(boolean) => Some(Value::Boolean(*boolean)),
            Json::String(text) => Some(Value::String(text.as_bytes())),
            _ if unsigned.contains(key) => value.as_u64().map(Value::Unsigned),
            _ if value.is_f64() => value.as_f64().map(Value::Float),
            _ => value.as_i64().map(Value::Integer),
        };
        draft.add_field(
            key,
            value.with_context(|| format!("the field {key:?} holds what tandemd never stores"))?,
        );
    }
    draft.finish(row.get(0)?, block);
    Ok(())
}
