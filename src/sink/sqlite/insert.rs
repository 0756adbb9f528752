//! Writes a batch and its checkpoint in one transaction.

use std::borrow::Borrow;
use std::ops::Range;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, Statement, TransactionBehavior};

use super::columns;
use super::packed::{self, Packer};
use super::series::SeriesIds;
use crate::config::{Layout, SinkConfig};
use crate::reading::{Reading, Value, render};
use crate::sink::columns::Catalog;
use crate::sink::{Run, SinkError};

/// Rows in one INSERT. Starting a statement costs more than a row does.
const ROWS_AT_ONCE: usize = 64;

pub(super) struct Database {
    pub connection: Connection,
    pub series: SeriesIds,
    /// What follows dates from this version of the schema.
    schema_version: Option<i64>,
    /// The tables of the column layout.
    catalog: Option<Catalog>,
    /// The values that a packed row has room for. Rows of version 1 are not packed.
    width: Option<usize>,
    packer: Packer,
    rows: Rows,
}

/// Each starts with its time, origin, sequence and series.
#[derive(Default)]
pub(super) struct Rows {
    pub cells: Vec<Cell>,
    ends: Vec<usize>,
    text: Vec<u8>,
}

#[derive(PartialEq)]
pub(super) enum Cell {
    Null,
    Integer(i64),
    Text(Range<u32>),
}

struct Checkpoint {
    id: i64,
    origin: i64,
    stored: Range<i64>,
}

impl From<Connection> for Database {
    fn from(connection: Connection) -> Self {
        // Each table of the column layout has up to six statements.
        connection.set_prepared_statement_cache_capacity(128);
        Self {
            connection,
            series: SeriesIds::default(),
            schema_version: None,
            catalog: None,
            width: None,
            packer: Packer::default(),
            rows: Rows::default(),
        }
    }
}

impl Borrow<Connection> for Database {
    fn borrow(&self) -> &Connection {
        &self.connection
    }
}

impl Database {
    /// The inner error blames the readings.
    pub fn insert(
        &mut self,
        runs: &[Run<'_>],
        sink: &SinkConfig,
    ) -> rusqlite::Result<Result<(), SinkError>> {
        let (Self { connection, series, schema_version, catalog, width, packer, rows }, mut fresh) =
            (self, Vec::new());
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        if series.check_version(&transaction)? {
            *packer = Packer::default();
        }
        let version =
            || transaction.prepare_cached("PRAGMA schema_version")?.query_row([], |row| row.get(0));
        if schema_version.take() != Some(version()?) {
            (*catalog, *width) = (None, packed::width(&transaction)?);
        }
        rows.clear();
        for same_origin in runs.chunk_by(|a, b| a.identity.origin == b.identity.origin) {
            let mut checkpoint =
                Checkpoint::load(&transaction, same_origin[0].identity.origin as i64)?;
            for (sequence, reading) in same_origin.iter().flat_map(Run::numbered) {
                if !checkpoint.advance(sequence) {
                    continue;
                } else if sink.layout == Layout::Columns {
                    fresh.push(([checkpoint.id, sequence], reading));
                } else {
                    let series = series.id(&transaction, reading.series)?;
                    rows.cells
                        .extend([reading.time, checkpoint.id, sequence, series].map(Cell::Integer));
                    match width {
                        Some(_) => packer.add(&transaction, reading, rows)?,
                        None => rows.push_json(reading),
                    }
                    rows.ends.push(rows.cells.len());
                }
            }
            (transaction
                .prepare_cached("UPDATE checkpoints SET first = ?, next = ? WHERE origin = ?")?)
            .execute([checkpoint.stored.start, checkpoint.stored.end, checkpoint.origin])?;
        }
        match width {
            Some(width) => {
                let needed = rows.widest().saturating_sub(5);
                if needed > *width {
                    packed::widen(&transaction, std::mem::replace(width, needed), needed)?;
                }
                rows.insert(
                    &transaction,
                    packed::TABLE,
                    ["shape".into()].into_iter().chain(packed::value_columns(*width)).collect(),
                )?;
            }
            None => {
                rows.insert(&transaction, "points", vec!["fields".into(), "unsigned".into()])?
            }
        }
        if !fresh.is_empty()
            && let Err(fault) = columns::insert(&transaction, catalog, sink, runs, &fresh)?
        {
            return Ok(Err(fault));
        }
        *schema_version = Some(version()?);
        transaction.commit().map(Ok)
    }

    /// The table that holds the rows of `points`.
    pub fn points_table(&self) -> rusqlite::Result<&'static str> {
        Ok(packed::width(&self.connection)?.map_or("points", |_| packed::TABLE))
    }
}

pub(super) fn as_text(bytes: &[u8]) -> ValueRef<'_> {
    ValueRef::Text(bytes)
}

/// A JSON array of the keys of its unsigned integers, if it has any.
pub(super) fn unsigned_keys(text: &mut Vec<u8>, reading: Reading<'_>) {
    let start = text.len();
    for (key, _) in reading.fields().filter(|(_, value)| matches!(value, Value::Unsigned(_))) {
        text.push(if text.len() == start { b'[' } else { b',' });
        render::json_string(text, key);
    }
    text.extend((text.len() > start).then_some(b']'));
}

impl Rows {
    fn clear(&mut self) {
        self.cells.clear();
        self.ends.clear();
        self.text.clear();
    }

    /// It is null if nothing is written.
    #[inline]
    pub fn push_text(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.text.len() as u32;
        write(&mut self.text);
        let span = start..self.text.len() as u32;
        self.cells.push(if span.is_empty() { Cell::Null } else { Cell::Text(span) });
    }

    #[inline]
    pub fn push_json(&mut self, reading: Reading<'_>) {
        self.push_text(|text| render::json_fields(text, reading));
        self.push_text(|text| unsigned_keys(text, reading));
    }

    fn iter(&self) -> impl Iterator<Item = &[Cell]> {
        self.ends
            .iter()
            .scan(0, |start, end| Some(&self.cells[std::mem::replace(start, *end)..*end]))
    }

    fn widest(&self) -> usize {
        self.iter().map(<[_]>::len).max().unwrap_or(0)
    }

    #[inline(always)]
    fn bind(
        &self,
        insert: &mut Statement<'_>,
        row: &[Cell],
        places: &[usize],
        start: usize,
    ) -> rusqlite::Result<()> {
        for (at, index) in places.iter().zip(start..) {
            match row.get(*at) {
                Some(Cell::Integer(integer)) => insert.raw_bind_parameter(index, *integer)?,
                Some(Cell::Text(span)) => insert.raw_bind_parameter(
                    index,
                    as_text(&self.text[span.start as usize..span.end as usize]),
                )?,
                Some(Cell::Null) | None => {
                    insert.raw_bind_parameter(index, rusqlite::types::Null)?
                }
            }
        }
        Ok(())
    }

    /// `columns` are those after the series.
    fn insert(
        &self,
        connection: &Connection,
        table: &str,
        columns: Vec<String>,
    ) -> rusqlite::Result<()> {
        let (count, first) = (self.ends.len(), self.iter().next().unwrap_or_default());
        // A cell that all rows share, such as their origin, is bound once for a statement.
        let is_shared = |at: usize| {
            matches!(first.get(at), Some(Cell::Integer(_)))
                && self.iter().all(|row| row.get(at) == first.get(at))
        };
        let all: Vec<_> = (0..self.widest()).collect();
        let own: Vec<_> =
            all.iter().copied().filter(|at| ![1, 4].contains(at) || !is_shared(*at)).collect();
        // With every column named, and in order, SQLite copies each cell once less.
        let marks = |bare: &[usize]| {
            let mark = |at| match at {
                _ if bare.contains(&at) => "?".into(),
                _ if at < all.len() => format!("?{}", at + 1),
                _ => "NULL".into(),
            };
            format!("({})", (0..4 + columns.len()).map(mark).collect::<Vec<String>>().join(","))
        };
        let mut rows = self.iter();
        for (at_once, times) in [(ROWS_AT_ONCE, count / ROWS_AT_ONCE), (1, count % ROWS_AT_ONCE)] {
            if times == 0 {
                continue;
            }
            // The checkpoint skips a replay of the journal. The key catches what comes out of order,
            // from NATS or the dead letters. OR FAIL spares SQLite a statement journal; on any error the
            // whole transaction is rolled back.
            let mut insert = connection.prepare_cached(&format!(
                "INSERT OR FAIL INTO {table} (time, origin, sequence, series, {}) VALUES {}{}
                 ON CONFLICT (time, origin, sequence) DO NOTHING",
                columns.join(", "),
                marks(&all),
                format!(",{}", marks(&own)).repeat(at_once - 1),
            ))?;
            for _ in 0..times {
                self.bind(&mut insert, rows.next().unwrap_or_default(), &all, 1)?;
                for (start, row) in
                    (1 + all.len()..).step_by(own.len()).zip(rows.by_ref().take(at_once - 1))
                {
                    self.bind(&mut insert, row, &own, start)?;
                }
                insert.raw_execute()?;
            }
        }
        Ok(())
    }
}

impl Checkpoint {
    fn load(connection: &Connection, origin: i64) -> rusqlite::Result<Self> {
        connection
            .prepare_cached(
                "INSERT OR IGNORE INTO checkpoints (origin, first, next) VALUES (?, 0, 0)",
            )?
            .execute([origin])?;
        (connection.prepare_cached("SELECT id, first, next FROM checkpoints WHERE origin = ?")?)
            .query_row([origin], |row| {
                Ok(Self { id: row.get(0)?, origin, stored: row.get(1)?..row.get(2)? })
            })
    }

    /// False if the reading is already stored. After a gap the range starts afresh, so it never
    /// covers a reading that was not written.
    #[inline]
    fn advance(&mut self, sequence: i64) -> bool {
        if self.stored.contains(&sequence) {
            return false;
        }
        if sequence > self.stored.end {
            self.stored = sequence..sequence;
        }
        if sequence == self.stored.end {
            self.stored.end = sequence.saturating_add(1);
        }
        true
    }
}
